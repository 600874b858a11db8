"""Tuning the paper's six samplers, which have no Metropolis test and so a bias.

In: particles that the exact kernel has spread out. Out: a step size whose bias has been measured to
be within the tolerance, and draws at that step.
"""
