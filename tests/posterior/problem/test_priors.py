"""`prior=`, against closed forms."""

import functools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats
from scipy.special import betaln, gammaln

import rcadjax
from rcadjax.posterior.problem import families
from rcadjax.posterior.problem.space import read_space
from tests.helpers import evolve, quadratic, z_score

PRIORS = {
    "scipy": {
        "chance": stats.beta(2, 3),
        "rate": stats.gamma(3, scale=0.5),
        "mean": stats.norm(1, 2),
    },
    "numpyro": {"chance": dist.Beta(2, 3), "rate": dist.Gamma(3, 2), "mean": dist.Normal(1, 2)},
}
TOSSES, SEEN = 20, (7.0, 11.0, 2.5)


def likelihood(p, seen=SEEN, xp=jnp):
    """Heads in 20 tosses, a count in 4 hours, and one reading with an error of 0.5."""
    heads, count, reading = seen
    coins = heads * xp.log(p["chance"]) + (TOSSES - heads) * xp.log1p(-p["chance"])
    return coins + count * xp.log(p["rate"]) - 4 * p["rate"] - 2 * (reading - p["mean"]) ** 2


def on_host():
    return rcadjax.host(functools.partial(likelihood, xp=np), vectorized=True)


def assert_conjugate(positions, log_evidence, error):
    exact = stats.beta(9, 16), stats.gamma(14, scale=1 / 6), stats.norm(10.25 / 4.25, 4.25**-0.5)
    for name, truth in zip(PRIORS["scipy"], exact, strict=True):
        assert stats.kstest(positions[name], truth.cdf).pvalue > 1e-4
    expected = betaln(9, 16) - betaln(2, 3) + gammaln(14) - gammaln(3) + np.log(2**3 / 6**14)
    expected += stats.norm(1, 4.25**0.5).logpdf(2.5) + np.log(np.pi / 2) / 2
    assert abs(log_evidence - expected) < 4 * error


@pytest.mark.parametrize("host", [False, True])
@pytest.mark.parametrize("library", PRIORS)
def test_conjugate_posteriors_and_their_marginal_likelihood(library, host):
    result = rcadjax.sample(0, on_host() if host else likelihood, prior=PRIORS[library])
    assert result.converged
    assert_conjugate(result.positions, result.log_evidence, result.log_evidence_error)
    total = likelihood(result.positions, xp=np)
    total += sum(own.logpdf(result.positions[name]) for name, own in PRIORS["scipy"].items())
    np.testing.assert_allclose(result.logdensity[:, -1], total, rtol=1e-4)
    assert result.best["chance"] == pytest.approx(8 / 23, abs=0.005)


@pytest.mark.slow
@pytest.mark.parametrize("host", [False, True])
def test_the_prior_stays_with_a_pickled_sampler_and_a_checkpoint(host, tmp_path):
    model, prior = on_host() if host else likelihood, PRIORS["scipy"]
    result = pickle.loads(pickle.dumps(rcadjax.sample(0, model, prior=prior, checkpoint=tmp_path)))
    moved = evolve(result.sampler, result.positions, 10).position
    assert z_score(moved["rate"], 14 / 6) < 4
    with pytest.raises(ValueError, match="another run"):
        other = prior | {"mean": stats.norm(1, 1)}
        rcadjax.sample(0, model, prior=other, checkpoint=tmp_path)


@pytest.mark.study
@pytest.mark.parametrize(("library", "host"), [("scipy", False), ("numpyro", True)])
def test_fit(library, host):
    found = rcadjax.fit(0, on_host() if host else likelihood, prior=PRIORS[library])
    assert found.converged
    assert_conjugate(found.positions, found.log_evidence, 0.02)


@pytest.mark.study
def test_fit_over_traced_priors():
    def one(centre):
        return rcadjax.fit(0, quadratic, prior=dist.Normal(centre, 1.0), num_rounds=4)

    found = jax.jit(jax.vmap(one))(centres := jnp.array([-4.0, 6.0]))
    assert found.converged.all()
    assert z_score(found.positions.T, centres / 2).max() < 4


@pytest.mark.study
@pytest.mark.parametrize("host", [False, True])
@pytest.mark.parametrize("library", PRIORS)
def test_simulation_based_calibration(library, host):
    rng, model, ranks = np.random.default_rng(0), on_host() if host else likelihood, []
    for seed in range(60):
        truth = {name: own.rvs(random_state=rng) for name, own in PRIORS["scipy"].items()}
        seen = rng.binomial(TOSSES, truth["chance"]), rng.poisson(4 * truth["rate"])
        seen = np.array([*seen, rng.normal(truth["mean"], 0.5)])
        result = rcadjax.sample(seed, model, num_particles=256, prior=PRIORS[library], args=(seen,))
        assert result.converged
        ranks.append([np.mean(result.positions[name] < value) for name, value in truth.items()])
    assert stats.kstest(np.ravel(ranks), "uniform").pvalue > 1e-3
    assert stats.kstest(np.ravel(ranks) ** 2, "uniform").pvalue < 1e-3, "the control must fail"


