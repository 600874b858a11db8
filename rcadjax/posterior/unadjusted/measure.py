"""Hold one of the paper's samplers fixed, measure its bias and convergence, and take the draws.

A window of Langevin time opens after a short burn-in and is judged each time it has grown by half.
Any change to the step opens a new one, so the draws come from the sampler that was judged.
"""

import jax
import numpy as np

from rcadjax.posterior.checks import audit, mixing, resolution
from rcadjax.posterior.problem import errors
from rcadjax.posterior.problem.problem import Problem, Unconverged
from rcadjax.posterior.search import follow_up
from rcadjax.posterior.unadjusted import bias as biases
from rcadjax.posterior.unadjusted import chains as chunks
from rcadjax.posterior.unadjusted import step_size, walls
from rcadjax.posterior.unadjusted.chains import Sums
from rcadjax.posterior.unadjusted.state import Measuring, Stretch
from rcadjax.results.outputs import Outputs

_BURN_IN, _FIRST_CHECK, _GROWTH = 4.0, 10.0, 1.5
_MARGIN = 0.85  # off the Gaussian, the identity can understate the bias by about this much
_DIVERGENCES = 0.01  # for each particle, coordinate and unit of time, as a share of the tolerance


def _no_sums(problem: Problem) -> Sums:
    zeros = np.zeros((problem.num_particles, problem.dimension), problem.layout.dtype)
    return problem.place(Sums(zeros, zeros, zeros, zeros, zeros))


def empty_window(problem: Problem) -> Stretch:
    return Stretch(_no_sums(problem), np.zeros(problem.dimension, int), -_BURN_IN, _FIRST_CHECK)


def _cut_back(problem: Problem, now: Measuring, excess: float, obstacle: str) -> Measuring:
    shorter = step_size.cut_back(problem.method, now.step_size, excess)
    return now.replace(step_size=shorter, obstacle=obstacle, window=empty_window(problem))


def _move(problem: Problem, now: Measuring) -> Measuring:
    """One chunk of steps. A particle that diverges is replaced by a copy of another."""
    sampler = step_size.sampler(problem, now.frame, now.step_size, now.search.noise)
    window, count = now.window, chunks.num_steps(sampler, problem.dimension)
    task = chunks.Chunk(sampler, problem.root, np.int32(now.steps), problem.layout)
    inputs, each = (now.chains, window.recent), chunks.cost(problem.dimension)
    chains, sums, trouble = problem.map(task, now.frame, inputs, each)
    met, unstable = jax.device_get((trouble.invalid, trouble.unstable))
    example = problem.seen.invalid
    if met.any() and example is None:
        example = walls.locate(
            problem, now, np.asarray(trouble.invalid_y[met.argmax()], np.float64)
        )
    if (lost := unstable.any(1)).any() and not lost.all():
        source = np.arange(len(lost))
        source[lost] = problem.rng().choice(np.flatnonzero(~lost), lost.sum())
        chains, sums = problem.select((chains, sums), source)
    problem.seen = problem.seen.replace(
        invalid=example,
        num_invalid=problem.seen.num_invalid + int(met.sum()),
        num_divergences=problem.seen.num_divergences + int(lost.sum()),
    )
    time, counted = count * now.step_size, window.elapsed >= 0
    return now.replace(chains=chains, steps=now.steps + count).with_window(
        recent=sums if counted else window.recent,
        recent_time=window.recent_time + time * counted,
        elapsed=window.elapsed + time,
        unstable=window.unstable + unstable.sum(0),
        invalid_time=window.invalid_time + now.step_size * float(met.mean()) * counted,
    )


