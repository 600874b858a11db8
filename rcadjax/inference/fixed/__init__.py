"""The stages of `sample` on a fixed schedule, with no decisions in Python, for `fit`."""
