"""Five posteriors from posteriordb (stan-dev/posteriordb, BSD 3-Clause), written in JAX.

The data and reference draws are read from a clone of that repository.
"""

import json
import math
import pathlib
import zipfile
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

POSITIVE = (0, math.inf)
Position = dict[str, Any]


class Model(NamedTuple):
    logdensity: Callable[[Position], Any]
    start: Position
    bounds: Position
    # From draws to the quantities that the reference reports.
    reported: Callable[[Position], Position] = dict


def read(clone: pathlib.Path, relative: str) -> Any:
    path = clone / "posterior_database" / f"{relative}.json.zip"
    if not path.exists():
        raise SystemExit(f"{path} is missing. Set POSTERIORDB to a clone of stan-dev/posteriordb.")
    with zipfile.ZipFile(path) as archive:
        name = next(n for n in archive.namelist() if n.endswith(".json") and "__MACOSX" not in n)
        return json.loads(archive.read(name))


def read_data(clone: pathlib.Path, posterior: str) -> Position:
    data = read(clone, f"data/data/{posterior.split('-')[0]}")
    return {name: np.asarray(value, np.float64) for name, value in data.items()}


def errors(clone: pathlib.Path, posterior: str, draws: Position) -> tuple[float, float]:
    """The worst error of a mean, in reference sds, and the worst relative error of an sd."""
    chains = read(clone, f"reference_posteriors/draws/draws/{posterior}")
    in_means, in_sds = [], []
    for name in chains[0]:
        reference = np.concatenate([chain[name] for chain in chains])
        base, _, index = name.rstrip("]").partition("[")
        ours = np.asarray(draws[base][..., int(index) - 1] if index else draws[base], np.float64)
        in_means.append(abs(ours.mean() - reference.mean()) / reference.std())
        in_sds.append(abs(ours.std() / reference.std() - 1))
    return max(in_means), max(in_sds)


