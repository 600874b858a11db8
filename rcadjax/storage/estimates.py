"""Checkpoints of `estimate`: what they hold, whose they are, and when they are saved."""

import functools
import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import multihost_utils

from rcadjax.base import Array, PyTree
from rcadjax.density.oracle import reporting_failures
from rcadjax.density.tracing import Traced
from rcadjax.ensemble import moments
from rcadjax.ensemble.batches import Batch, Tally
from rcadjax.ensemble.devices import distribute
from rcadjax.ensemble.estimate import Job, Progress, UnderWay
from rcadjax.ensemble.plan import quick_jit
from rcadjax.kernels import coordinates, dynamics, noise
from rcadjax.kernels.estimators import base, full, rcad, rcd, spsa, svrg
from rcadjax.kernels.state import Health, State
from rcadjax.storage import marks
from rcadjax.storage.checkpoint import Saved, Store, another_run
from rcadjax.storage.records import Kind, Record, from_record, to_record
from rcadjax.storage.structure import describe_layout

_SCHEMA = {
    "progress": Kind(Progress, "finished tally batch"),
    "tally": Kind(Tally, "observed diverged"),
    "moments": Kind(moments.Moments, "count total deviations"),
    "sum": Kind(moments.Sum, "high low"),
    "batch": Kind(UnderWay, "size step keys state diverged"),
    "state": Kind(State, "position velocity memory level step whitened health"),
    "health": Kind(Health, "residual gain fault"),
    # The parts of a sampler, which are only compared.
    "rcad": Kind(rcad.Rcad, "selection"),
    "rcd": Kind(rcd.Rcd, "selection"),
    "svrg": Kind(svrg.Svrg, "epoch"),
    "spsa": Kind(spsa.Spsa, ""),
    "lmc": Kind(full.Full, ""),
    "none": Kind(base.NoDifferences, ""),
    "uniform": Kind(coordinates.Uniform, "count"),
    "cyclic": Kind(coordinates.Cyclic, "count"),
    "weighted": Kind(coordinates.Weighted, ""),
    "overdamped": Kind(dynamics.Overdamped, ""),
    "exact": Kind(dynamics.Underdamped, ""),
    "splitting": Kind(dynamics.Splitting, ""),
    "hamiltonian": Kind(dynamics.Hamiltonian, "num_kicks"),
    "gaussian": Kind(noise.Gaussian, ""),
    "binary": Kind(noise.Binary, ""),
}
# The user's functions are evaluated again at so many particles, the outermost of so many a batch.
_PROBES, _CANDIDATES = 32, 1024
_SHORTEST, _LONGEST = 2.0, 45.0  # seconds between saves
_WORK_PER_SAVE = 400


def _settings(job: Job) -> Record:
    sampler, layout = job.batch.sampler, job.batch.layout
    factors = {name: getattr(sampler, name) for name in ("estimator", "dynamics", "noise")}
    return {
        "function": "estimate",
        "rng_key": np.asarray(job.batch.root).tolist(),
        "num_particles": job.num_particles,
        "num_steps": job.num_steps,
        "structure": describe_layout(layout),
        "shapes": [list(shape) for shape in layout.shapes],
        "dtype": layout.dtype.name,
        **{name: to_record(factor, _SCHEMA) for name, factor in factors.items()},
        "one_sided": sampler.one_sided,
        "host model": not isinstance(getattr(sampler.density, "function", None), Traced),
        "schedule": isinstance(sampler.step_size, Traced),
        "surrogate": sampler.surrogate is not None,
    }


def _marks(job: Job) -> Record:
    sampler, frame = job.batch.sampler, job.batch.sampler.frame
    bounds = frame and [np.array(v, float) for v in vars(frame.bounds).values()]
    parts = {
        "logdensity": getattr(sampler.density, "function", None),
        "surrogate": sampler.surrogate and sampler.surrogate.function,
        "draw_initial": job.batch.draw_initial,
        "the first start": job.example,
        "observe": job.batch.observe,
        "step_size": sampler.step_size,
        "fd_step": sampler.fd_step,
        "gamma or friction": sampler.dynamics,
        "coordinates": sampler.estimator,
        "tuning": (frame, bounds, sampler.warp, sampler.metropolis, sampler.flux_limit),
    }
    return {name: marks.mark(part) for name, part in parts.items()}


def _values(batch: Batch, positions: PyTree, steps: Array) -> Record:
    """The only check on a host model, and on every function once JAX has been upgraded."""
    sampler, layout = batch.sampler, batch.layout
    models = {"logdensity": sampler.density, "surrogate": sampler.surrogate}
    values = {
        name: jax.vmap(functools.partial(model.value, layout, None))(layout.flatten(positions))
        for name, model in models.items()
        if model is not None
    }
    schedule = jax.vmap(sampler.step_size)(steps) if callable(sampler.step_size) else None
    return values | {"observe": jax.vmap(batch.observe)(positions), "step_size": schedule}


