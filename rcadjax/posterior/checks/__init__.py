"""Whether to believe it.

In: a `Case`, which is the particles and the window of sweeps since their sampler last changed. Out:
a `Finding` from each check that `verdict` lists, and the evidence. Checks are pure functions of
NumPy or JAX arrays, so `sample` applies them after each sweep and `fit` once, inside its program.
"""
