"""On the device that is present, check the library and time it. Please send us the table.

It needs nothing that rcadjax itself does not, and no network. It exits with 1 if a row is wrong.
"""

import argparse
import contextlib
import functools
import tempfile
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import rcadjax
from experiments import output
from experiments.accelerators import speed
from rcadjax.ensemble import checkpoint
from rcadjax.ensemble.job import Job, Progress

NAMED = [name for name in rcadjax.__all__ if name.endswith(("_o", "_u"))]
MOST_ERRORS, MOST_APART = 4.5, 0.01
# Coordinates enough for a GPU to write by index, and a time in which force and noise both tell.
D, STEPS, STEP_SIZE = 64, 640, 0.15 / 64
_ROTATION = np.linalg.qr(np.random.default_rng(0).standard_normal((D, D)))[0].astype(np.float32)
_WIDTHS = np.geomspace(0.5, 2, D, dtype=np.float32)


class _Stopped(Exception):
    pass


class Outcome(NamedTuple):
    errors: float | None = None  # the farthest moment from its exact value, in standard errors
    apart: float | None = None  # the farthest coordinate from the path that it should follow
    converged: bool = True

    @property
    def is_right(self) -> bool:
        return (
            self.converged and (self.errors or 0) < MOST_ERRORS and (self.apart or 0) < MOST_APART
        )


def _normal(x: Any) -> Any:
    return -(x * x).sum() / 2


def _rotated(x: Any) -> Any:
    """The same density, but only if the product keeps float32's precision."""
    return _normal(x @ _ROTATION)


def _draw(key: Any) -> Any:
    return 1 + jax.random.normal(key, (D,))


def _moments(x: Any) -> Any:
    return jnp.stack([x.mean(), (x * x).mean()])


def path(sampler: Any, steps: int, device: Any, d: int = D) -> np.ndarray:
    start = 1 + np.random.default_rng(0).standard_normal((32, d), np.float32)
    with jax.default_device(device):
        ensemble = rcadjax.init(0, sampler, start, devices=[device])
        return np.asarray(rcadjax.run(sampler, ensemble, steps)[0].position)


def _apart_from_cpu(sampler: Any, steps: int, d: int = D) -> float:
    devices = jax.devices()[0], jax.devices("cpu")[0]
    return float(np.abs(np.subtract(*(path(sampler, steps, one, d) for one in devices))).max())


def named(name: str, particles: int, model: Any = _normal, **options: Any) -> Outcome:
    # On a quadratic any difference is exact, and a long one keeps rounding out of the paths.
    sampler = getattr(rcadjax, name)(model, STEP_SIZE, fd_step=0.1, **options)
    found = rcadjax.estimate(0, sampler, _draw, _moments, particles, STEPS, progress=False)
    # On N(0, I), the flux of SPSA has the first two moments of RCD's.
    like = name.replace("spsa", "rcd")
    exact = rcadjax.theory.gaussian_moments(like, D, STEP_SIZE, STEPS, initial_mean=1.0)
    errors = (found.mean - np.array([exact.mean, exact.second_moment])) / found.standard_error
    return Outcome(float(np.abs(errors).max()), _apart_from_cpu(sampler, STEPS))


def _wide() -> Outcome:
    """A GPU holds so long a vector in quarters."""
    return Outcome(apart=_apart_from_cpu(rcadjax.rcad_o(_normal, 1e-4, fd_step=1.0), STEPS, 1000))


def _tuned() -> Outcome:
    tuned = rcadjax.tune(0, lambda x: _rotated(x / _WIDTHS), np.zeros((256, D), np.float32))
    found = rcadjax.average(1, tuned, lambda x: ((x / _WIDTHS) ** 2).mean(), progress=False)
    converged = bool(tuned.converged and found.converged)
    return Outcome(
        float(abs(found.mean - 1) / found.error), _apart_from_cpu(tuned.sampler, 20), converged
    )


def _posterior(method: Callable[..., Any]) -> Outcome:
    mixing = np.tril(np.ones((4, 4), np.float32))
    found = method(0, lambda x: _normal(mixing @ x - 3), np.zeros(4, np.float32))
    z = np.asarray(found.positions) @ mixing.T - 3
    errors = np.r_[z.mean(0), ((z**2).mean(0) - 1) / 2**0.5] * len(z) ** 0.5
    return Outcome(float(np.abs(errors).max()), converged=bool(found.converged))


