"""The loops that are timed. Each builder returns a function that takes its steps and waits."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import blackjax
import jax
import jax.numpy as jnp
import numpy as np

import rcadjax

Loop = Callable[[], Any]
LOGISTIC_ROWS = 256


class Case(NamedTuple):
    target: str
    underdamped: bool
    d: int
    particles: int

    @property
    def step_size(self) -> float:
        """0.1 / d, over the mean curvature."""
        return 0.1 / (self.d + LOGISTIC_ROWS / 4 * (self.target == "logistic"))

    def start(self) -> np.ndarray:
        return np.random.default_rng(0).standard_normal((self.particles, self.d), np.float32)

    def logdensity(self, xp: Any = jnp) -> Callable[[Any], Any]:
        """Of one position or, as the NumPy loop needs, of a batch."""
        if self.target == "quadratic":
            return lambda x: -0.5 * xp.sum(x * x, axis=-1)
        if self.target == "mixture":
            return rcadjax.targets.mixture(self.d).logdensity
        rng = np.random.default_rng(1)
        features = xp.asarray(
            rng.standard_normal((self.d, LOGISTIC_ROWS), np.float32) / self.d**0.5
        )
        return lambda x: -xp.logaddexp(0, x @ features).sum(-1) - 0.5 * xp.sum(x * x, axis=-1)


@jax.tree_util.register_static
class Silent:
    """No noise at all: what is left is the limit of our loop."""

    def draw(self, stream: Any, count: int, size: int, dtype: Any, particles_last: bool) -> Any:
        return jnp.zeros((1, len(stream.key)) if particles_last else (len(stream.key), 1))

    def unpack(self, drawn: Any, count: int, size: int, dtype: Any) -> Any:
        return (jnp.zeros(size, dtype),) * count


def ours(
    case: Case, steps: int, noise: str = "gaussian", jit: Any = None, device: Any = None
) -> Loop:
    """`jit` is the compiler options of a jit around the run, or None for no jit."""
    build: Any = rcadjax.rcad_u if case.underdamped else rcadjax.rcad_o
    sampler = build(case.logdensity(), case.step_size, noise="binary" if noise == "none" else noise)
    # The first gradient is not timed. SVRG starts with a state of the same shape without taking it.
    svrg: Any = rcadjax.svrg_u if case.underdamped else rcadjax.svrg_o
    start = case.start() if device is None else jax.device_put(case.start(), device)
    ensemble = rcadjax.init(0, svrg(case.logdensity(), case.step_size), start)
    if noise == "none":
        sampler = dataclasses.replace(sampler, noise=Silent())
    run: Any = rcadjax.run
    if jit is not None:
        run = jax.jit(run, static_argnums=2, compiler_options=jit)
    return lambda: jax.block_until_ready(run(sampler, ensemble, steps))


def _paper_move(case: Case) -> Callable[..., tuple[Any, Any]]:
    """The paper's updates, with the coefficients worked out in float64."""
    h = case.step_size
    if not case.underdamped:
        return lambda x, v, flux, noise: (x - h * flux + (2 * h) ** 0.5 * noise[0], v)
    gone = float(-np.expm1(-2 * h))
    sd_v, sd_x = float(-np.expm1(-4 * h)) ** 0.5, (h**3 / 3) ** 0.5  # sd_x to leading order
    shared = gone**2 / 2 / sd_v
    return lambda x, v, flux, noise: (
        x + gone / 2 * v - (h - gone / 2) / 2 * flux + shared * noise[0] + sd_x * noise[1],
        (1 - gone) * v - gone / 2 * flux + sd_v * noise[0],
    )


def textbook_program(case: Case, steps: int) -> Callable[[Any], Any]:
    """RCAD as one would first write it: vmap, split, normal and .at[r].set."""
    logdensity, move, d, eta = case.logdensity(), _paper_move(case), case.d, 0.01

    def step(state: Any) -> Any:
        x, v, g, key = state
        key, choose, jitter = jax.random.split(key, 3)
        r = jax.random.randint(choose, (), 0, d)
        partial = (logdensity(x.at[r].add(-eta)) - logdensity(x.at[r].add(eta))) / (2 * eta)
        fresh = g.at[r].set(partial)
        noise = jax.random.normal(jitter, (1 + case.underdamped, d), x.dtype)
        return *move(x, v, g + d * (fresh - g), noise), fresh, key

    return lambda s: jax.lax.scan(lambda s, _: (jax.vmap(step)(s), None), s, length=steps)[0]


def textbook(case: Case, steps: int) -> Loop:
    run = jax.jit(textbook_program(case, steps))
    x = jnp.asarray(case.start())
    state = x, x if case.underdamped else None, x, jax.random.split(jax.random.key(0), len(x))
    return lambda: jax.block_until_ready(run(state))


def sgld_program(case: Case, steps: int) -> Callable[[Any], Any]:
    """BlackJAX's overdamped step, on the autodiff gradient of all the data."""
    gradient = jax.grad(case.logdensity())
    kernel = blackjax.sgld(lambda x, _: gradient(x))

    def step(x: Any, key: Any) -> tuple[Any, None]:
        keys = jax.random.split(key, len(x))
        return jax.vmap(lambda k, p: kernel.step(k, p, None, case.step_size))(keys, x), None

    return lambda x: jax.lax.scan(step, x, jax.random.split(jax.random.key(0), steps))[0]


def sgld(case: Case, steps: int) -> Loop:
    run, x = jax.jit(sgld_program(case, steps)), jnp.asarray(case.start())
    return lambda: jax.block_until_ready(run(x))


def evaluations_alone(case: Case, steps: int) -> Loop:
    """The model at two points for each particle and step, with no sampler at all."""
    model = jax.vmap(case.logdensity())

    def step(shift: Any, x: Any) -> Any:
        return 0.01 + 1e-9 * (model(x + shift[:, None]) - model(x - shift[:, None]))

    @jax.jit
    def run(x: Any) -> Any:
        return jax.lax.fori_loop(0, steps, lambda _, shift: step(shift, x), x[:, 0])

    x = jnp.asarray(case.start())
    return lambda: jax.block_until_ready(run(x))


def numpy_loop(case: Case, steps: int) -> Loop:
    logdensity, move, d, eta = case.logdensity(np), _paper_move(case), case.d, 0.01
    rng, rows, start = np.random.default_rng(0), np.arange(case.particles), case.start()

    def loop() -> Any:
        x, v, g = start.copy(), start, start.copy()
        for _ in range(steps):
            r = rng.integers(d, size=len(x))
            x[rows, r] += eta
            ahead = logdensity(x)
            x[rows, r] -= 2 * eta
            partial = (logdensity(x) - ahead) / (2 * eta)
            x[rows, r] += eta
            flux = g.copy()
            flux[rows, r] += d * (partial - g[rows, r])
            g[rows, r] = partial
            x, v = move(
                x, v, flux, rng.standard_normal((1 + case.underdamped, *x.shape), np.float32)
            )
        return x

    return loop
