"""Every ordering of exchangeable parts gets its share."""

import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import logsumexp
from scipy import stats

import rcadjax
from rcadjax.density.bounds import Bounds
from rcadjax.posterior.search import symmetry
from tests.helpers import evolve, normals, z_score

CENTRES, SDS = np.array([-3, 0, 4.0]), np.array([0.6, 1, 0.8])
DATA = np.random.default_rng(0).normal(*(np.repeat(row, [60, 80, 60]) for row in (CENTRES, SDS)))


# Six times that of one ordering, from 200,000 draws of a Student-t at its mode; within 0.003.
LOG_EVIDENCE = -258.836 + math.log(6)


def three_gaussians(p):
    means, log_sds, logits = p["means"], p["log_sds"], p["logits"]
    each = (
        logits - logsumexp(logits) - log_sds - ((DATA[:, None] - means) / jnp.exp(log_sds)) ** 2 / 2
    )
    return logsumexp(each, 1).sum() - (means @ means / 25 + log_sds @ log_sds + logits @ logits) / 2


def orderings(x):
    return np.unique(np.argsort(x, axis=1), axis=0, return_counts=True)[1]


def assert_even(x):
    counts = orderings(x)
    assert len(counts) == math.factorial(x.shape[1])
    assert stats.chisquare(counts).pvalue > 1e-4


@pytest.mark.parametrize(
    "seed", [pytest.param(i, marks=pytest.mark.study if i else pytest.mark.slow) for i in range(36)]
)
def test_a_mixture_of_three_gaussians(seed):
    start = dict.fromkeys(["means", "log_sds", "logits"], np.zeros(3))
    result = rcadjax.sample(seed, three_gaussians, start)
    assert result.converged
    assert_even(result.positions["means"])
    np.testing.assert_allclose(np.sort(result.positions["means"]).mean(0), CENTRES, atol=0.3)
    assert abs(result.log_evidence - LOG_EVIDENCE) < 4 * result.log_evidence_error


def pairs(x, count):
    """Parts (a, b), one at each (2k, -k) in any order, and an offset that belongs to none."""
    xp = np if isinstance(x, np.ndarray) else jnp
    a, b = x[..., 1::2], x[..., 2::2]
    misfit = (xp.sort(a, -1) - 2 * np.arange(count)) ** 2 + (b + a / 2) ** 2
    return -misfit.sum(-1) / 0.08 - (x[..., 0] - 7) ** 2 / 2


def log_evidence(count):
    return math.lgamma(count + 1) + count * math.log(0.08 * math.pi) + math.log(2 * math.pi) / 2


@pytest.mark.parametrize(("count", "bounds"), [(2, (-30, 30)), (6, None)])
def test_every_ordering_is_drawn_and_counted(count, bounds):
    model = rcadjax.host(lambda x: (pairs(x, count), x[:, 1]), vectorized=True)
    start = np.linspace(0, 3, 1 + 2 * count)
    result = rcadjax.sample(0, model, start, num_draws=12, bounds=bounds, has_aux=True)
    x = result.draws.reshape(-1, 1 + 2 * count)
    assert result.converged
    assert result.num_warmup_evaluations < 40_000
    assert_even(x[:, 1::2])
    assert z_score((x[:, 1::2] + 2 * x[:, 2::2]).ravel() ** 2, 0.16) < 4  # each part stays whole
    np.testing.assert_array_equal(result.aux, result.draws[..., 1])
    assert abs(result.log_evidence - log_evidence(count)) < 4 * result.log_evidence_error
    assert ("2 modes" in str(result.summary())) == (count == 2)


def test_seventy_parts():
    model = rcadjax.host(lambda x: pairs(x, 70), vectorized=True)
    result = rcadjax.sample(0, model, np.linspace(0, 3, 141), 256)
    assert result.converged
    assert stats.kstest(result.positions[:, 1], stats.uniform(-1, 140).cdf).pvalue > 1e-4
    assert abs(result.log_evidence - log_evidence(70)) < 4 * result.log_evidence_error


# Two parts all but share the first role, and two the second, so either order cuts the mode.
CROWDED = np.array([[0, 0], [0.3, 3], [3, 3.3]])
IMAGES = np.array([CROWDED[list(order)].T.ravel() for order in itertools.permutations(range(3))])
CROWDED_EVIDENCE = math.log(6) + 3 * math.log(0.08 * math.pi)


def crowded(x):
    return logsumexp(-((x - IMAGES) ** 2).sum(1) / 0.08)


