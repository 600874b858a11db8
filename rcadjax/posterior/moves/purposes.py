"""The counters of the moves' random numbers, which `kernels.random.Purpose` leaves free."""

MODE, WALK, COVER = 10, 12, 13
COVER_NOISE = 14  # and 15 for its low bits