def _resumed(particles: int) -> Outcome:
    """Stop half way through a batch, and go on from the checkpoint with newly compiled programs."""
    sampler, in_calls = rcadjax.rcad_u(_rotated, STEP_SIZE, fd_step=0.1), Job.in_calls
    arguments = 0, sampler, _draw, _moments, particles, STEPS
    estimate = functools.partial(rcadjax.estimate, *arguments, every=STEPS // 2, progress=False)

    def stopping(job: Job, progress: Progress) -> Iterator[Progress]:
        yield next(one for one in in_calls(job, progress) if one.batch and one.batch.step)
        raise _Stopped

    with tempfile.TemporaryDirectory() as folder:
        saving = mock.patch.object(checkpoint, "_LONGEST", 0)  # at every call
        with saving, mock.patch.object(Job, "in_calls", stopping), contextlib.suppress(_Stopped):
            estimate(checkpoint=folder)
        jax.clear_caches()
        with mock.patch.object(Job, "in_calls", autospec=True, side_effect=in_calls) as going_on:
            resumed = estimate(checkpoint=folder)
    was_saved = going_on.call_args.args[1].batch is not None
    return Outcome(apart=float(np.abs(resumed.mean - estimate().mean).max()), converged=was_saved)


def checks(particles: int) -> dict[str, Callable[[], Outcome]]:
    return {name: functools.partial(named, name, particles) for name in NAMED} | {
        "rcad_o, binary noise": functools.partial(named, "rcad_o", particles, noise="binary"),
        "rcad_u, a matrix product": functools.partial(named, "rcad_u", particles, _rotated),
        "rcad_o, d = 1000": _wide,
        "tune and average": _tuned,
        "sample": lambda: _posterior(functools.partial(rcadjax.sample, progress=False)),
        "fit": lambda: _posterior(rcadjax.fit),
        "estimate, resumed": functools.partial(_resumed, particles),
    }


def _judged(check: Callable[[], Outcome]) -> tuple[str, str, str]:
    """One failure must not cost the other rows."""
    try:
        found = check()
    except Exception as error:
        return "", "", f"NO: {type(error).__name__}: {' '.join(str(error).split())[:200]}"
    errors = "" if found.errors is None else f"{found.errors:.1f}"
    apart = "" if found.apart is None else f"{found.apart:.0e}"
    return errors, apart, "yes" if found.is_right else "NO"


def _rows(options: argparse.Namespace) -> Iterator[tuple[str, ...]]:
    for name, check in checks(options.checked).items():
        if not options.only or name in options.only:
            yield name, *_judged(check), "", "", ""
    if not options.only:
        for name, *rates in speed.race(options.particles, options.d, options.steps):
            yield f"{name}, timed", "", "", "", *(f"{rate:.3g}" for rate in rates)


def main(arguments: list[str] | None = None) -> bool:
    """Whether every row was right."""
    parser, on_cpu = argparse.ArgumentParser(description=__doc__), jax.default_backend() == "cpu"
    parser.add_argument("--checked", type=int, default=1000 if on_cpu else 50_000, help="particles")
    parser.add_argument("--particles", type=int, default=10**6, help="that are timed")
    parser.add_argument("--d", type=int, default=100)
    parser.add_argument("--steps", type=int, default=20 if on_cpu else 1000)
    parser.add_argument("--only", nargs="+", choices=checks(0), help="these rows, and no timing")
    options, started, is_right = parser.parse_args(arguments), time.perf_counter(), True
    print(f"JAX {jax.__version__} on {jax.device_count()} x {jax.devices()[0].device_kind}.")
    print(f"Timed on one: {options.particles:,} particles, d = {options.d}, {options.steps} steps.")
    columns = ["check", "standard errors from exact", "distance from the CPU's path", "right"]
    columns += ["billion updates a second", "x SGLD", "share of copy bandwidth"]
    output.print_row(*columns, header=True)
    for row in _rows(options):
        output.print_row(*row)
        is_right &= not row[3].startswith("NO")
    print(f"\nThis took {time.perf_counter() - started:.0f} s.")
    return is_right


if __name__ == "__main__":
    raise SystemExit(not main())
