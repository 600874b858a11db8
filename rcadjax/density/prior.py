"""A prior: distributions, each on some coordinates, whose log-density is added to the model's."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from rcadjax.base import AnyArray, Array, PyTree, is_traced
from rcadjax.density import families
from rcadjax.density.device import DeviceDensity, as_pair, as_scalar
from rcadjax.density.functions import as_function
from rcadjax.density.host.calls import Request
from rcadjax.density.host.model import HostDensity
from rcadjax.density.positions import Layout

_DRAWS = 256  # which show where a distribution lies
_ROWS = (
    256  # that a JAX distribution is given at once beside a host model, so that it compiles once
)


def is_distribution(value: Any) -> bool:
    return any(hasattr(value, method) for method in ("log_prob", "logpdf", "logpmf"))


@dataclasses.dataclass(frozen=True, eq=False)
class Term:
    """One distribution: a frozen one of SciPy's, or one with NumPyro's methods."""

    distribution: Any
    name: str  # for errors, such as "`prior` for rate"
    indices: Any = None  # of its coordinates among all of them, in the parameter's shape

    @property
    def is_scipy(self) -> bool:
        return not hasattr(self.distribution, "log_prob")

    def support(self) -> tuple[Any, Any]:
        """Its two ends. Whatever cannot serve as a prior is refused here."""
        own = self.distribution
        support: Any = getattr(own, "support", None)
        if hasattr(own, "logpmf") or getattr(support, "is_discrete", False):
            raise TypeError(
                f"The {self.name} is discrete, and every parameter must be continuous. Sum over "
                "its values inside `logdensity`, or fit each and compare their `log_evidence`."
            )
        if self.is_scipy and "frozen" not in type(own).__name__:
            raise TypeError(
                f"The {self.name} must be a frozen SciPy distribution, such as stats.norm(0, 1), "
                f"or one of NumPyro's, not {own!r}."
            )
        if type(own).__name__ in ("multivariate_normal_frozen", "multivariate_t_frozen"):
            return -np.inf, np.inf
        support = support() if self.is_scipy and support else support
        while hasattr(support, "base_constraint"):
            support = support.base_constraint
        if isinstance(support, tuple | list):
            return support[0], support[1]
        if getattr(support, "event_dim", support is None):
            raise TypeError(
                f"The {self.name} has a `support` that is not one interval for each coordinate. "
                "Sample free parameters, and map them onto that set inside `logdensity`."
            )
        return getattr(support, "lower_bound", -np.inf), getattr(support, "upper_bound", np.inf)

    @functools.cached_property
    def draws(self) -> AnyArray:
        """Always the same, along a first axis. They are traced only if the distribution is."""
        self.support()
        own = self.distribution
        if not self.is_scipy:
            with jax.ensure_compile_time_eval():
                found = own.sample(jax.random.key(0), (_DRAWS,))
            return found if is_traced(found) else np.asarray(found, np.float64)
        if not hasattr(own, "median"):
            return own.rvs(_DRAWS, np.random.default_rng(0)).reshape(_DRAWS, -1)
        if np.isnan(middle := own.median()).any():
            raise ValueError(f"The {self.name} has invalid parameters, such as a negative scale.")
        return own.ppf(((np.arange(_DRAWS) + 0.5) / _DRAWS).reshape(-1, *[1] * middle.ndim))

    def on_device(self, x: Array) -> Array:
        if self.is_scipy:
            return families.log_density(self.distribution, self.name, x)
        return jnp.sum(self.distribution.log_prob(x)).astype(x.dtype)

    def on_host(self, rows: np.ndarray) -> np.ndarray:
        if self.is_scipy:
            return np.reshape(self.distribution.logpdf(rows), (len(rows), -1)).sum(1)
        padded = rows[np.arange(len(rows) + -len(rows) % _ROWS) % len(rows)]
        parts = [_on_rows(self, part) for part in np.split(padded, len(padded) // _ROWS)]
        return np.concatenate(parts)[: len(rows)]


@functools.partial(jax.jit, static_argnums=0)
def _on_rows(term: Term, rows: Array) -> Array:
    return jax.vmap(term.on_device)(rows)


@dataclasses.dataclass(frozen=True, eq=False)
class Prior:
    terms: tuple[Term, ...]

    def __call__(self, request: Request) -> np.ndarray:
        """Beside a host model, at each of the request's points."""
        x = request.layout.widen(request.points)
        with np.errstate(all="ignore"):
            return np.sum([term.on_host(x[:, term.indices]) for term in self.terms], 0)

    def added_to(self, model: Any, layout: Layout) -> Any:
        """A density of the same kind as `model`."""
        if not self.terms:
            return model
        if isinstance(model, HostDensity):
            own = model.channel.evaluator.model
            model = model.taking(own.args, own.has_aux)  # a channel of its own
            model.channel.log_prior = self
            return model
        for term in self.terms:  # so that any error is not taken for the model's
            jax.eval_shape(term.on_device, jax.ShapeDtypeStruct(term.indices.shape, layout.dtype))
        posterior = _Posterior(model.function.call, self, model.has_aux, model.name)
        return DeviceDensity(as_function(posterior, model.name), model.name, has_aux=model.has_aux)


@dataclasses.dataclass(frozen=True, eq=False)
class _Posterior:
    model: Callable[[PyTree], Any]
    prior: Prior
    has_aux: bool
    name: str

    def __call__(self, position: PyTree) -> Any:
        x = jnp.concatenate([leaf.ravel() for leaf in jax.tree.leaves(position)])
        value, aux = as_pair(self.model(position)) if self.has_aux else (self.model(position), None)
        value = as_scalar(value, self.name)
        for term in self.prior.terms:
            first, shape = term.indices.flat[0], term.indices.shape
            value = value + term.on_device(x[first : first + term.indices.size].reshape(shape))
        return (value, aux) if self.has_aux else value