def normal(x: Any, mean: Any, sd: Any, xp: Any = jnp) -> Any:
    """The sum of normal log-densities, less the constant. The sd broadcasts over x - mean."""
    residual = (x - mean) / sd
    return -0.5 * xp.sum(residual**2) - xp.sum(xp.log(sd)) * (residual.size // xp.size(sd))


def student(x: Any, freedom: float, centre: float, scale: float) -> Any:
    return -(freedom + 1) / 2 * jnp.log1p(((x - centre) / scale) ** 2 / freedom)


def eight_schools(data: Position) -> Model:
    def logdensity(p: Position) -> Any:
        prior = normal(p["z"], 0, 1.0) + normal(p["mu"], 0, 5.0) + student(p["tau"], 1, 0, 5)
        return prior + normal(data["y"], p["mu"] + p["tau"] * p["z"], data["sigma"])

    def reported(p: Position) -> Position:
        return {**p, "theta": p["mu"][..., None] + p["tau"][..., None] * p["z"]}

    return Model(logdensity, {"z": np.zeros(8), "mu": 0.0, "tau": 1.0}, {"tau": POSITIVE}, reported)


def kidiq(data: Position) -> Model:
    def logdensity(p: Position) -> Any:
        mean = p["beta"][0] + p["beta"][1] * data["mom_iq"]
        return student(p["sigma"], 1, 0, 2.5) + normal(data["kid_score"], mean, p["sigma"])

    return Model(logdensity, {"beta": np.zeros(2), "sigma": 1.0}, {"sigma": POSITIVE})


def autoregression(data: Position) -> Model:
    order, y = int(data["K"]), data["y"]
    lags = np.stack([y[order - k : -k] for k in range(1, order + 1)], axis=1)

    def logdensity(p: Position) -> Any:
        prior = normal(p["alpha"], 0, 10.0) + normal(p["beta"], 0, 10.0)
        mean = p["alpha"] + jnp.dot(lags, p["beta"])
        return prior + student(p["sigma"], 1, 0, 2.5) + normal(y[order:], mean, p["sigma"])

    start = {"alpha": 0.0, "beta": np.zeros(order), "sigma": 1.0}
    return Model(logdensity, start, {"sigma": POSITIVE})


def diamonds(data: Position) -> Model:
    centred = data["X"][:, 1:] - data["X"][:, 1:].mean(0)

    def logdensity(p: Position) -> Any:
        prior = normal(p["b"], 0, 1.0) + student(p["Intercept"], 3, 8, 10)
        mean = p["Intercept"] + jnp.dot(centred, p["b"])
        return prior + student(p["sigma"], 3, 0, 10) + normal(data["Y"], mean, p["sigma"])

    start = {"b": np.zeros(centred.shape[1]), "Intercept": 0.0, "sigma": 1.0}
    return Model(logdensity, start, {"sigma": POSITIVE})


def _lynx_hare(data: Position, log_solution: Callable[[Position], Any], xp: Any) -> Model:
    observed = np.log(np.concatenate([data["y_init"][None], data["y"]]))

    def logdensity(p: Position) -> Any:
        log_sigma, log_start = xp.log(p["sigma"]), xp.log(p["z_init"])
        prior = (
            normal(p["theta"], np.array([1, 0.05, 1, 0.05]), np.array([0.5, 0.05, 0.5, 0.05]), xp)
            + normal(log_sigma, -1, 1.0, xp)
            + normal(log_start, math.log(10), 1.0, xp)
            - xp.sum(log_sigma + log_start)
        )
        return prior + normal(observed, log_solution(p), p["sigma"], xp)

    start = {"theta": np.ones(4), "z_init": np.ones(2), "sigma": np.ones(2)}
    return Model(logdensity, start, dict.fromkeys(start, POSITIVE))


def lynx_hare(data: Position) -> Model:
    """Classical Runge-Kutta on the log populations, four steps between observations."""
    gaps = np.diff(data["ts"], prepend=0)

    def log_solution(p: Position) -> Any:
        a, b, c, d = p["theta"]

        def slope(y: Any) -> Any:
            return jnp.stack([a - b * jnp.exp(y[1]), d * jnp.exp(y[0]) - c])

        def interval(y: Any, gap: Any) -> tuple[Any, Any]:
            def step(y: Any, _: None, h: Any = gap / 4) -> tuple[Any, None]:
                k1 = slope(y)
                k2 = slope(y + h / 2 * k1)
                k3 = slope(y + h / 2 * k2)
                return y + h / 6 * (k1 + 2 * k2 + 2 * k3 + slope(y + h * k3)), None

            y = jax.lax.scan(step, y, length=4)[0]
            return y, y

        first = jnp.log(p["z_init"])
        return jnp.concatenate(
            [first[None], jax.lax.scan(interval, first, gaps.astype(first.dtype))[1]]
        )

    return _lynx_hare(data, log_solution, jnp)


def lynx_hare_scipy(data: Position) -> Model:
    """The same posterior through SciPy's adaptive LSODA, for `rcadjax.host`."""
    from scipy.integrate import odeint

    times = np.concatenate([[0], data["ts"]])

    def log_solution(p: Position) -> Any:
        a, b, c, d = p["theta"].tolist()

        def slope(y: np.ndarray, _: float) -> tuple[float, float]:
            return a - b * math.exp(min(y[1], 50)), d * math.exp(min(y[0], 50)) - c

        return odeint(slope, np.log(p["z_init"]), times, rtol=1e-6, atol=1e-6)

    return _lynx_hare(data, log_solution, np)


LYNX_HARE = "hudson_lynx_hare-lotka_volterra"
MODELS = {
    "eight_schools-eight_schools_noncentered": eight_schools,
    "kidiq-kidscore_momiq": kidiq,
    "arK-arK": autoregression,
    "diamonds-diamonds": diamonds,
    LYNX_HARE: lynx_hare,
}
