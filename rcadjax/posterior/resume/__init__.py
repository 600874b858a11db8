"""Checkpoints and pickles of `sample`.

In: a folder. Out: the `Run` to go on from, if it belongs to this call and this model. `lasting` is
what every release reads, `identity` knows the model, and `samplers` stores a result's sampler.
"""