SHAPES = {"beta": (2, 3), "loguniform": (0.1, 7), "reciprocal": (0.1, 7), "truncnorm": (-1, 2)}


@pytest.mark.parametrize("name", [*families._KERNELS, *families._SAME])
def test_each_family_on_the_device_is_scipys(name):
    family = getattr(stats, name)
    frozen = family(*SHAPES.get(name, (0.7,) * family.numargs), loc=[0.5, -1], scale=3)
    for x in frozen.ppf([[0.1], [0.7], [0.95]]):
        found = families.log_density(frozen, name, jnp.asarray(x))
        assert found == pytest.approx(frozen.logpdf(x).sum(), abs=2e-4)


def test_a_multivariate_normal_on_the_device_is_scipys():
    frozen, x = (
        stats.multivariate_normal([1, 2], [[2, 0.5], [0.5, 1]]),
        np.array([[0, 1], [3, 1.0]]),
    )
    found = families.log_density(frozen, "", jnp.asarray(x))
    assert found == pytest.approx(frozen.logpdf(x).sum(), rel=1e-5)


@pytest.mark.parametrize(
    ("start", "bounds", "prior", "shapes", "lower", "upper"),
    [
        (None, None, stats.expon(), [()], [0], [np.inf]),
        (None, None, [stats.uniform(1, 2), dist.HalfNormal()], [(2,)], [1, 0], [3, np.inf]),
        (None, [(0, 1), (2, 3), (4, 5)], None, [(3,)], [0, 2, 4], [1, 3, 5]),
        (None, ([0, 2], 5), None, [(2,)], [0, 2], [5, 5]),
        (
            None,
            {"b": (1, 2)},
            {"a": stats.norm([0, 0])},
            [(2,), ()],
            [-np.inf] * 2 + [1],
            [np.inf] * 2 + [2],
        ),
        (None, (None, 3), dist.Exponential(np.ones(2)).to_event(1), [(2,)], [0, 0], [3, 3]),
        (
            {"a": [1.0, 2], "b": -1},
            None,
            {"a": stats.expon()},
            [(2,), ()],
            [0, 0, -np.inf],
            [np.inf] * 3,
        ),
    ],
)
def test_shapes_and_bounds_follow_from_the_prior(start, bounds, prior, shapes, lower, upper):
    space = read_space(start, bounds, prior)
    assert list(space.layout.shapes) == shapes
    assert (list(space.bounds.lower), list(space.bounds.upper)) == (lower, upper)


def test_with_no_start_an_invalid_middle_is_no_obstacle():
    model = rcadjax.host(lambda x: np.where(x > 0.7, 0.0, -np.inf), vectorized=True)
    result = rcadjax.sample(0, model, bounds=(0, 1))
    assert result.converged
    assert stats.kstest(result.positions, stats.uniform(0.7, 0.3).cdf).pvalue > 1e-4


@pytest.mark.parametrize("driver", [rcadjax.sample, rcadjax.fit])
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"prior": {"a": stats.poisson(3)}}, "for a is discrete"),
        ({"prior": {"a": dist.Poisson(3.0)}}, "for a is discrete"),
        ({"prior": {"c": stats.norm()}}, "names 'c', which is not"),
        ({"prior": {"a": stats.expon()}, "bounds": {"a": (-2, 2)}}, "for a are .-2, 2., outside"),
        ({"prior": {"a": stats.expon()}, "bounds": {"a": (None, 0)}}, "for a are .*outside"),
        ({"prior": {"a": stats.norm}}, "for a must be a frozen"),
        ({"prior": {"a": (0, 1)}}, "for a lists 2"),
        ({"prior": {"a": 1.0}}, "for a must be a distribution"),
        ({"prior": {"a": stats.norm(0, -1)}}, "for a has invalid parameters"),
        ({"prior": {"b": stats.norm([0, 1, 2])}}, "for b has the shape .3,."),
        ({"prior": {"b": dist.Dirichlet(np.ones(2))}}, "for b has a `support`"),
        ({"prior": {"a": stats.skewnorm(2)}}, "for a is SciPy's skewnorm.*rcadjax.host"),
        ({"prior": {"a": stats.expon(2)}}, "a = 1, which is not strictly inside"),
        ({"initial_position": None}, "`initial_position` may be left out only"),
        ({"initial_position": None, "bounds": {"a": (0, None)}}, "a has neither"),
    ],
)
def test_bad_input_is_named(driver, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        driver(0, quadratic, **{"initial_position": {"a": 1.0, "b": np.ones(2)}} | options)