@pytest.mark.slow
def test_the_piece_of_a_mode_that_the_order_cuts_off_is_kept():
    result = rcadjax.sample(0, crowded, np.arange(6) / 3, evaluation_time=1e-3)
    assert result.converged
    misfits = np.asarray(result.positions)[:, None] - IMAGES
    own = misfits[np.arange(len(misfits)), (misfits**2).sum(2).argmin(1)]
    assert z_score(own**2, 0.04).max() < 4
    assert abs(result.log_evidence - CROWDED_EVIDENCE) < 4 * result.log_evidence_error


@pytest.mark.study
def test_fit_never_passes_without_that_piece():
    keys = jax.random.split(jax.random.key(0), 48)
    found = jax.lax.map(lambda key: rcadjax.fit(key, crowded, np.arange(6) / 3, 1000), keys)
    assert not (found.converged & ~(abs(found.log_evidence - CROWDED_EVIDENCE) < 0.08)).any()


def test_the_order_is_chosen_again_at_a_heavier_peak():
    """At the start the first role parts them. At the mode only the second does."""

    def logdensity(x):
        peaks = np.array([[-2, 2, 0, 0], [2, -2, 0, 0], [0, 0, -2, 2], [0, 0, 2, -2]])
        return np.logaddexp.reduce([0, 0, 15, 15] - ((x[:, None] - peaks) ** 2).sum(2) / 0.08, 1)

    result = rcadjax.sample(0, rcadjax.host(logdensity, True), np.array([-2, 2, 0, 0.0]))
    assert result.converged
    assert "X[3] is in one of" in result.message


@pytest.mark.slow
def test_the_tuned_sampler_and_a_checkpoint_keep_every_ordering(tmp_path):
    arguments = 0, lambda x: pairs(x, 3), np.linspace(0, 3, 7)
    result = rcadjax.sample(*arguments, checkpoint=tmp_path)
    x = np.asarray(evolve(result.sampler, np.tile(result.best, (2000, 1)), 20).position)
    assert_even(x[:, 1::2])
    assert z_score((np.sort(x[:, 1::2]) - [0, 2, 4]) ** 2, 0.04).max() < 4
    longer = rcadjax.sample(*arguments, num_draws=2, checkpoint=tmp_path)
    np.testing.assert_array_equal(longer.draws, rcadjax.sample(*arguments, num_draws=2).draws)


@pytest.mark.study
def test_fit_draws_every_ordering():
    found = rcadjax.fit(0, lambda x: pairs(x, 3), np.linspace(0, 3, 7), 1000)
    assert found.converged
    assert_even(np.asarray(found.positions[:, 1::2]))
    assert found.log_evidence == pytest.approx(log_evidence(3), abs=0.1)


def labels_of(logdensity, peak, sd=0.2):
    d, calls = len(peak), []
    x = np.vstack([peak, peak + sd * normals(symmetry.NUM_DRAWS, d)])
    bounds = Bounds((-np.inf,) * d, (np.inf,) * d)
    labels = symmetry.find(lambda x: calls.append(len(x)) or logdensity(x), bounds, x, 0.0)
    assert sum(calls) == symmetry.cost(d)
    return labels


def test_forty_parts_take_a_few_hundred_evaluations():
    peak = np.r_[7, np.outer(np.arange(40), [2, -1]).ravel()]
    labels = labels_of(lambda x: pairs(x, 40), peak)
    np.testing.assert_array_equal(labels.ranks, np.r_[0, np.arange(40).repeat(2)])
    assert symmetry.cost(len(peak)) < 300


@pytest.mark.parametrize(
    ("logdensity", "peak"),
    [
        (lambda x: -(x**2).sum(1) / 0.08, np.zeros(5)),  # one mode, which is its own image
        (lambda x: pairs(x, 2) - 0.1 * x[:, 1] ** 2, np.array([7, 0, 0, 2, -1.0])),
        (
            lambda x: pairs(x, 2) + np.maximum(x[:, 1] - x[:, 3] - 1.9, 0),
            np.array([7, 0, 0, 2, -1.0]),
        ),
    ],
)
def test_nothing_is_sorted_without_need_or_right(logdensity, peak):
    assert not labels_of(logdensity, peak).ranks.any()


def test_one_ordering_of_each_point_is_sorted():
    labels = labels_of(lambda x: pairs(x, 3), np.array([7, 0, 0, 2, -1, 4, -2.0]))
    x = normals(50, 7)
    images = [
        labels.arranged(x, np.tile(np.r_[0, np.repeat(order, 2)], (50, 1)))
        for order in itertools.permutations(range(3))
    ]
    assert (np.sum([labels.is_sorted(image) for image in images], 0) == 1).all()
    assert all(labels.is_sorted(labels.arranged(image, image)).all() for image in images)
