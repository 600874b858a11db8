"""What the checks keep of the sweeps since the sampler last changed, in bounded memory."""

from typing import NamedTuple

import numpy as np

from rcadjax.base import AnyArray, Replaceable, namespace, node
from rcadjax.posterior import arrays
from rcadjax.posterior.moves.metropolis import LENGTHS, Proposal

# Log-weights are binned relative to a typical particle's. The first bin holds a weight of zero.
BIN_WIDTH = 0.25
BIN_CENTRES = np.arange(-12, 20, BIN_WIDTH)
_SHORTFALL, _CLIFF = 3.0, 20.0  # in the log-density, below what the mixture predicts
FARTHEST = 5.0  # the most standard deviations for which a point counts


@node
class Weights:
    """The importance weights of the independent proposals."""

    count: AnyArray
    log_sum: AnyArray
    log_sum_of_squares: AnyArray
    largest: AnyArray  # log-weight
    unreached: AnyArray  # the share of the particles whose own is larger still


@node
class Window(Replaceable):
    """A log-weight is log p less the log-density of an independent proposal."""

    sweeps: AnyArray
    typical: AnyArray  # the particles' median log-weight after the first sweep
    proposed: AnyArray  # (bins, 1 + 2d): sums of 1, y and y^2 over the independent proposals
    waiting: AnyArray  # the same, over the particles that have accepted none of them
    ensemble: AnyArray  # (1 + 2d,): the same, over all the particles
    # (2, d): the mixture's own variance, summed over the proposals that fell far short of it; and
    # over those of them that fell short by less than a cliff.
    missed: AnyArray
    renewed: AnyArray  # whether each particle has accepted one
    tried: AnyArray  # moves of each length
    jumps: AnyArray  # their expected squared jumps, summed
    sums: AnyArray  # (watched particles, features): of `features` over the sweeps
    squares: AnyArray  # (features,): of their squares, averaged over those particles
    weights: Weights
    earlier_sums: AnyArray  # `sums` and `sweeps` when the window was last marked, to show any drift
    earlier_sweeps: AnyArray
    occupied: AnyArray  # (bins,): the particles in each, summed over the sweeps
    lightest: AnyArray  # the least log-weight of a particle, after the last sweep
    heaviest: AnyArray  # and the greatest

    @classmethod
    def empty(cls, count: int, watched: int, d: int, dtype: np.dtype) -> "Window":
        def zeros(*shape: int) -> np.ndarray:
            return np.zeros(shape, dtype)

        bins, width = len(BIN_CENTRES), 1 + 2 * d
        nothing = np.full((), -np.inf, dtype)
        return cls(
            sweeps=np.zeros((), np.int32),
            typical=zeros(),
            proposed=zeros(bins, width),
            waiting=zeros(bins, width),
            occupied=zeros(bins),
            heaviest=nothing,
            lightest=-nothing,
            ensemble=zeros(width),
            missed=zeros(2, d),
            renewed=np.zeros(count, bool),
            tried=zeros(len(LENGTHS)),
            jumps=zeros(len(LENGTHS)),
            sums=zeros(watched, width),
            squares=zeros(width),
            weights=Weights(zeros(), nothing, nothing, nothing, zeros()),
            earlier_sums=zeros(watched, width),
            earlier_sweeps=np.zeros((), np.int32),
        )

    def marked(self) -> "Window":
        return self.replace(earlier_sums=self.sums, earlier_sweeps=self.sweeps)

    @property
    def mean_jumps(self) -> AnyArray:
        """The mean squared jump at each length."""
        return self.jumps / (self.tried + 2)

    def typical_time(self, odds: AnyArray, walked: AnyArray | float = 0.0) -> AnyArray:
        """In sweeps, given the odds of each length and the mean squared jump of any walk."""
        return 2 / (self.mean_jumps @ odds + walked + 1e-9)


class Sweep(NamedTuple):
    """One row a particle. `y` and `log_weight` are where it ended, and y is centred and scaled."""

    y: AnyArray
    log_weight: AnyArray
    proposal: Proposal
    proposed_y: AnyArray
    proposed_value: AnyArray
    accepted: AnyArray
    jump: AnyArray  # expected, and NaN for a particle that had no valid point before


def _powers(y: AnyArray) -> AnyArray:
    return namespace(y).concatenate([namespace(y).ones((len(y), 1), y.dtype), y, y * y], axis=1)


