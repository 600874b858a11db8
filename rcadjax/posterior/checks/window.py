"""What the checks keep of the sweeps since the sampler last changed, in bounded memory."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from rcadjax import loops
from rcadjax.base import AnyArray, Array, Replaceable, node
from rcadjax.posterior.moves import LADDER

# Log-weights are binned relative to a typical particle's. The first bin holds a weight of zero.
BIN_WIDTH = 0.25
BIN_CENTRES = np.arange(-12, 20, BIN_WIDTH)
_SHORTFALL, _CLIFF = 3.0, 20.0  # in the log-density, below what the frame predicts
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
class Surprises:
    """The last sweep's independent proposal furthest above the frame, and its heaviest particle."""

    y: AnyArray
    excess: AnyArray  # in the log-density


@node
class Window(Replaceable):
    """A log-weight is log p less the log-density of an independent proposal."""

    sweeps: AnyArray
    typical: AnyArray  # the particles' median log-weight after the first sweep
    proposed: AnyArray  # (bins, 1 + 2d): sums of 1, y and y^2 over the independent proposals
    waiting: AnyArray  # the same, over the particles that have accepted none of them
    ensemble: AnyArray  # (1 + 2d,): the same, over all the particles
    # (2, d): the frame's own variance, summed over the proposals that fell far short of it; and
    # over those of them that fell short by less than a cliff.
    missed: AnyArray
    renewed: AnyArray  # whether each particle has accepted one
    tried: AnyArray  # moves on each rung of the ladder
    jumps: AnyArray  # their expected squared jumps, summed
    sums: AnyArray  # (watched particles, features): of `features` over the sweeps
    squares: AnyArray  # (features,): of their squares, averaged over those particles
    num_invalid: AnyArray  # proposals in the last sweep whose value was not finite
    invalid_x: AnyArray  # one of those, by preference a NaN
    invalid_value: AnyArray
    weights: Weights
    surprises: Surprises
    earlier_sums: AnyArray  # `sums` and `sweeps` when the window was last marked, to show any drift
    earlier_sweeps: AnyArray
    occupied: AnyArray = 0  # (bins,): the particles in each, summed over the sweeps
    covered: AnyArray = 0  # the cover's share of the particles, before the last sweep
    lightest: AnyArray = np.inf  # the least log-weight of a particle, after it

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
            covered=zeros(),
            lightest=-nothing,
            ensemble=zeros(width),
            missed=zeros(2, d),
            renewed=np.zeros(count, bool),
            tried=zeros(len(LADDER)),
            jumps=zeros(len(LADDER)),
            sums=zeros(watched, width),
            squares=zeros(width),
            num_invalid=np.zeros((), np.int32),
            invalid_x=zeros(d),
            invalid_value=zeros(),
            weights=Weights(zeros(), nothing, nothing, nothing, zeros()),
            surprises=Surprises(zeros(2, d), zeros(2)),
            earlier_sums=zeros(watched, width),
            earlier_sweeps=np.zeros((), np.int32),
        )

    def marked(self) -> "Window":
        return self.replace(earlier_sums=self.sums, earlier_sweeps=self.sweeps)

    @property
    def mean_jumps(self) -> AnyArray:
        """The mean squared jump on each rung."""
        return self.jumps / (self.tried + 2)

    def typical_time(self, odds: AnyArray, walked: AnyArray | float = 0.0) -> AnyArray:
        """In sweeps, with these odds of rungs, and the mean squared jump of a walk before each."""
        return 2 / (self.mean_jumps @ odds + walked + 1e-9)


class Sweep(NamedTuple):
    """One row a particle. `y` and `log_weight` are where it ended."""

    y: Array
    log_weight: Array
    proposed_x: Array
    proposed_y: Array
    proposed_value: Array
    proposed_log_weight: Array
    proposed_log_share: Array  # the frame's density over the reference's
    far: Array  # whether only the cover would have proposed it
    covered: Array  # the cover's share of the proposals at the point where it began
    sound: Array  # whether the frame maps the proposal back, without which it is rejected
    rung: Array
    independent: Array
    accepted: Array
    jump: Array
    started: Array  # whether it had a valid point before


def _powers(y: Array) -> Array:
    return jnp.concatenate([jnp.ones_like(y[:, :1]), y, y * y], axis=1)


def features(y: Array, log_weight: Array) -> Array:
    """The log-weight, and each coordinate's position and distance, with their tails drawn in."""
    distance = jnp.log1p(y * y)
    weight = jnp.arcsinh(jnp.clip(jnp.nan_to_num(log_weight), -1e3, 1e3))[:, None]
    return jnp.concatenate([weight, jnp.sign(y) * jnp.sqrt(distance), distance], axis=1)


