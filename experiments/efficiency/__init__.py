"""Evaluations of f for each effective sample, beside other gradient-free samplers."""
