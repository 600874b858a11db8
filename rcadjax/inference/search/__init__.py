"""Where the mass is.

In: a `Problem` and its start. Out: a `Search`, whose peaks are the modes, each with its Laplace
approximation. `climb` is the one climber, and `ascent` and `scouts` are its schedules. `waves`
drives the search for `sample`, and `fixed` for `fit`.
"""
