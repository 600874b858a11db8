"""The targets, as log-densities of one unconstrained vector."""

import pathlib
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from scipy.stats import ortho_group
from sklearn.datasets import load_breast_cancer

import rcadjax
from experiments.posteriors import models as posterior_models

Target = tuple[Callable[[Any], Any], int]


def logistic() -> Target:
    """Wolberg, Street and Mangasarian's breast cancer data, standardised, with a N(0, I) prior."""
    features, labels = load_breast_cancer(return_X_y=True)
    features = np.column_stack(
        [np.ones(len(labels)), (features - features.mean(0)) / features.std(0)]
    )
    signed = jnp.asarray(features * (1 - 2 * labels)[:, None])
    return lambda x: -jnp.logaddexp(0, signed @ x).sum() - 0.5 * jnp.sum(x * x), 31


def log_cosh(d: int = 100) -> Target:
    rotation = jnp.asarray(ortho_group.rvs(d, random_state=0))

    def logdensity(x: Any) -> Any:
        y = rotation @ x
        return -jnp.sum(x * x / 4 + jnp.logaddexp(y, -y) / 2)

    return logdensity, d


def diamonds(clone: pathlib.Path) -> Target:
    """With log sigma last, and its Jacobian."""
    model = posterior_models.diamonds(posterior_models.read_data(clone, "diamonds"))
    return (
        lambda x: (
            model.logdensity({"b": x[:24], "Intercept": x[24], "sigma": jnp.exp(x[25])}) + x[25]
        ),
        26,
    )


def skewed(d: int = 200) -> Target:
    """Correlated log-gamma variables, whose innovations have a skewness of -0.78."""
    return rcadjax.targets.skewed(d).logdensity, d


def rotated(target: Target) -> Target:
    logdensity, d = target
    rotation = jnp.asarray(ortho_group.rvs(d, random_state=1))
    return lambda x: logdensity(rotation @ x), d


def available(clone: pathlib.Path | None, d: int | None) -> dict[str, Callable[[], Target]]:
    found: dict[str, Callable[[], Target]] = {
        "logistic": logistic,
        "log-cosh": lambda: log_cosh(d or 100),
        "skewed": lambda: skewed(d or 200),
        "rotated-skewed": lambda: rotated(skewed(d or 200)),
    }
    return found if clone is None else found | {"diamonds": lambda: diamonds(clone)}
