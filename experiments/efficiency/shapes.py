"""Targets with a known answer, as log-densities of one vector, from plain starts."""

import pathlib
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np

from experiments import demo
from experiments.efficiency import modes, problems
from experiments.efficiency.scoring import Arena
from experiments.efficiency.shape import EXACT, Shape
from experiments.posteriors import models


def _normals(d: int) -> np.ndarray:
    return np.random.default_rng(0).standard_normal((EXACT, d))


def gaussian() -> Shape:
    """Correlated, with standard deviations from 0.1 to 10, and started far away."""
    axes = np.linalg.cholesky(0.5 + 0.5 * np.eye(10)).T * np.logspace(-1, 1, 10)
    back = np.linalg.inv(axes)

    def logdensity(x: Any) -> Any:
        return -jnp.sum((x @ back) ** 2) / 2

    log_evidence = np.linalg.slogdet(axes)[1] + 5 * np.log(2 * np.pi)
    return Shape(logdensity, np.full(10, 20.0), _normals(10) @ axes, log_evidence=log_evidence)


def banana() -> Shape:
    def logdensity(x: Any) -> Any:
        return -(x[0] ** 2 / 100 + (x[1] - 10 + 0.1 * x[0] ** 2) ** 2 + x[2:] @ x[2:]) / 2

    x = _normals(8)
    x[:, 1] += 10 - 10 * x[:, 0] ** 2
    x[:, 0] *= 10
    return Shape(logdensity, np.zeros(8), x, log_evidence=np.log(10 * (2 * np.pi) ** 4))


def funnel() -> Shape:
    """Neal's, from "Slice sampling", Annals of Statistics 31(3), 2003."""

    def logdensity(x: Any) -> Any:
        return -(x[0] ** 2 / 9 + x[1:] @ x[1:] * jnp.exp(-x[0]) + 9 * x[0]) / 2

    def scaled(x: np.ndarray, power: float = -0.5) -> np.ndarray:
        return np.column_stack([x[:, 0], x[:, 1:] * np.exp(power * x[:, :1])])

    exact = scaled(_normals(10) * [3, *[1] * 9], 0.5)
    return Shape(logdensity, np.ones(10), exact, scaled, log_evidence=np.log(3 * (2 * np.pi) ** 5))


def heavy() -> Shape:
    """Correlated Student variables with 4 degrees of freedom, four times as wide on the right."""
    rng, mixing = np.random.default_rng(0), np.eye(6) + 0.5 * np.tri(6, k=-1)
    back = np.linalg.inv(mixing)
    u = np.abs(rng.standard_t(4, (EXACT, 6))) * rng.choice([2, -0.5], (EXACT, 6), p=[0.8, 0.2])

    def logdensity(x: Any) -> Any:
        u = back @ x
        return -2.5 * jnp.log1p(jnp.where(u > 0, u / 2, 2 * u) ** 2 / 4).sum()

    return Shape(logdensity, np.full(6, 20.0), u @ mixing.T, lambda x: np.arcsinh(x @ back.T))


def schools(centred: bool) -> Shape:
    """Eight schools, in mu, log tau and the effects. The reference is drawn by rejection."""
    rng, y, sigma = np.random.default_rng(0), demo.EFFECTS, demo.ERRORS
    mu, tau = rng.normal(0, 5, (2 * EXACT, 1)), np.abs(5 * rng.standard_cauchy((2 * EXACT, 1)))
    variance = tau**2 + sigma**2
    likelihood = np.exp(-((y - mu) ** 2 / variance + np.log(variance)).sum(1) / 2)
    kept = rng.random(len(mu)) * likelihood.max() < likelihood
    mu, tau, share = mu[kept], tau[kept], (tau**2 / variance)[kept]
    theta = rng.normal(mu + share * (y - mu), sigma * np.sqrt(share))

    def logdensity(x: Any) -> Any:
        mu, tau = x[0], jnp.exp(x[1])
        if not centred:
            return demo.logdensity({"mu": mu, "tau": tau, "z": x[2:]}) + x[1]
        return demo.logdensity({"mu": mu, "tau": tau, "z": (x[2:] - mu) / tau}) - 7 * x[1]

    effects = theta if centred else (theta - mu) / tau
    return Shape(logdensity, np.zeros(10), np.hstack([mu, np.log(tau), effects]))


def logistic() -> Shape:
    """The reference is HMC on the autodiff gradient."""
    logdensity, d = problems.logistic()
    axes, start = 0.4 * np.eye(d), np.zeros((512, d), np.float32)
    arena = Arena(lambda z: logdensity(0.4 * z), np.zeros(d), axes, start, length=20)
    return Shape(logdensity, np.zeros(d), arena.draws[len(arena.draws) // 4 :])


def posterior(clone: pathlib.Path, name: str) -> Shape:
    """One of posteriordb's, in the order of its reference draws, with log sigma last."""
    model = models.MODELS[name](models.read_data(clone, name))
    chains = models.read(clone, f"reference_posteriors/draws/draws/{name}")
    reference = np.column_stack([np.concatenate([c[key] for c in chains]) for key in chains[0]])
    reference[:, -1] = np.log(reference[:, -1])
    places = np.array([key.split("[")[0] for key in chains[0]])

    def logdensity(x: Any) -> Any:
        p = {key: x[places == key].reshape(np.shape(value)) for key, value in model.start.items()}
        return model.logdensity(p | {"sigma": jnp.exp(x[-1])}) + x[-1]

    return Shape(logdensity, np.zeros(len(places)), reference)


def available(clone: pathlib.Path | None) -> dict[str, Callable[[], Shape]]:
    found: dict[str, Callable[[], Shape]] = {
        "gaussian": gaussian,
        "schools": lambda: schools(centred=False),
        "centred-schools": lambda: schools(centred=True),
        "banana": banana,
        "funnel": funnel,
        "heavy": heavy,
        "logistic": logistic,
        "two-modes": modes.two,
        "sixteen-modes": modes.sixteen,
        "skewed-modes": modes.skewed,
        "papers-mixture": modes.papers,
    }
    if clone is not None:
        found["kidiq"] = lambda: posterior(clone, "kidiq-kidscore_momiq")
        found["arK"] = lambda: posterior(clone, "arK-arK")
    return found
