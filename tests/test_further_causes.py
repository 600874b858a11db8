"""Two further inputs for each cause of a wrong default, written after its check was finished."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import rcadjax
from tests.helpers import evolve, normals, quadratic, unconverged
from tests.posterior.resume.test_identity import assert_refused, go

pytestmark = pytest.mark.slow
ONE_STIFF = np.r_[30.0, np.ones(49)].astype(np.float32)


@pytest.mark.parametrize(
    ("sampler", "d", "steps"),
    [
        (rcadjax.rcad_u(lambda x: quadratic(x * ONE_STIFF**0.5), 0.01), 50, 2000),
        (rcadjax.svrg_o(lambda x: -jnp.sum(jnp.cosh(x)), 0.25), 6, 100),
    ],
    ids=["one stiff coordinate of 50, underdamped", "steep tails"],
)
def test_an_unstable_step(sampler, d, steps):
    with pytest.warns(RuntimeWarning, match="diverged"):
        ensemble = evolve(sampler, normals(500, d) / 6, steps)
    assert (abs(ensemble.position[~ensemble.diverged]) < 30).all()


@pytest.mark.parametrize(
    "logdensity",
    [
        lambda x: quadratic(x) + jnp.array([0.0, 0.7, -0.4])[jnp.digitize(x[7], jnp.arange(2.0))],
        lambda x: quadratic(x) - 0.5 * (x @ x > 22),
    ],
    ids=["a table in one coordinate of 20", "a shell"],
)
def test_a_jump(logdensity):
    with pytest.raises(ValueError, match="rcadjax.sample"):
        evolve(rcadjax.rcad_u(logdensity, 0.01), normals(1000, 20), 500)


@pytest.mark.parametrize("name", ["rcad_u", "svrg_o"])
def test_a_stale_memory(name):
    """One coordinate of 200 has moved. SVRG is in the middle of an epoch."""
    shift = 40.0 * (np.arange(200) == 3)
    old, new = (getattr(rcadjax, name)(lambda x, s=s: quadratic(x - s), 1e-3) for s in (0, shift))
    ensemble = evolve(old, normals(1000, 200), 20)
    kept = rcadjax.run(new, ensemble, 150)[0].position[:, 3]
    fresh = evolve(new, ensemble.position, 150, key=1).position[:, 3]
    assert abs(kept.mean() - fresh.mean()) < 0.25 and abs(kept.std() / fresh.std() - 1) < 0.15


def test_rounding_of_a_position_under_binary_noise():
    sampler = rcadjax.rcad_o(lambda x: quadratic(x - 2e4), 1e-4, noise="binary")
    with pytest.raises(ValueError, match="float64"):
        evolve(sampler, 2e4 + normals(100, 1000), 10)


def test_rounding_of_unix_times():
    seconds = 1.7e9 + 600 * np.random.default_rng(0).random(50)
    y, rounded = 0.01 * (seconds - 1.7e9), jnp.asarray(seconds)
    unconverged(
        "float64", lambda x: quadratic((y - x[0] - x[1] * (rounded - 1.7e9)) / 0.05), np.zeros(2)
    )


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


def test_a_model_with_a_narrow_notch(tmp_path):
    go(tmp_path, quadratic)
    assert_refused(tmp_path, lambda x: quadratic(x) - 5 * (abs(x - 0.3) < 1e-3))


def test_a_host_model_whose_far_tail_is_heavier(tmp_path):
    def model(weight):
        def logdensity(x):
            near, wide = stats.norm.logpdf(x).sum(1), stats.norm.logpdf(x, 0, 30).sum(1)
            return np.logaddexp(near, wide + weight)

        return rcadjax.host(logdensity, True)

    go(tmp_path, model(-np.inf), start=np.ones(3))
    assert_refused(tmp_path, model(-3.0), start=np.ones(3))
