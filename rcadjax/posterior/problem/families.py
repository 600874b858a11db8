"""SciPy's distributions as JAX functions, so that a JAX model with a prior stays on the device."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import xlog1py, xlogy

from rcadjax.base import Array

# The log-density at loc = 0 and scale = 1, up to a constant, given the family's own parameters.
_KERNELS: dict[str, Callable[..., Array]] = {
    "beta": lambda z, a, b: xlogy(a - 1, z) + xlog1py(b - 1, -z),
    "cauchy": lambda z: -jnp.log1p(z * z),
    "chi2": lambda z, df: xlogy(df / 2 - 1, z) - z / 2,
    "expon": lambda z: -z,
    "gamma": lambda z, a: xlogy(a - 1, z) - z,
    "invgamma": lambda z, a: -(a + 1) * jnp.log(z) - 1 / z,
    "laplace": lambda z: -jnp.abs(z),
    "logistic": lambda z: -2 * jnp.logaddexp(z / 2, -z / 2),
    "lognorm": lambda z, s: -((jnp.log(z) / s) ** 2) / 2 - jnp.log(z),
    "loguniform": lambda z, a, b: -jnp.log(z),
    "norm": lambda z: -z * z / 2,
    "pareto": lambda z, b: -(b + 1) * jnp.log(z),
    "powerlaw": lambda z, a: xlogy(a - 1, z),
    "rayleigh": lambda z: jnp.log(z) - z * z / 2,
    "t": lambda z, df: -(df + 1) / 2 * jnp.log1p(z * z / df),
    "triang": lambda z, c: jnp.log(jnp.where(z < c, z / c, (1 - z) / (1 - c))),
    "truncnorm": lambda z, a, b: -z * z / 2,
    "uniform": lambda z: 0 * z,
    "vonmises": lambda z, kappa: kappa * jnp.cos(z),
    "weibull_min": lambda z, c: xlogy(c - 1, z) - z**c,
}
_SAME = {"halfcauchy": "cauchy", "halfnorm": "norm", "reciprocal": "loguniform"}


def describe(distribution: Any) -> tuple[str, dict[str, Any]]:
    """The family's name and its parameters, of which `loc` and `scale` come last."""
    name, own = type(distribution).__name__, distribution
    if not type(own).__module__.startswith("scipy."):
        return name, {}
    if hasattr(own, "dist"):
        names = [*(own.dist.shapes or "").replace(",", " ").split(), "loc", "scale"]
        given = {"loc": 0, "scale": 1} | dict(zip(names, own.args, strict=False)) | own.kwds
        return own.dist.name, {name: given[name] for name in names}
    if name in ("Normal", "StandardNormal"):
        return "norm", {"loc": own.mu, "scale": own.sigma}
    if name == "Uniform":
        return "uniform", {"loc": own.a, "scale": own.b - own.a}
    return ("logistic", {"loc": 0, "scale": 1}) if name == "Logistic" else (name, {})


def _univariate(frozen: Any, kernel: Callable[..., Array], x: Array) -> Array:
    settings = [np.broadcast_to(value, x.shape) for value in describe(frozen)[1].values()]

    def at(x: Any) -> Array:
        *own, loc, scale = (value.astype(x.dtype) for value in settings)
        return kernel((x - loc) / scale, *own)

    # SciPy supplies the constant. A vague prior's median may underflow, or round onto a bound.
    with np.errstate(all="ignore"), jax.ensure_compile_time_eval(), jax.enable_x64(True):
        points = np.broadcast_to(frozen.median(), x.shape), settings[-2] + settings[-1] / 2
        first, second = (frozen.logpdf(p) - np.asarray(at(np.array(p, float))) for p in points)
    constant = np.where(np.isfinite(first), first, second)
    return (at(x) + constant.astype(x.dtype)).sum()


def log_density(frozen: Any, name: str, x: Array) -> Array:
    """Summed over `x`, which lies inside the support."""
    if type(frozen).__name__ == "multivariate_normal_frozen":
        back = frozen.cov_object.whiten(np.eye(frozen.dim)).astype(x.dtype)
        z = (x - np.broadcast_to(frozen.mean, x.shape).astype(x.dtype)) @ back
        return x.size // frozen.dim * float(frozen.logpdf(frozen.mean)) - (z * z).sum() / 2
    family = describe(frozen)[0]
    if (kernel := _KERNELS.get(_SAME.get(family, family))) is None:
        raise TypeError(
            f"The {name} is SciPy's {family}, which cannot join a JAX model on the device. Use "
            "NumPyro's form of it, add it to `logdensity` yourself, or wrap the model in "
            f"rcadjax.host. These can: {', '.join(sorted([*_KERNELS, *_SAME]))} and "
            "multivariate_normal."
        )
    return _univariate(frozen, kernel, x)
