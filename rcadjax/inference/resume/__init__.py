"""Checkpoints of `sample`."""
