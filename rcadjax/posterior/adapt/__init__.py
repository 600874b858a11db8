"""Which frame, and which move.

In: the peaks of a finished search. Out: particles under a fixed, exact kernel, and the window of
sweeps that the checks judge. `sweep` moves the particles once, `frames/` lists the frames to try,
and `odds` tunes the moves. `learn` drives these for `sample`, and `rounds` for `fit`. In `sample`,
`choice` decides between `refit` and `walks`, by the seconds that `cost` expects of each, unless
`covers` finds that the second search's cover need only grow.
"""
