"""Checkpoints of `sample`.

In: a folder. Out: the `Run` to go on from, if it belongs to this call and this model.
"""
