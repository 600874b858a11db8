"""Scales and correlations. This is all that a named method's frame has."""

from rcadjax.posterior.adapt.frames.base import LINEAR, Frame

FRAME = Frame(lambda cloud: [cloud.present], LINEAR)
