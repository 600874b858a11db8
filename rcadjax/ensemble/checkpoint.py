"""Checkpoints of `estimate`: what they hold, whose they are, and when they are saved."""

import dataclasses
import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import multihost_utils

from rcadjax.base import Array, PyTree
from rcadjax.density.device import DeviceDensity
from rcadjax.density.host.audits import is_valid
from rcadjax.density.oracle import reporting_failures
from rcadjax.density.tracing import Traced
from rcadjax.ensemble import moments
from rcadjax.ensemble.batches import Batch, Tally
from rcadjax.ensemble.devices import distribute
from rcadjax.ensemble.job import Job, Progress, UnderWay
from rcadjax.ensemble.plan import quick_jit
from rcadjax.kernels import coordinates, dynamics, noise
from rcadjax.kernels.estimators import full, rcad, rcd, spsa, svrg
from rcadjax.kernels.state import Health, State
from rcadjax.storage import recognition
from rcadjax.storage.checkpoint import RELEASE, Saved, Store, another_run
from rcadjax.storage.records import Kind, Record, from_record, to_record
from rcadjax.storage.structure import describe_layout

_SCHEMA = {
    "progress": Kind(Progress, "finished tally batch"),
    "tally": Kind(Tally, "observed diverged"),
    "moments": Kind(moments.Moments, "count total deviations"),
    "sum": Kind(moments.Sum, "high low"),
    "batch": Kind(UnderWay, "size step keys state diverged trace"),
    "state": Kind(State, "position velocity memory level step whitened health"),
    "health": Kind(Health, "residual gain fault"),
    # The parts of a sampler, which are only compared.
    "rcad": Kind(rcad.Rcad, "selection"),
    "rcd": Kind(rcd.Rcd, "selection"),
    "svrg": Kind(svrg.Svrg, "epoch"),
    "spsa": Kind(spsa.Spsa, ""),
    "lmc": Kind(full.Full, ""),
    "uniform": Kind(coordinates.Uniform, "count"),
    "cyclic": Kind(coordinates.Cyclic, "count"),
    "weighted": Kind(coordinates.Weighted, ""),
    "overdamped": Kind(dynamics.Overdamped, ""),
    "exact": Kind(dynamics.Underdamped, ""),
    "splitting": Kind(dynamics.Splitting, ""),
    "gaussian": Kind(noise.Gaussian, ""),
    "binary": Kind(noise.Binary, ""),
}
# The user's functions are evaluated again at so many particles, the outermost of so many a batch.
_PROBES, _CANDIDATES = 32, 1024
_SHORTEST, _LONGEST = 2.0, 45.0  # seconds between saves
_WORK_PER_SAVE = 400
_UNLESS_STORED = {"every": None, "scale or bounds": False}


def _settings(job: Job) -> Record:
    sampler, layout = job.batch.sampler, job.batch.layout
    factors = {name: getattr(sampler, name) for name in ("estimator", "dynamics", "noise")}
    common = {
        "function": "estimate",
        "rng_key": np.asarray(job.batch.root).tolist(),
        "num_particles": job.num_particles,
        "num_steps": job.num_steps,
        "structure": describe_layout(layout),
        "shapes": [list(shape) for shape in layout.shapes],
        "dtype": layout.dtype.name,
        "host model": not isinstance(getattr(sampler.density, "function", None), Traced),
        "tuned": sampler.is_tuned,
        "every": job.every,
        "scale or bounds": sampler.units is not None,
    }
    if common["tuned"]:
        return common
    return common | {
        **{name: to_record(factor, _SCHEMA) for name, factor in factors.items()},
        "one_sided": sampler.one_sided,
        "schedule": isinstance(sampler.step_size, Traced),
        "surrogate": sampler.surrogate is not None,
    }


def _marks(job: Job) -> Record:
    """A sampler's tuning is working state, which only one release can compare."""
    sampler, mark = job.batch.sampler, recognition.mark
    common = {
        "logdensity": mark(getattr(sampler.density, "function", None)),
        "draw_initial": mark(job.batch.draw_initial),
        "the first start": mark(job.example),
        "observe": mark(job.batch.observe),
    }
    if sampler.frame is not None:
        bounds = [np.array(side, float) for side in vars(sampler.frame.bounds).values()]
        if sampler.is_tuned:
            bare = dataclasses.replace(sampler, density=None, surrogate=None)  # type: ignore[arg-type]
            tuning = bare, bounds, getattr(sampler.surrogate, "precision", None)
            return common | {"tuning": mark(tuning) | {"tracer": RELEASE}}
        sides = sampler.frame.bounds.lower, sampler.frame.bounds.upper, sampler.frame.bounds.held
        common["scale"] = mark(sampler.frame.axes)
        common["bounds"] = mark([np.array(side, float) for side in sides])
    return common | {
        "surrogate": mark(getattr(sampler.surrogate, "function", None)),
        "step_size": mark(sampler.step_size),
        "fd_step": mark(sampler.fd_step),
        "gamma or friction": mark(sampler.dynamics),
        "coordinates": mark(sampler.estimator),
    }


