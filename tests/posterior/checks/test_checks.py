"""With the frame held wrong on purpose, the checks must not pass until the ensemble is right."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import rcadjax
from rcadjax.posterior.adapt import odds, sweep
from rcadjax.posterior.checks import mixing, tails
from rcadjax.posterior.checks.window import Window
from rcadjax.posterior.moves.metropolis import Metropolis
from rcadjax.posterior.proposal.maps import Identity
from rcadjax.posterior.proposal.memory import Memory
from tests.helpers import normals, quadratic

COUNT, F32 = 1000, np.dtype(np.float32)
TEST = Metropolis(odds.FIRST.astype(F32))


@jax.jit
def history(scale, tail, start):
    """Sweeps and checks as one scan, on N(0, scale^2) with a share `tail` of N(7, 0.5^2) in x0."""

    def logdensity(y):
        far = jnp.log(2 * tail) + quadratic((y[0] - 7) / 0.5)
        return jnp.logaddexp(quadratic(y[0] / scale), far) + quadratic(y[1:])

    def step(carry, number):
        particles, memory, window = carry
        root = jnp.zeros(2, jnp.uint32)
        proposed = sweep.propose(TEST, Identity(), particles, root, number)
        y = proposed.proposal.y
        values = jax.vmap(logdensity)(y)
        carry = sweep.settle(particles, proposed, y, values, memory, window, True, None)[:3]
        passed = mixing.renewal(carry[2], TEST.odds[0], 0.02).sweeps_left == 0
        return carry, (passed, carry[0].y[:, 0].std(), tails.shortfall(carry[2])[0], carry[2])

    particles = sweep.Particles(start, start, jax.vmap(logdensity)(start))
    first = particles, Memory.empty(COUNT, 3, F32), Window.empty(COUNT, COUNT, 3, F32)
    return jax.lax.scan(step, first, jnp.arange(40))[1]


START = normals(COUNT, 3)


def forgetting(windows):
    last, earlier = (jax.tree.map(lambda leaf, t=t: leaf[t], windows) for t in (39, 19))
    return mixing.forgetting(last.replace(earlier_sums=earlier.sums, earlier_sweeps=earlier.sweeps))


def test_a_frame_that_fits_passes_soon():
    passed, _, doubt, windows = history(1.0, 0.0, 0 * START)
    assert passed.argmax() in range(2, 6)
    assert doubt[-1] == 0
    found = forgetting(windows)
    assert found.memory.max() < mixing.MOST_MEMORY
    assert found.drift.max() < 0.02
    assert not found.strays.any()


@pytest.mark.parametrize(("scale", "tail", "sd"), [(3.0, 0.0, 3.0), (1.0, 0.02, 1.39)])
def test_a_narrow_fit_or_a_missing_tail_does_not_pass_while_the_sd_is_short(scale, tail, sd):
    passed, spread, _, _ = history(scale, tail, START)
    short = spread < 0.93 * sd
    assert short[:3].all()
    assert not passed[short].any()


def test_a_tail_that_the_frame_has_and_the_target_lacks_raises_doubt():
    assert history(0.5, 0.0, START / 2)[2][-1] > 0.1


def test_a_few_stuck_particles_are_seen():
    start = START.copy()
    start[:3, 0] = 30
    passed, _, _, windows = history(12.0, 0.0, start)
    assert not passed.any()
    assert forgetting(windows).strays.any()


def test_weights_cannot_pass_an_ensemble_that_is_plainly_drifting(monkeypatch):
    """The first frame is far narrower than this box, and its weights show nothing amiss."""
    monkeypatch.setattr("rcadjax.posterior.adapt.choice._patience", lambda *_: np.inf)

    def box(x):
        return jnp.where(jnp.all((x > 0) & (x < np.r_[1, 50])), 0, -jnp.inf)

    with pytest.warns(UserWarning, match="not converged"):
        rcadjax.sample(0, box, np.array([0.2, 0.5]), max_evaluations=80_000, num_starts=1)
