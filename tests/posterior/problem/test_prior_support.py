"""A prior is held to its own draws and values, and is normalised over what the bounds leave."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro.distributions import constraints
from scipy import special, stats

import rcadjax
from rcadjax.posterior.problem.space import read_space
from tests.helpers import assert_moments, quadratic

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def assert_evidence(result, expected):
    assert abs(result.log_evidence - expected) < 4 * result.log_evidence_error < 0.1


@pytest.mark.parametrize("on_host", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_von_mises_is_one_period_of_an_angle(on_host):
    model = rcadjax.host(lambda x: 3 * np.cos(x), True) if on_host else lambda x: 3 * jnp.cos(x)
    result = rcadjax.sample(0, model, prior=stats.vonmises(2))
    assert_moments(result, 0, stats.vonmises_line(5).std())
    assert abs(result.draws).max() <= np.pi
    assert_evidence(result, np.log(special.i0(5) / special.i0(2)))


def test_the_period_goes_where_the_bounds_put_it():
    space = read_space(None, (0, 2 * np.pi), stats.vonmises(2))
    assert space.bounds.periodic == (0,) and space.log_prior_mass == 0
    half = read_space(None, (0, np.pi), stats.vonmises(2))
    assert not half.bounds.periodic and half.log_prior_mass == pytest.approx(np.log(0.5))
    with pytest.raises(ValueError, match="outside the support"):
        read_space(None, (0, 7), stats.vonmises(2))


def stretched_uniform():
    """As NumPyro 0.21 has it: flat along the whole line."""
    base = dist.Uniform(0.0, 1.0, validate_args=False)
    affine = dist.transforms.AffineTransform(2.0, 3.0)
    return dist.TransformedDistribution(base, affine, validate_args=False)


def two_uniforms():
    parts = [dist.Uniform(0.0, 1.0), dist.Uniform(0.0, 10.0)]
    return dist.MixtureGeneral(dist.Categorical(jnp.array([0.5, 0.5])), parts)


@pytest.mark.parametrize("driver", [rcadjax.sample, rcadjax.fit])
@pytest.mark.parametrize(
    ("make", "message"),
    [
        (two_uniforms, "draws values outside the `support`"),
        (stretched_uniform, "support is wrong.*`bounds`"),
        (lambda: stats.multivariate_normal([0, 0], np.ones((2, 2)), True), "singular covariance"),
        (lambda: dist.TruncatedNormal(0.0, 1.0, low=20.0), "not finite.*Far out in a tail"),
        (
            lambda: dist.ImproperUniform(constraints.positive, (), ()),
            "improper.*`initial_position`",
        ),
        (lambda: stats.Binomial(n=3, p=0.5), "is discrete"),
        (lambda: stats.exp(stats.Normal()), "is SciPy's .*rcadjax.host"),
    ],
)
def test_what_cannot_be_trusted_is_named(driver, make, message):
    with pytest.raises((TypeError, ValueError), match=f"`prior` for a .*{message}"):
        driver(0, quadratic, prior={"a": make()})


def test_the_true_limits_mend_a_wrong_support():
    result = rcadjax.sample(0, lambda x: 0 * x, bounds=(2, 5), prior=stretched_uniform())
    assert_moments(result, 3.5, 3 / 12**0.5)
    assert_evidence(result, 0)


def test_a_traced_prior_that_cannot_be_trusted_says_so_in_its_mass():
    def log_mass(scale):
        affine = dist.transforms.AffineTransform(2.0, scale)
        base = dist.Uniform(0.0, 1.0, validate_args=False)
        wrong = dist.TransformedDistribution(base, affine, validate_args=False)
        priors = wrong, dist.Normal(0.0, scale)
        return [read_space(3.0, (0, None), prior).log_prior_mass for prior in priors]

    np.testing.assert_allclose(jax.jit(log_mass)(3.0), [np.inf, np.log(0.5)], atol=1e-3)


Y = np.array([1.2, -0.4, 0.3, 2.1, -1, 0.6, 0.1, 1.5])
SQUARES = float(Y @ Y)
VAGUE = {
    "gamma": (
        stats.gamma(0.001, scale=1000),
        lambda t: 4 * jnp.log(t) - t * SQUARES / 2,
        stats.gamma(4.001, scale=1 / (0.001 + SQUARES / 2)),
    ),
    "invgamma": (
        stats.invgamma(0.001, scale=0.001),
        lambda v: -4 * jnp.log(v) - SQUARES / 2 / v,
        stats.invgamma(4.001, scale=0.001 + SQUARES / 2),
    ),
    "beta": (
        stats.beta(1, 0.03),
        lambda q: 7 * jnp.log(q) + 5 * jnp.log1p(-q),
        stats.beta(8, 5.03),
    ),
}


@pytest.mark.parametrize("start", [None, pytest.param(0.5, marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", VAGUE)
def test_a_vague_prior_in_float32(name, start):
    prior, likelihood, exact = VAGUE[name]
    result = rcadjax.sample(0, likelihood, start, prior=prior)
    assert result.converged and stats.kstest(result.positions, exact.cdf).pvalue > 1e-4
    assert_evidence(result, likelihood(0.5) + prior.logpdf(0.5) - exact.logpdf(0.5))


@pytest.mark.parametrize("on_host", [False, True])
def test_scipys_new_classes(on_host):
    def likelihood(p):
        return -0.5 * (p["a"] - 2) ** 2

    prior = {"a": stats.Normal(mu=0, sigma=1), "b": stats.Uniform(a=1, b=3)}
    result = rcadjax.sample(
        0, rcadjax.host(likelihood, True) if on_host else likelihood, prior=prior
    )
    assert_moments(result, [1, 2], [0.5**0.5, 3**-0.5])
    assert_evidence(result, -1 - np.log(2) / 2)


def test_an_improper_prior_needs_a_start_and_gives_no_evidence():
    prior = dist.ImproperUniform(constraints.positive, (), ())
    result = rcadjax.sample(0, lambda x: 2 * jnp.log(x) - x, 1.0, prior=prior)
    assert_moments(result, 3, 3**0.5)
    assert np.isnan(result.log_evidence) and "improper" in result.message


@pytest.mark.parametrize(
    "driver", [rcadjax.sample, pytest.param(rcadjax.fit, marks=pytest.mark.slow)]
)
def test_the_evidence_under_a_prior_that_bounds_cut(driver):
    found = driver(0, quadratic, bounds=(0, None), prior=stats.norm())
    assert found.log_evidence == pytest.approx(-np.log(2) / 2, abs=0.04)


COVARIANCE = np.array([[1, 0.5], [0.5, 1]])


@pytest.mark.parametrize(
    ("prior", "bounds", "mass"),
    [
        (stats.norm([0, 1]), (0, None), 0.5 * stats.norm.cdf(1)),
        (stats.Normal(mu=0, sigma=1), (9, 10), stats.norm.sf(9) - stats.norm.sf(10)),
        (stats.multivariate_normal([0, 0], COVARIANCE), (0, None), 1 / 3),
        (dist.Normal(np.zeros(3), 1).to_event(1), (0, None), 1 / 8),
        (dist.Normal(0, 100), (0, 1), stats.norm.cdf(0.01) - 0.5),
        (dist.Normal(0, 1), (5, None), stats.norm.sf(5)),
        (dist.HalfCauchy(2.0), (None, 2), 0.5),
        (dist.Gamma(0.001, 0.001), (None, 10), stats.gamma(0.001, scale=1000).cdf(10)),
        (dist.MultivariateNormal(np.zeros(2), COVARIANCE), (0, None), 1 / 3),
        # A parameter that is held fixed has a prior of one point.
        (stats.norm([0, 0]), ([1, None], [1, None]), stats.norm.pdf(1)),
        (dist.Normal(np.zeros(2)), ([1, None], [1, None]), stats.norm.pdf(1)),
    ],
)
def test_the_mass_inside_the_bounds(prior, bounds, mass):
    assert read_space(None, bounds, prior).log_prior_mass == pytest.approx(np.log(mass), abs=0.01)


def test_a_prior_with_a_gap_that_its_values_ignore():
    parts = [dist.Uniform(low, low + 1, validate_args=False) for low in (0.0, 5.0)]
    weights, support = dist.Categorical(jnp.array([0.5, 0.5])), dist.constraints.interval(0, 6)
    prior = dist.MixtureGeneral(weights, parts, support=support, validate_args=False)
    try:
        result = rcadjax.sample(0, lambda x: quadratic(x - 3), prior=prior)
    except ValueError as error:
        assert "`prior`" in str(error)
    else:  # where NumPyro masks each part by its own support
        assert result.converged and (abs(result.positions - 3) >= 2).all()


def test_a_transformed_prior_on_a_vector():
    base = dist.Uniform(np.zeros(2), 1.0, validate_args=False).to_event(1)
    affine = dist.transforms.LowerCholeskyAffine(np.zeros(2), np.array([[1, 0], [0.5, 2]]))
    with pytest.raises((TypeError, ValueError), match="`prior`"):
        prior = dist.TransformedDistribution(base, affine, validate_args=False)
        rcadjax.sample(0, quadratic, prior=prior)
