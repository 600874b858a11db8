"""The mixture that proposes every move, and predicts the log-density.

Component 0 is the prior, or a wide spread. It only proposes, so that no place is out of reach. Each
of the others is a transport map with a mass, and together they are a model of the target.
"""

from typing import NamedTuple

import numpy as np

from rcadjax.base import AnyArray, Replaceable, is_eager, namespace, node, static
from rcadjax.density import axes as linear
from rcadjax.density.lapack import never_batched
from rcadjax.posterior import arrays
from rcadjax.posterior.arrays import LOWEST, log_sum
from rcadjax.posterior.proposal import reference, transport
from rcadjax.posterior.proposal.transport import Basis, Term

UNCURVED = Term.SCALE | Term.LINEAR | Term.SHAPE | Term.MIXING | Term.RADIAL
# So many of the proposals are dealt by residuals, clipped to this range, and not by mass. A light
# component needs them to be fitted and checked.
_BY_NEED, _NEEDS = 0.2, (0.1, 2)
LEAST_WIDE = 0.03  # the wide component's share of them


@never_batched
def invert(axes: AnyArray) -> tuple[AnyArray, AnyArray]:
    """The inverse and the log-volume."""
    if axes.ndim == 1:
        return 1 / axes, linear.log_volume(axes)
    scale = linear.spread(axes)
    return namespace(axes).linalg.inv(axes / scale[None]) / scale[:, None], linear.log_volume(axes)


@node
class Component(Replaceable):
    """u = centre + stretch(transport(z), axes), where u is an unconstrained position."""

    centre: AnyArray
    axes: AnyArray
    back: AnyArray  # the inverse of `axes`
    log_volume: AnyArray  # of `axes`
    theta: AnyArray  # the parameters of its transport map
    terms: AnyArray  # the kinds of them that a fit moves
    log_mass: AnyArray  # -inf for the wide component, and for an empty place
    residual: AnyArray  # the typical error of its log-density
    log_odds: AnyArray  # its share of the independent proposals
    top: AnyArray  # where the climb that added it ended
    is_peak: AnyArray  # whether it was put at a maximum of its own
    basis: Basis = static()

    @classmethod
    def gaussian(cls, basis: Basis, centre: AnyArray, axes: AnyArray) -> "Component":
        xp = namespace(centre, axes)
        theta, zero = xp.zeros(len(basis.terms), centre.dtype), xp.zeros((), centre.dtype)
        mapped = centre, axes, *invert(axes), theta, xp.asarray(UNCURVED.value, np.int32)
        return cls(*mapped, zero - np.inf, zero, zero - np.inf, centre, zero > 0, basis)

    @property
    def log_height(self) -> AnyArray:
        """The log-density at its centre."""
        return self.log_mass - self.log_volume

    @property
    def error(self) -> AnyArray:
        """By how much `log_mass` may be too low. Draws from a poor fit find too little mass.

        The coordinates' misfits add in squares in the residual, but outright in the mass.
        """
        xp, d = namespace(self.residual), self.basis.dimension
        return xp.fmax(2 * xp.fmin(self.residual, 10), xp.fmin(self.residual * d**0.5, d / 4))

    @property
    def trusted_axes(self) -> AnyArray:
        """For a climb to begin with. A very poor fit's correlations would only mislead it."""
        if self.axes.ndim == 1:
            return self.axes
        xp, is_poor = namespace(self.axes), self.residual > 1 + self.basis.dimension**0.5
        return xp.where(is_poor, xp.diag(linear.spread(self.axes)), self.axes)

    def whitened(self, u: AnyArray) -> AnyArray:
        """The columns y of rows u."""
        return linear.stretch(u - self.centre[None], self.back).T

    def reach(self, u: AnyArray, counted: AnyArray) -> AnyArray:
        """Along each axis, the mean |y| of the rows u that are `counted`."""
        xp = namespace(u, counted)
        total = xp.where(counted[None], abs(self.whitened(u)), 0).sum(1)
        return total / xp.maximum(counted.sum(dtype=u.dtype), 1)

    def latent(self, u: AnyArray) -> tuple[AnyArray, AnyArray]:
        """The columns z of rows u, and log |dz/du|."""
        y = self.whitened(u)

        def mapped(_: tuple[AnyArray, AnyArray]) -> tuple[AnyArray, AnyArray]:
            return transport.inverse(self.basis, self.theta, y)[:2]

        z, log_slope = arrays.when(self.theta.any(), mapped, (y, namespace(y).zeros_like(y[0])))
        return z, log_slope - self.log_volume

    def place(self, z: AnyArray) -> AnyArray:
        """The rows u of columns z."""
        y = arrays.when(self.theta.any(), lambda z: transport.forward(self.basis, self.theta, z), z)
        return self.centre[None] + linear.stretch(y.T, self.axes)