class Keeper:
    """Keeps one job's progress in a folder. Across hosts all read it, and one writes."""

    def __init__(self, job: Job, store: Store) -> None:
        self._job, self._store = job, store
        mesh: Any = job.plan.mesh
        self._shared = mesh is not None and mesh.is_multi_process
        self._writes = not self._shared or jax.process_index() == 0
        self._settings, self._marks = _settings(job), _marks(job)
        self._positions: list[np.ndarray] = []  # of a few particles, as they were last seen
        self._last_call = self._last_save = time.monotonic()
        self._interval = _SHORTEST

    def resume(self) -> Progress:
        saved = self._store.latest()
        progress = from_record(saved.run["progress"], _SCHEMA, {}) if saved else Progress()
        if self._shared:
            multihost_utils.assert_equal(
                np.array([progress.finished, progress.batch.step if progress.batch else -1]),
                f"The hosts see different things in {self._store.path}. Put `checkpoint` on "
                "storage that they share, or copy the first host's folder to the others.",
            )
        if saved is None or not (progress.finished or progress.batch):
            self._save(Progress())  # a folder that cannot be written should fail before the work
            return Progress()
        self._check(saved)
        if self._writes and progress.finished < self._job.num_particles:
            self._store.claim()
        finished, tally, now = progress
        if tally is not None:
            tally = tally._replace(
                observed=self._job.batch.observe.result.unflatten(tally.observed)
            )
        if now is not None:
            position = self._job.batch.layout.structure.unflatten(now.state.position)
            rows = now.keys, now.state._replace(position=position), now.diverged
            rows = jax.tree.map(lambda a: distribute(a, a.dtype, self._job.plan.mesh), rows)
            now = UnderWay(now.size, now.step, *rows)
        return Progress(finished, tally, now)

    def _check(self, saved: Saved) -> None:
        found = [
            f"{name} (was {saved.settings[name]}, now {value})"
            for name, value in self._settings.items()
            if saved.settings[name] != value
        ]
        then = saved.run["marks"]
        found = found or [n for n, mark in self._marks.items() if marks.differ(then[n], mark)]
        self._positions, values = saved.run["positions"], saved.run["values"]
        if not found and (self._job.plan.cost.calls_back or not marks.is_current(then["observe"])):
            found = [n for n, mark in self._evaluate().items() if marks.differ(values[n], mark)]
        if found:
            raise another_run(found)

    def _evaluate(self) -> Record:
        if not self._positions:
            return {}
        job = self._job
        positions = job.batch.layout.structure.unflatten(self._positions)
        steps = np.linspace(0, job.num_steps, 256, endpoint=False, dtype=np.int32)
        with reporting_failures(job.batch.sampler.density):
            values = quick_jit(_values, job.plan.on_cpu)(job.batch, positions, steps)
            return {name: marks.mark(value) for name, value in jax.device_get(values).items()}

    def offer(self, progress: Progress) -> None:
        """Save if that is due. The answer never depends on this.

        The sums are small, and are saved often. A batch is saved only if it would otherwise lose
        most of a minute, supposing that the next call takes as long as the last.
        """
        now, batch, job = time.monotonic(), progress.batch, self._job
        waited, call, self._last_call = now - self._last_save, now - self._last_call, now
        due = waited + call >= _LONGEST or (batch is None and waited >= self._interval)
        due &= batch is None or batch.step > 0  # starts may all be one point, which tells little
        if self._shared:
            due = bool(multihost_utils.broadcast_one_to_all(np.int32(due)))
        if batch is not None and (due or batch.step == job.num_steps):
            leaves = jax.tree.leaves(batch.state.position)
            self._positions = _outermost(
                self._positions, [self._fetch(_first_rows(a)) for a in leaves]
            )
        if due or progress.finished == job.num_particles:
            self._save(progress)

    def _fetch(self, rows: Array) -> np.ndarray:
        whole = self._shared and not rows.is_fully_addressable
        return np.asarray(multihost_utils.process_allgather(rows, tiled=True) if whole else rows)

    def _save(self, progress: Progress) -> None:
        started, (finished, tally, now) = time.monotonic(), progress
        if tally is not None:
            observed = jax.tree.leaves(tally.observed, is_leaf=moments.is_moments)
            tally = jax.device_get(tally._replace(observed=tuple(observed)))
        if now is not None:
            state = now.state._replace(position=tuple(jax.tree.leaves(now.state.position)))
            size, rows = now.size, (now.keys, state, now.diverged)
            now = UnderWay(size, now.step, *jax.tree.map(lambda a: self._fetch(a)[:size], rows))
        run = {
            "progress": to_record(Progress(finished, tally, now), _SCHEMA),
            "marks": self._marks,
            "positions": self._positions,
            "values": self._evaluate(),
        }
        if self._writes:
            self._store.save(Saved(self._settings, run, None))
        self._last_call = self._last_save = time.monotonic()
        if now is None:
            self._interval = max(_SHORTEST, _WORK_PER_SAVE * (self._last_save - started))


@jax.jit
def _first_rows(rows: Array) -> Array:
    return jnp.asarray(rows)[:_CANDIDATES]


def _outermost(kept: list[np.ndarray], new: list[np.ndarray]) -> list[np.ndarray]:
    """The rows of either that lie farthest out in any coordinate, on each side, and a few more."""
    leaves = list(map(np.concatenate, zip(new, kept, strict=True))) if kept else new
    x = np.hstack([leaf.reshape(len(leaf), -1) for leaf in leaves], dtype=np.float64)
    with np.errstate(all="ignore"):
        x = np.where(np.isfinite(x), x, 0)
        scores = (x - x.mean(0)) / (x.std(0) + 1e-300)
    sides = np.argsort(scores.min(1)), np.argsort(-scores.max(1)), np.arange(len(x))
    rows = list(dict.fromkeys(np.column_stack(sides).ravel().tolist()))[:_PROBES]
    return [leaf[rows] for leaf in leaves]
