"""Exact draws stay exact under every kind of move, in a frame that fits badly on purpose."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import digamma

import rcadjax
from rcadjax.density.affine import Affine
from rcadjax.density.bounds import Bounds
from rcadjax.density.oracle import as_density
from rcadjax.posterior.adapt import flows
from rcadjax.posterior.moves import LADDER, covering, crank_nicolson, independent, metropolis, walk
from rcadjax.posterior.moves.adjusted import ExactSampler
from rcadjax.posterior.proposal.maps import Marginals
from rcadjax.posterior.proposal.mixture import Component, Mixture
from rcadjax.posterior.proposal.triangular import FULL, Triangular
from rcadjax.posterior.search import second
from tests.helpers import evolve, quadratic, shaken, z_score

F32 = np.dtype(np.float32)


def logdensity(x):
    """x0 ~ Gamma(3), x1 ~ N(x0, 1) and x2 ~ N(0, 1) cut at 0, a wall that the frame ignores."""
    return 2 * jnp.log(x[0]) - x[0] + quadratic([x[1] - x[0], x[2]]) + jnp.log(x[2] > 0)


def exact_draws(count):
    rng = np.random.default_rng(0)
    rate, (first, second) = rng.gamma(3, size=count), rng.standard_normal((2, count))
    return np.column_stack([rate, rate + first, np.abs(second)]).astype(F32)


def worst_error(x):
    rate, gap, half = np.array([x[:, 0], x[:, 1] - x[:, 0], x[:, 2]])
    statistics = np.array([rate, np.log(rate), gap, gap**2, gap * rate, half, half**2]).T
    return z_score(statistics, [3, digamma(3), 0, 1, 0, (2 / np.pi) ** 0.5, 1]).max()


def kernel(size=0.05, **changes):
    axes = np.array([[0.5, 1, 0], [0, 1.5, 0.1], [0, 0, 0.6]], F32)
    bounds = Bounds((0, -np.inf, -np.inf), (np.inf,) * 3)
    settings = {
        "fd_step": 0.05,
        "frame": Affine(np.array([1, 2.5, 0.7], F32), axes, F32.type(0), bounds),
        "warp": shaken(Triangular.identity(FULL, 3, F32, pull=0.3), size),
        "metropolis": metropolis.Metropolis((LADDER / LADDER.sum()).astype(F32)),
    }
    return ExactSampler.of(as_density(logdensity), **settings | changes)


def mixed():
    """Two overlapping frames of unlike widths and shapes, with odds that are wrong."""
    parts = [
        Component.of(kernel().warp, np.array([-0.7, 0, 0.2]), np.diag([0.6, 1, 1.3]), F32),
        Component.of(kernel(0.08).warp, np.array([0.8, 0.3, 0]), 0.7 * np.tri(3), F32),
    ]
    return kernel(warp=Mixture.of(parts, np.array([0.2, 0.8])))


def walking(**changes):
    """Its steps are lopsided, and the move after them is all but nothing."""
    rng = np.random.default_rng(0)
    field = flows.Field(*np.array([[1, 0.4, 0.2], [0, 0.5, -0.3], [0.3, -0.4, 0]]), source=2)
    tables = rng.exponential(0.4, (64, 3)), np.int32(8), field.over(rng.exponential(0.4, 16))
    odds = (np.arange(len(LADDER)) == len(LADDER) - 1).astype(F32)
    test = metropolis.Metropolis(odds, walk.Walk(*tables))
    return kernel(metropolis=test, **changes)


def covered(sampler):
    """Most of its independent proposals come from a cover that is narrow in places."""
    axes = np.array([np.diag([0.3, 1, 0.5]), 1.5 * np.tri(3)])
    cover = second.as_cover(list(zip([[1, 0, 0.5], [-1, 0.5, 0]], axes, strict=True)))
    cover = jax.tree.map(np.float32, cover.replace(log_odds=np.log([0.5, 0.2])))
    test = dataclasses.replace(sampler.metropolis, cover=cover)
    return dataclasses.replace(sampler, metropolis=test)


GUIDE = rcadjax.rcd_o(logdensity, 1.0, surrogate=lambda x: quadratic((x - 2) / 2)).surrogate
KERNELS = {
    "the moves with no force": kernel,
    "a mixture": mixed,
    "a walk": walking,
    "a mixture and a cover": lambda: covered(mixed()),
    "a wrong surrogate": lambda: kernel(num_kicks=3, surrogate=GUIDE),
}


@pytest.mark.parametrize("name", KERNELS)
@pytest.mark.slow
def test_invariance(name):
    start = exact_draws(50_000)
    end = evolve(KERNELS[name](), start, 20)
    assert not end.diverged.any()
    assert np.corrcoef(start[:, 0], end.position[:, 0])[0, 1] < 0.5
    assert worst_error(np.asarray(end.position)) < 4


@pytest.mark.slow
def test_an_ensemble_goes_on_under_a_sampler_with_another_frame():
    first, start = kernel(), exact_draws(50_000)
    frame = dataclasses.replace(first.frame, centre=first.frame.centre + 1, offset=F32.type(5))
    end, _ = rcadjax.run(kernel(frame=frame), rcadjax.init(0, first, start), 1)
    assert worst_error(np.asarray(end.position)) < 4


@pytest.mark.slow
def test_invariance_fails_if_the_wide_proposals_are_left_out_of_the_test(monkeypatch):
    for move in (independent, crank_nicolson):
        monkeypatch.setattr(move, "log_reference", quadratic)
    sampler = kernel(fd_step=None)  # a program of its own, which no other test reuses
    assert worst_error(np.asarray(evolve(sampler, exact_draws(50_000), 20).position)) > 8


@pytest.mark.slow
def test_invariance_fails_if_the_cover_draws_too_narrowly(monkeypatch):
    monkeypatch.setattr(covering, "student", lambda normals, d: normals[:d] / 2)
    end = evolve(covered(kernel(fd_step=None)), exact_draws(50_000), 20)
    assert worst_error(np.asarray(end.position)) > 8


def no_jacobian(flow, w, sign, moved=walk.Flows.moved):
    return moved(flow, w, sign)[0], 0 * sign


def forwards_only(flow, w, sign, moved=walk.Flows.moved):
    return moved(flow, w, abs(sign))


def driver_moves_too(flow, w, step):
    return step[:, None] * jnp.exp(flow.rates[:, None] * w[flow.drivers][None] - w[:1])


@pytest.mark.parametrize(
    ("method", "faulty"),
    [("moved", no_jacobian), ("moved", forwards_only), ("scaled", driver_moves_too)],
)
@pytest.mark.slow
def test_invariance_fails_for_a_walk_with_a_fault(method, faulty, monkeypatch):
    monkeypatch.setattr(walk.Flows, method, faulty)
    jax.clear_caches()
    end = evolve(walking(fd_step=None), exact_draws(50_000), 20)
    assert worst_error(np.asarray(end.position)) > 8


def test_a_proposal_that_the_frame_cannot_map_back_is_rejected():
    zeros = np.zeros(3, F32)
    warp = Marginals(np.zeros((2, 3), F32), zeros - 4, zeros, zeros)
    z, zero = jnp.array([[0.1, 0, 0], [3, 0, 0]]), jnp.zeros(())

    def chance(z):
        return metropolis.finish(warp, z, zero, zero, zero).acceptance(zero - 100, zero)

    np.testing.assert_array_equal(jax.jit(jax.vmap(chance))(z), [1, 0])
