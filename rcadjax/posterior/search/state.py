"""The target as a search sees it, and what the search has found."""

from typing import NamedTuple

import numpy as np

from rcadjax.base import AnyArray, Replaceable, namespace, node
from rcadjax.density.bounds import Bounds
from rcadjax.posterior.arrays import LOWEST, log_sum
from rcadjax.posterior.proposal.labels import Labels
from rcadjax.posterior.proposal.mixture import Mixture
from rcadjax.posterior.search.climb import Evaluate

UNEXPLAINED = 1.5  # in the log-density, above the mixture's


class Target(NamedTuple):
    evaluate: Evaluate  # at rows u, with the bounds' Jacobian, and -inf where it is not finite
    own_values: Evaluate  # the user's own, at rows x
    bounds: Bounds
    start: AnyArray  # rows u
    prior: AnyArray  # a row of centres and one of scales in u, with NaN where there is none
    precision: float  # the relative rounding error of a value
    tolerance: float


@node
class Leads(Replaceable):
    """Points at which the mixture may lack a component. Each array has a row for each."""

    u: AnyArray
    values: AnyArray
    widths: AnyArray  # of the target around it, in each coordinate
    log_mass: AnyArray  # a rough guess from those; -inf once it has been followed
    is_end: AnyArray  # whether a climb ended there
    is_top: AnyArray  # and had come to rest
    # As the mixture last explained it: its log-weight, and whether it is high and in no component.
    log_weight: AnyArray
    is_apart: AnyArray

    @classmethod
    def blank(cls, u: AnyArray) -> "Leads":
        nothing = namespace(u).full_like(u[..., 0], -np.inf)
        no = nothing > 0
        return cls(u, nothing, namespace(u).ones_like(u), nothing, no, no, nothing, no)


class Explanation(NamedTuple):
    """How well the mixture accounts for the value at each of some points."""

    excess: AnyArray  # over its prediction
    log_weight: AnyArray  # the importance weight of a proposal there, over the usual one
    is_known: AnyArray  # whether it lies in the bulk of a component, and not far above it


@node
class Search(Replaceable):
    mixture: Mixture
    leads: Leads  # the latest first
    labels: Labels | None  # the mixture, leads and particles keep their parts in order
    noise: AnyArray  # the sd of any noise in the log-density
    num_groups: AnyArray  # of probes. Each begins a climb, unless the mixture explains them all
    # The resolution rests on these two, which count only draws from the prior or the box.
    num_climbs: AnyArray
    num_probes: AnyArray

    def folded(self, bounds: Bounds, u: AnyArray) -> AnyArray:
        """These rows, with any exchangeable parts in order."""
        return u if self.labels is None else self.labels.folded(bounds, u, u)

    def in_order(self, bounds: Bounds, u: AnyArray, values: AnyArray) -> AnyArray:
        """These values, with every other ordering walled off."""
        if self.labels is None:
            return values
        xp = namespace(u, values)
        return xp.where(self.labels.is_sorted(bounds.constrain(u, xp)[0]), values, -np.inf)

    def reviewed(self) -> "Search":
        """With its leads as the present mixture explains them."""
        found = self.explain(self.leads.u, self.leads.values)
        is_apart = ~found.is_known & (found.excess > UNEXPLAINED)
        return self.replace(
            leads=self.leads.replace(log_weight=found.log_weight, is_apart=is_apart)
        )

    def explain(self, u: AnyArray, values: AnyArray) -> Explanation:
        xp, survey = namespace(values), self.mixture.survey(u)
        excess = values - log_sum(survey.predicted) - 3 * self.noise
        log_weight = values - xp.maximum(self.mixture.log_total, LOWEST) - log_sum(survey.proposed)
        below = excess[None] < UNEXPLAINED + self.mixture.error[:, None]
        held = (self.mixture.log_mass > -np.inf)[:, None] & survey.is_typical & below
        return Explanation(excess, log_weight - 3 * self.noise, held.any(0))