def advance(problem: Problem, now: Measuring) -> Measuring:
    """One chunk of steps, and a judgement if one is due. The obstacle goes once it has passed."""
    window = (now := _move(problem, now)).window
    exposure = problem.num_particles * (max(window.elapsed, _FIRST_CHECK) + _BURN_IN)
    allowed = 2 + _DIVERGENCES * problem.tolerance * exposure
    diverging = window.unstable.max() > allowed or window.unstable.sum() > 30 * allowed
    if not (diverging or (window.elapsed >= window.next_check and window.recent_time)):
        return now
    # The particle that lies furthest above the frame's Gaussian may lead to another mode.
    values = problem.evaluate(now.u)
    excess = values + (np.asarray(now.chains.y, np.float64) ** 2).sum(1) / 2
    best = np.argsort(-excess)[:1]
    surprising = now.u[best[excess[best] > np.median(excess) + follow_up.FAR_ABOVE]]
    now = now.replace(search=follow_up.follow(problem, now.search, surprising))
    if not now.search.finished:
        return now
    share = window.invalid_time / max(window.elapsed, _FIRST_CHECK)
    if obstacle := walls.diagnose(problem, now, values, share):
        raise Unconverged(obstacle)
    return (
        _cut_back(problem, now, 1, "particles kept diverging")
        if diverging
        else _judge(problem, now)
    )


def _judge(problem: Problem, now: Measuring) -> Measuring:
    window, tolerance = now.window, problem.tolerance
    recent = jax.tree.map(lambda leaf: np.asarray(leaf, np.float64), window.recent)
    whole = recent if window.earlier is None else jax.tree.map(np.add, window.earlier, recent)
    time = window.recent_time + window.earlier_time
    now = now.with_window(
        earlier=whole,
        earlier_time=time,
        recent=_no_sums(problem),
        recent_time=0.0,
        next_check=_GROWTH * window.elapsed,
    )
    if window.earlier is None:
        return now

    def mean(sums: Sums, time: float) -> Sums:
        return jax.tree.map(lambda leaf: leaf / time, sums)

    means = mean(whole, time)
    memory = mixing.memory(means.position, means.square.mean(0))
    bias, error = biases.estimate(means, step_size.shadow_variance(problem.method, now.step_size))
    now = now.with_window(time=float(memory.max()) * time).replace(bias=bias)

    drift = biases.drift(
        mean(window.earlier, window.earlier_time), mean(recent, window.recent_time)
    )
    if drift.max() > tolerance:
        now = now.with_window(earlier=recent, earlier_time=window.recent_time)
        return now.replace(
            obstacle=f"the ensemble was still drifting in {problem.name(drift.argmax())}"
        )

    worst = int((np.abs(bias) + 2 * error).argmax())
    too_biased = (
        f"the bias in the sd of {problem.name(worst)}, {bias[worst]:.2%} give or take "
        f"{error[worst]:.2%}, was not shown to be within `tolerance`"
    )
    precise = bool(np.abs(bias[worst]) + 2 * error[worst] <= _MARGIN * tolerance)
    # Cut the step once the bias is clearly close to the limit; waiting would take too long.
    evident = bias - (errors.significance(len(bias)) - 1) * error > 0.55 * tolerance
    common = bias.mean() - 3 * np.sqrt((error**2).mean() / len(bias)) > 0.6 * tolerance
    if not precise and (evident.any() or common):
        return _cut_back(
            problem, now, max(bias.mean(), (bias - error).max()) / tolerance, too_biased
        )
    if memory.max() > mixing.MOST_MEMORY:
        return now.replace(
            obstacle=f"particles had not forgotten where they started in "
            f"{problem.name(memory.argmax())}. The target may be improper, heavy-tailed or split "
            "into separate modes"
        )
    if not precise:
        return now.replace(obstacle=too_biased)

    x = problem.positions(now.u)
    if (found := resolution.of_draws(problem.bounds, x, tolerance)).sweeps_left:
        raise Unconverged(found.describe(problem.layout.names()))
    audit.check(problem, x)
    return now.with_window(earlier=None, elapsed=0.0).replace(obstacle="")


def decorrelate(problem: Problem, now: Measuring) -> Measuring:
    """One chunk of steps. Draws are kept one autocorrelation time apart."""
    now = _move(problem, now)
    return now if now.window.elapsed < now.window.time else now.with_window(elapsed=0.0)


def draws(problem: Problem, now: Measuring) -> list[tuple[np.ndarray, Outputs]]:
    return (
        [] if now.window.elapsed else [(x := problem.positions(now.u), problem.evaluate_outputs(x))]
    )
