"""Separate modes: the search for them, and the mixture of frames that weighs them."""