def _logdensity(batch: Batch, x: Array) -> Array:
    return jax.vmap(lambda row: batch.sampler.density.value(batch.layout, None, row))(x)


def _values(batch: Batch, positions: PyTree, steps: Array) -> Record:
    """Of the other functions, for when JAX has been upgraded and their traces cannot tell."""
    sampler, layout, values = batch.sampler, batch.layout, {}
    if isinstance(surrogate := sampler.surrogate, DeviceDensity) and not sampler.is_tuned:
        values["surrogate"] = jax.vmap(surrogate)(layout.unflatten(layout.flatten(positions)))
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
        progress = from_record(saved.lasting["progress"], _SCHEMA) if saved else Progress()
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
        if "tuning" in self._marks and saved.lasting["marks"]["tuning"]["tracer"] != RELEASE:
            now = None  # its coordinates are another sampler's
        observed = self._job.batch.observe.result.unflatten
        if tally is not None:
            tally = tally._replace(observed=observed(tally.observed))
        if now is not None:
            position = self._job.batch.layout.structure.unflatten(now.state.position)
            rows = now.keys, now.state._replace(position=position), now.diverged
            rows = jax.tree.map(lambda a: distribute(a, a.dtype, self._job.plan.mesh), rows)
            keys, state, diverged = rows
            trace = now.trace and observed(now.trace)
            now = UnderWay(now.size, now.step, keys, state, diverged, trace)
        return Progress(finished, tally, now)

    def _check(self, saved: Saved) -> None:
        stored, differ = saved.lasting, recognition.differ
        settings = _UNLESS_STORED | saved.settings
        found = [
            f"{name} (was {settings[name]}, now {value})"
            for name, value in self._settings.items()
            if settings.get(name, value) != value
        ]
        then, self._positions = stored["marks"], stored["positions"]
        found = found or [name for name, mark in self._marks.items() if differ(then[name], mark)]
        if not found and self._positions:
            values, x = stored["logdensity"], self._flat()
            rounding = 64 * np.finfo(x.dtype).eps * (1 + np.where(is_valid(values), abs(values), 0))
            change = recognition.changed(self._logdensity, x, values, rounding, 0, 0)
            found = [change] * bool(change)
            if self._job.plan.cost.may_raise or not recognition.is_current(then["observe"]):
                found += [
                    n for n, mark in self._others().items() if differ(stored["values"][n], mark)
                ]
        if found:
            raise another_run(found)

    def _flat(self) -> np.ndarray:
        layout = self._job.batch.layout
        return layout.flatten(layout.structure.unflatten(self._positions), np)

    def _call(self, function: Any, *arguments: Any) -> Any:
        with reporting_failures(self._job.batch.sampler.density):
            compiled = quick_jit(function, self._job.plan.on_cpu)
            return jax.device_get(compiled(self._job.batch, *arguments))

    def _logdensity(self, x: np.ndarray) -> np.ndarray:
        return self._call(_logdensity, x).astype(np.float64)

    def _others(self) -> Record:
        positions = self._job.batch.layout.structure.unflatten(self._positions)
        steps = np.linspace(0, self._job.num_steps, 256, endpoint=False, dtype=np.int32)
        values = self._call(_values, positions, steps)
        return {name: recognition.mark(value) for name, value in values.items()}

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
            tally = jax.device_get(tally._replace(observed=_in_order(tally.observed)))
        if now is not None:
            state = now.state._replace(position=tuple(jax.tree.leaves(now.state.position)))
            size, rows = now.size, (now.keys, state, now.diverged)
            keys, state, diverged = jax.tree.map(lambda a: self._fetch(a)[:size], rows)
            now = UnderWay(size, now.step, keys, state, diverged, _in_order(now.trace) or None)
        lasting = {
            "progress": to_record(Progress(finished, tally, now), _SCHEMA),
            "marks": self._marks,
            "positions": self._positions,
            "logdensity": self._logdensity(self._flat()) if self._positions else None,
            "values": self._others() if self._positions else {},
        }
        if self._writes:
            self._store.save(Saved(self._settings, lasting))
        self._last_call = self._last_save = time.monotonic()
        if now is None:
            self._interval = max(_SHORTEST, _WORK_PER_SAVE * (self._last_save - started))


def _in_order(observed: PyTree) -> tuple[moments.Moments, ...]:
    return tuple(jax.tree.leaves(observed, is_leaf=moments.is_moments))


@jax.jit
def _first_rows(rows: Array) -> Array:
    return jnp.asarray(rows)[:_CANDIDATES]


def _outermost(kept: list[np.ndarray], new: list[np.ndarray]) -> list[np.ndarray]:
    """The rows of either that lie farthest out, and a few more."""
    leaves = list(map(np.concatenate, zip(new, kept, strict=True))) if kept else new
    x = np.hstack([leaf.reshape(len(leaf), -1) for leaf in leaves])
    rows = recognition.outermost(x, _PROBES)
    return [leaf[rows] for leaf in leaves]
