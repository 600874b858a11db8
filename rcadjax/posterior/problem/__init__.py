"""What the user gave.

In: the arguments of a call. Out: a `Problem`, through which every evaluation goes, so that it is
counted, audited and kept within the budget.
"""