class Survey(NamedTuple):
    """Some points, as each component sees them. The arrays have a row for each component."""

    z: AnyArray
    squares: AnyArray  # |z|^2
    predicted: AnyArray  # its part of the target's log-density
    proposed: AnyArray  # its part of the log-density of an independent proposal

    @property
    def is_typical(self) -> AnyArray:
        return self.squares < (d := self.z.shape[1]) + 2 * (2 * d) ** 0.5


@node
class Mixture(Component):
    """Components, stacked. In NumPy they come and go; under a trace they fill fixed places."""

    @classmethod
    def of(cls, *components: Component) -> "Mixture":
        return cls(**vars(arrays.joined(*(arrays.take(one, None) for one in components))))

    def __len__(self) -> int:
        return len(self.log_mass)

    def __getitem__(self, k: AnyArray) -> Component:
        return Component(**vars(arrays.take(self, k)))

    def with_component(self, k: AnyArray, component: Component) -> "Mixture":
        return arrays.put(self, k, Mixture(**vars(component)))

    @property
    def log_total(self) -> AnyArray:
        return log_sum(self.log_mass)

    @property
    def log_peak(self) -> AnyArray:
        """The log-density at the highest centre."""
        return self.log_height.max()

    @property
    def shares(self) -> AnyArray:
        """Of the mass."""
        xp = namespace(self.log_mass)
        return xp.exp(self.log_mass - xp.maximum(self.log_total, LOWEST))

    @property
    def count(self) -> AnyArray:
        """Of the components with mass."""
        return (self.log_mass > -np.inf).sum()

    @property
    def heaviest(self) -> Component:
        return self[self.log_mass.argmax()]

    @property
    def is_curved(self) -> AnyArray:
        return ((self.terms & Term.WIDENING.value > 0) & (self.log_mass > -np.inf)).any()

    def survey(self, u: AnyArray) -> Survey:
        xp = namespace(u, self.centre)

        def measure(component: Component) -> Survey:
            z, log_slope = component.latent(u)
            squares = (z * z).sum(0)
            logs = component.log_mass - squares / 2, component.log_odds + reference.log_density(z)
            parts = (xp.fmax(one + log_slope, LOWEST) for one in logs)
            return Survey(z, squares, *parts)

        def one(k: AnyArray) -> Survey:
            low = xp.full_like(u[:, 0], LOWEST)
            blank = Survey(xp.zeros_like(u.T), -low, low, low)
            return arrays.when(self.log_odds[k] > -np.inf, lambda _: measure(self[k]), blank)

        return arrays.stacked(one, len(self))

    def place(self, z: AnyArray, labels: AnyArray = 0) -> AnyArray:
        """Each column through the component that `labels` names."""

        def through(k: AnyArray, rows: AnyArray) -> AnyArray:
            def placed(rows: AnyArray) -> AnyArray:
                return arrays.on_rows(labels == k, lambda z: self[k].place(z.T), rows)

            return arrays.when(self.log_odds[k] > -np.inf, placed, rows)

        return arrays.repeat(len(self), through, z.T)

    def with_odds(self, shares: AnyArray, wide: AnyArray) -> "Mixture":
        """`wide` is component 0's share of the proposals, and `shares` divide most of the rest."""
        xp, held = namespace(shares), self.log_mass > -np.inf
        needs = xp.fmax(xp.fmin(self.residual, _NEEDS[1]), _NEEDS[0])
        shares, needs = (xp.where(held, one, 0) for one in (shares, needs))
        shares, needs = (one / xp.maximum(one.sum(), 1e-30) for one in (shares, needs))
        odds = (1 - wide) * ((1 - _BY_NEED) * shares + _BY_NEED * needs)
        return self.replace(log_odds=xp.log(xp.where(np.arange(len(self)) == 0, wide, odds)))

    def keeping(self, kept: AnyArray) -> "Mixture":
        """Only those components, whose odds then sum to 1."""
        xp, odds = namespace(kept), namespace(kept).where(kept, self.log_odds, -np.inf)
        log_mass = xp.where(kept, self.log_mass, -np.inf)
        mixture = self.replace(log_mass=log_mass, log_odds=odds - log_sum(odds))
        return arrays.take(mixture, kept) if is_eager() else mixture

    def adding(self, component: Component) -> "Mixture":
        """Under a trace it takes the place of the lightest."""
        if is_eager():
            grown = arrays.joined(self, Mixture.of(component))
        else:
            grown = self.with_component(1 + self.log_mass[1:].argmin(), component)
        xp = namespace(self.log_odds)
        wide = xp.where(self.count > 0, xp.exp(self.log_odds[0]), LEAST_WIDE)
        return grown.with_odds(grown.shares, wide)

    def seen_from(self, centre: AnyArray, scale: AnyArray) -> "Mixture":
        """For the points (u - centre) / scale."""
        rows, columns = (scale, scale) if self.axes.ndim == 2 else (scale[None], scale[:, None])
        return self.replace(
            centre=(self.centre - centre) / scale,
            axes=self.axes / rows,
            back=self.back * columns,
            log_volume=self.log_volume - np.log(scale).sum(),
        )