def _weigh(weights: Weights, sweep: Sweep) -> Weights:
    counted = sweep.independent & jnp.isfinite(sweep.proposed_log_weight)
    logs = jnp.where(counted, sweep.proposed_log_weight, -jnp.inf)
    largest = jnp.maximum(weights.largest, logs.max())
    unit = jnp.where(jnp.isfinite(largest), largest, 0)
    scaled, unreached = jnp.exp(logs - unit), sweep.log_weight > largest + BIN_WIDTH
    terms = sweep.independent, scaled, scaled**2, unreached
    count, total, squares, beyond = jnp.stack([t.astype(logs.dtype) for t in terms]).sum(1)
    return Weights(
        weights.count + count,
        unit + jnp.log(jnp.exp(weights.log_sum - unit) + total),
        2 * unit + jnp.log(jnp.exp(weights.log_sum_of_squares - 2 * unit) + squares),
        largest,
        beyond / len(logs),
    )


def _surprises(sweep: Sweep, typical: Array) -> Surprises:
    offered = sweep.proposed_log_weight - sweep.proposed_log_share
    near = sweep.independent & ~sweep.far
    excess = jnp.stack([jnp.where(near, offered, -jnp.inf), sweep.log_weight])
    excess = jnp.where(jnp.isfinite(excess), excess - typical, 0)
    proposal, particle = excess.argmax(1)
    return Surprises(jnp.stack([sweep.proposed_y[proposal], sweep.y[particle]]), excess.max(1))


def record(window: Window, sweep: Sweep) -> Window:
    watched, dtype = len(window.sums), sweep.y.dtype

    def median() -> Array:
        return jnp.sort(jnp.nan_to_num(sweep.log_weight[:watched], nan=-jnp.inf))[watched // 2]

    typical = loops.cond(window.sweeps == 0, median, lambda: window.typical)

    def binned(y: Array, log_weight: Array, counted: Array) -> Array:
        place = jnp.round((log_weight - typical - float(BIN_CENTRES[0])) / BIN_WIDTH)
        place = jnp.where(place > 0, jnp.minimum(place, len(BIN_CENTRES) - 1), 0).astype(jnp.int32)
        powers = _powers(jnp.where(((place > 0) & counted)[:, None], y, 0))
        member = np.arange(len(BIN_CENTRES))[:, None] == jnp.where(counted, place, -1)[None]
        return jnp.matmul(member.astype(dtype), powers, precision="highest")

    def summed(total: Array, new: Array) -> Array:
        """The second sweep stands in for the first, in which particles may take any proposal."""
        return jnp.where(window.sweeps == 1, new, total) + new

    shortfall = typical + sweep.proposed_log_share - sweep.proposed_log_weight
    short = jnp.isfinite(shortfall) & (shortfall > _SHORTFALL)
    short = (
        jnp.stack([short, short & (shortfall < _CLIFF)]) | ~sweep.sound[None]
    ) & sweep.independent[None]
    score = (sweep.proposed_y - sweep.y.mean(0, keepdims=True)) / sweep.y.std(0, keepdims=True)
    missed = jnp.nan_to_num(jnp.exp(sweep.proposed_log_share))[:, None] * jnp.fmin(
        score**2, FARTHEST**2
    )
    renewed = window.renewed | (sweep.accepted & sweep.independent)
    on_rung = (sweep.rung[:, None] == np.arange(len(LADDER))[None]) & sweep.started[:, None]
    seen = features(sweep.y[:watched], sweep.log_weight[:watched] - typical)
    value = sweep.proposed_value
    example = jnp.argmax(jnp.where(jnp.isfinite(value), 0, jnp.where(value < 0, 1, 2)))
    return window.replace(
        sweeps=window.sweeps + 1,
        typical=typical,
        proposed=window.proposed
        + binned(sweep.proposed_y, sweep.proposed_log_weight, sweep.independent),
        waiting=binned(sweep.y, sweep.log_weight, ~renewed),
        occupied=window.occupied
        + binned(sweep.y[:, :1], sweep.log_weight, jnp.isfinite(sweep.log_weight))[:, 0],
        covered=jnp.nan_to_num(sweep.covered).mean(),
        lightest=jnp.nanmin(sweep.log_weight),
        ensemble=_powers(sweep.y).sum(0),
        missed=window.missed + jnp.where(short[..., None], missed[None], 0).sum(1),
        renewed=renewed,
        tried=window.tried + on_rung.sum(0, dtype=dtype),
        jumps=window.jumps + jnp.where(on_rung, sweep.jump[:, None], 0).sum(0),
        sums=summed(window.sums, seen),
        squares=summed(window.squares, (seen * seen).mean(0)),
        num_invalid=(~jnp.isfinite(value)).sum(dtype=jnp.int32),
        invalid_x=sweep.proposed_x[example],
        invalid_value=value[example],
        weights=_weigh(window.weights, sweep),
        surprises=_surprises(sweep, typical),
    )