def features(y: AnyArray, log_weight: AnyArray) -> AnyArray:
    """The log-weight, and each coordinate's position and distance, with their tails drawn in."""
    xp, distance = namespace(y), namespace(y).log1p(y * y)
    weight = xp.arcsinh(xp.clip(xp.nan_to_num(log_weight), -1e3, 1e3))[:, None]
    return xp.concatenate([weight, xp.sign(y) * xp.sqrt(distance), distance], axis=1)


def _weigh(weights: Weights, independent: AnyArray, offered: AnyArray, own: AnyArray) -> Weights:
    xp = namespace(offered)
    logs = xp.where(independent & xp.isfinite(offered), offered, -np.inf)
    largest = xp.maximum(weights.largest, logs.max())
    unit = xp.where(xp.isfinite(largest), largest, 0)
    scaled = xp.exp(logs - unit)
    return Weights(
        weights.count + independent.sum(dtype=logs.dtype),
        unit + xp.log(xp.exp(weights.log_sum - unit) + scaled.sum()),
        2 * unit + xp.log(xp.exp(weights.log_sum_of_squares - 2 * unit) + scaled @ scaled),
        largest,
        (own > largest + BIN_WIDTH).mean(dtype=logs.dtype),
    )


def record(window: Window, sweep: Sweep) -> Window:
    xp, watched, proposal = namespace(sweep.y), len(window.sums), sweep.proposal
    independent, offered = proposal.length == 0, sweep.proposed_value - proposal.log_proposed
    weights = sweep.log_weight[:watched]
    median = arrays.when(
        window.sweeps == 0, lambda _: arrays.median(weights, weights > -np.inf), window.typical
    )
    typical = xp.where(xp.isfinite(median), median, 0)

    def binned(y: AnyArray, log_weight: AnyArray, counted: AnyArray) -> AnyArray:
        place = xp.round((log_weight - typical - float(BIN_CENTRES[0])) / BIN_WIDTH)
        place = xp.where(place > 0, xp.minimum(place, len(BIN_CENTRES) - 1), 0).astype(np.int32)
        powers = _powers(xp.where(((place > 0) & counted)[:, None], y, 0))
        return arrays.sums_by_bin(
            powers, xp.where(counted, place, len(BIN_CENTRES)), len(BIN_CENTRES)
        )

    def summed(total: AnyArray, new: AnyArray) -> AnyArray:
        """The second sweep stands in for the first, in which particles may take any proposal."""
        return xp.where(window.sweeps == 1, new, total) + new

    shortfall = typical + proposal.predicted - sweep.proposed_value
    short = xp.isfinite(shortfall) & (shortfall > _SHORTFALL)
    unsound = proposal.log_proposed == np.inf
    short = (xp.stack([short, short & (shortfall < _CLIFF)]) | unsound[None]) & independent[None]
    score = (sweep.proposed_y - sweep.y.mean(0, keepdims=True)) / sweep.y.std(0, keepdims=True)
    share = xp.where(unsound, 0.1, xp.exp(proposal.predicted - proposal.log_proposed))
    missed = xp.nan_to_num(share)[:, None] * xp.fmin(score**2, FARTHEST**2)
    renewed = window.renewed | (sweep.accepted & independent)
    lengths = xp.where(xp.isnan(sweep.jump), len(LENGTHS), proposal.length)
    moves = arrays.sums_by_bin(_powers(xp.nan_to_num(sweep.jump)[:, None]), lengths, len(LENGTHS))
    seen = features(sweep.y[:watched], weights - typical)
    return window.replace(
        sweeps=window.sweeps + 1,
        typical=typical,
        proposed=window.proposed + binned(sweep.proposed_y, offered, independent),
        waiting=binned(sweep.y, sweep.log_weight, ~renewed),
        occupied=window.occupied
        + binned(sweep.y[:, :0], sweep.log_weight, xp.isfinite(sweep.log_weight))[:, 0],
        lightest=sweep.log_weight.min(),
        heaviest=sweep.log_weight.max(),
        ensemble=_powers(sweep.y).sum(0),
        missed=window.missed + short.astype(missed.dtype) @ missed,
        renewed=renewed,
        tried=window.tried + moves[:, 0],
        jumps=window.jumps + moves[:, 1],
        sums=summed(window.sums, seen),
        squares=summed(window.squares, (seen * seen).mean(0)),
        weights=_weigh(window.weights, independent, offered, sweep.log_weight),
    )
