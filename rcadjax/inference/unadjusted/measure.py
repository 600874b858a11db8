"""Hold one of the paper's samplers fixed, measure its bias and convergence, and take the draws.

A window of Langevin time opens after a short burn-in and is judged each time it has grown by half.
Any change to the step opens a new one, so the draws come from the sampler that was judged.
"""

import jax
import numpy as np

from rcadjax.inference.checks import mixing as checks
from rcadjax.inference.checks import rounding
from rcadjax.inference.problem import invalid
from rcadjax.inference.problem.problem import Problem
from rcadjax.inference.search import lookout
from rcadjax.inference.state import Measuring, Run, Stage
from rcadjax.inference.unadjusted import bias as biases
from rcadjax.inference.unadjusted import chains as chunks
from rcadjax.inference.unadjusted import step_size, walls
from rcadjax.inference.unadjusted.chains import Chains, Sums

_BURN_IN, _FIRST_CHECK, _GROWTH = 4.0, 10.0, 1.5
_MARGIN = 0.85  # off the Gaussian, the identity can understate the bias by about this much
_DIVERGENCES = 0.01  # for each particle, coordinate and unit of time, as a share of the tolerance


def _no_sums(problem: Problem) -> Sums:
    zeros = np.zeros((problem.num_particles, problem.dimension), problem.layout.dtype)
    return problem.place(Sums(zeros, zeros, zeros, zeros, zeros))


def begin(problem: Problem, run: Run) -> Run:
    """Go on from the exact kernel's particles, in its affine frame."""
    assert run.particles is not None
    run = run.replace(
        step_size=step_size.first(problem.method, problem.dimension, problem.tolerance)
    )
    assert run.particles is not None
    valid = np.flatnonzero(np.isfinite(run.particles.value))
    y = np.asarray(run.particles.y)[valid[np.arange(problem.num_particles) % len(valid)]]
    normals = problem.rng(run.tick).standard_normal((3, *y.shape)).astype(y.dtype)
    velocities = normals[1:] if problem.method.endswith("_u") else (None, None)
    # Any memory gives an unbiased flux. This one is close.
    memory = y * (problem.surrogate is None) if problem.method.startswith("rcad") else None
    chains = problem.place(Chains(y, velocities[0], memory, normals[0], velocities[1]))
    run = run.replace(num_warmup_evaluations=problem.spent, stage=Stage.MEASURE)
    run = _open(problem, run, chains, walls.floor(problem, run))
    return run.replace(
        particles=None, outputs=None, learning=None, obstacle="the checks had not finished"
    )


def _open(problem: Problem, run: Run, chains: Chains, floor: float) -> Run:
    unstable = np.zeros(problem.dimension, int)
    return run.replace(
        measuring=Measuring(chains, _no_sums(problem), unstable, floor, -_BURN_IN, _FIRST_CHECK)
    )


def _cut_back(problem: Problem, run: Run, excess: float, obstacle: str) -> Run:
    assert run.measuring is not None
    shorter = step_size.cut_back(problem.method, run.step_size, excess)
    run = run.replace(step_size=shorter, obstacle=obstacle)
    assert run.measuring is not None
    return _open(problem, run, run.measuring.chains, run.measuring.floor)


def _move(problem: Problem, run: Run) -> Run:
    """One chunk of steps. A particle that diverges is replaced by a copy of another."""
    assert run.measuring is not None and run.frame is not None
    now, sampler = run.measuring, step_size.sampler(problem, run)
    count = chunks.num_steps(sampler, problem.dimension)
    task = chunks.Chunk(sampler, problem.root, np.int32(run.steps), problem.layout)
    inputs, each = (now.chains, now.recent), chunks.cost(problem.dimension)
    chains, sums, trouble = problem.map(task, run.frame, inputs, each)
    met, unstable = jax.device_get((trouble.invalid, trouble.unstable))
    if met.any() and run.invalid is None:
        run = walls.locate(problem, run, np.asarray(trouble.invalid_y[met.argmax()], np.float64))
    if (lost := unstable.any(1)).any() and not lost.all():
        source = np.arange(len(lost))
        source[lost] = problem.rng(run.tick).choice(np.flatnonzero(~lost), lost.sum())
        chains, sums = problem.select((chains, sums), source)
    run = run.replace(
        steps=run.steps + count,
        num_invalid=run.num_invalid + int(met.sum()),
        num_divergences=run.num_divergences + int(lost.sum()),
    )
    time, counted = count * run.step_size, now.elapsed >= 0
    return run.with_measuring(
        chains=chains,
        recent=sums if counted else now.recent,
        recent_time=now.recent_time + time * counted,
        elapsed=now.elapsed + time,
        unstable=now.unstable + unstable.sum(0),
        invalid_time=now.invalid_time + run.step_size * float(met.mean()) * counted,
    )


