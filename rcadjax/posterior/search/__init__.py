"""Where the mass is.

In: a `Problem` and its start. Out: a `Search`, with the peaks that climbs found, and a cover from a
second search that starts at the prior. `climb` is the one climber, and `ascent` and `scouts` are
its schedules. `novelty` and `plateaus` say which of their ends are new modes. `inward` is the
second search, and `symmetry` finds exchangeable parts. `waves` and `second` drive these for
`sample`, and `fixed` and `fixed_second` for `fit`.
"""