def advance(problem: Problem, run: Run) -> Run:
    """One chunk of steps, and a judgement if one is due."""
    run = _move(problem, run)
    assert run.measuring is not None
    now = run.measuring
    exposure = problem.num_particles * (max(now.elapsed, _FIRST_CHECK) + _BURN_IN)
    allowed = 2 + _DIVERGENCES * problem.tolerance * exposure
    diverging = now.unstable.max() > allowed or now.unstable.sum() > 30 * allowed
    if not (diverging or (now.elapsed >= now.next_check and now.recent_time)):
        return run
    share = now.invalid_time / max(now.elapsed, _FIRST_CHECK)
    u = _unconstrained(run)
    values = problem.evaluate(u)
    run = lookout.follow(problem, run, u[_surprising(now.chains, values)])
    if run.stage != Stage.MEASURE:
        return run
    if obstacle := walls.diagnose(problem, run, u, values, share):
        return run.give_up(obstacle)
    return (
        _cut_back(problem, run, 1, "particles kept diverging")
        if diverging
        else _judge(problem, run)
    )


def _surprising(chains: Chains, values: np.ndarray) -> np.ndarray:
    """The particle that lies furthest above the frame's Gaussian, if that is far."""
    excess = values + (np.asarray(chains.y, np.float64) ** 2).sum(1) / 2
    best = np.argsort(-excess)[:1]
    return best[excess[best] > np.median(excess) + lookout.FAR_ABOVE]


def _judge(problem: Problem, run: Run) -> Run:
    assert run.measuring is not None
    now, tolerance = run.measuring, problem.tolerance
    recent = jax.tree.map(lambda leaf: np.asarray(leaf, np.float64), now.recent)
    whole, time = recent, now.recent_time + now.earlier_time
    if now.earlier is not None:
        whole = jax.tree.map(np.add, now.earlier, recent)
    folded = run.with_measuring(
        earlier=whole,
        earlier_time=time,
        recent=_no_sums(problem),
        recent_time=0.0,
        next_check=_GROWTH * now.elapsed,
    )
    if now.earlier is None:
        return folded

    def mean(sums: Sums, time: float) -> Sums:
        return jax.tree.map(lambda leaf: leaf / time, sums)

    means = mean(whole, time)
    memory = checks.memory(means.position, means.square.mean(0))
    bias, error = biases.estimate(means, step_size.shadow_variance(problem.method, run.step_size))
    run = folded.with_measuring(time=float(memory.max()) * time).replace(bias=bias)

    drift = biases.drift(mean(now.earlier, now.earlier_time), mean(recent, now.recent_time))
    if drift.max() > tolerance:
        run = run.with_measuring(earlier=recent, earlier_time=now.recent_time)
        return run.replace(
            obstacle=f"the ensemble was still drifting in {problem.name(drift.argmax())}"
        )

    worst = int((np.abs(bias) + 2 * error).argmax())
    too_biased = (
        f"the bias in the sd of {problem.name(worst)}, {bias[worst]:.2%} give or take "
        f"{error[worst]:.2%}, was not shown to be within `tolerance`"
    )
    precise = bool(np.abs(bias[worst]) + 2 * error[worst] <= _MARGIN * tolerance)
    # Cut the step once the bias is clearly close to the limit; waiting would take too long.
    evident = bias - (checks.significance(len(bias)) - 1) * error > 0.55 * tolerance
    common = bias.mean() - 3 * np.sqrt((error**2).mean() / len(bias)) > 0.6 * tolerance
    if not precise and (evident.any() or common):
        return _cut_back(
            problem, run, max(bias.mean(), (bias - error).max()) / tolerance, too_biased
        )
    if memory.max() > checks.MOST_MEMORY:
        return run.replace(
            obstacle=f"particles had not forgotten where they started in "
            f"{problem.name(memory.argmax())}. The target may be improper, heavy-tailed or split "
            "into separate modes"
        )
    if not precise:
        return run.replace(obstacle=too_biased)

    x = positions(problem, run)
    if obstacle := rounding.piled_up(problem, x) or rounding.changed_moments(problem, x):
        return run.give_up(obstacle)
    remark = f"{invalid.describe(problem, run)}. The fitted Gaussian stood in for it there"
    run = run.with_measuring(earlier=None, elapsed=0.0)
    run = run.replace(obstacle="", remark=remark if run.num_invalid else "")
    return run.keep(x, problem.evaluate_outputs(x))


def _unconstrained(run: Run) -> np.ndarray:
    assert run.measuring is not None and run.frame is not None
    return run.frame.centre + run.frame.stretch(np.asarray(run.measuring.chains.y, np.float64))


def positions(problem: Problem, run: Run) -> np.ndarray:
    return problem.positions(_unconstrained(run))


def draw(problem: Problem, run: Run) -> Run:
    """One chunk of steps. Draws are kept one autocorrelation time apart."""
    run = _move(problem, run)
    assert run.measuring is not None
    if run.measuring.elapsed < run.measuring.time:
        return run
    x = positions(problem, run)
    return run.with_measuring(elapsed=0.0).keep(x, problem.evaluate_outputs(x))
