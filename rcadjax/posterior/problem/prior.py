"""A prior: distributions, each on some coordinates, whose log-density is added to the model's."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from rcadjax import compiled
from rcadjax.base import AnyArray, Array, PyTree, is_traced, namespace
from rcadjax.density.device import DeviceDensity, as_pair, as_scalar
from rcadjax.density.functions import as_function
from rcadjax.density.host.calls import Request
from rcadjax.density.host.model import HostDensity
from rcadjax.density.positions import Layout
from rcadjax.posterior.problem import families

_DRAWS = 256  # which show where a distribution lies
_ROWS = (
    256  # that a JAX distribution is given at once beside a host model, so that it compiles once
)


def is_distribution(value: Any) -> bool:
    return any(hasattr(value, method) for method in ("log_prob", "logpdf", "logpmf"))


@dataclasses.dataclass(frozen=True, eq=False)
class Term:
    """One distribution: one of SciPy's, or one with NumPyro's methods."""

    distribution: Any
    name: str  # for errors, such as "`prior` for rate"
    indices: Any = None  # of its coordinates among all of them, in the parameter's shape

    @property
    def is_scipy(self) -> bool:
        return not hasattr(self.distribution, "log_prob")

    @property
    def period(self) -> Any:
        """SciPy's von Mises repeats along the whole line."""
        family, settings = families.describe(self.distribution)
        return 2 * np.pi * np.asarray(settings["scale"]) if family == "vonmises" else None

    def support(self) -> tuple[Any, Any]:
        """Its two ends. Whatever cannot serve as a prior is refused here."""
        own = self.distribution
        support: Any = getattr(own, "support", None)
        kinds = {kind.__name__ for kind in type(own).__mro__}
        is_variable = "_ProbabilityDistribution" in kinds  # SciPy's newer classes
        is_discrete = "DiscreteDistribution" in kinds if is_variable else hasattr(own, "logpmf")
        if is_discrete or getattr(support, "is_discrete", False):
            raise TypeError(
                f"The {self.name} is discrete, and every parameter must be continuous. Sum over "
                "its values inside `logdensity`, or fit each and compare their `log_evidence`."
            )
        if self.is_scipy and not is_variable and "frozen" not in type(own).__name__:
            raise TypeError(
                f"The {self.name} must be a frozen SciPy distribution, such as stats.norm(0, 1), "
                f"or one of NumPyro's, not {own!r}."
            )
        if kinds & {"multivariate_normal_frozen", "multivariate_t_frozen"}:
            if (getattr(own, "cov_object", None) or own.shape_info).rank < own.dim:
                raise ValueError(
                    f"The {self.name} has a singular covariance, and so no density. Sample its "
                    "free directions, and map them onto the parameters inside `logdensity`."
                )
            return -np.inf, np.inf
        if (period := self.period) is not None:
            return own.median() - period / 2, own.median() + period / 2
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
        """Always the same, along a first axis. None if it is improper; traced only if it is."""
        self.support()
        own = self.distribution
        if not self.is_scipy:
            try:
                with jax.ensure_compile_time_eval():
                    found = own.sample(jax.random.key(0), (_DRAWS,))
            except NotImplementedError:
                return None
            return found if is_traced(found) else np.asarray(found, np.float64)
        if not hasattr(own, "median"):
            return own.rvs(_DRAWS, np.random.default_rng(0)).reshape(_DRAWS, -1)
        with np.errstate(all="ignore"):
            middle = own.median()
        if np.isnan(middle).any():
            raise ValueError(f"The {self.name} has invalid parameters, such as a negative scale.")
        levels = ((np.arange(_DRAWS) + 0.5) / _DRAWS).reshape(-1, *[1] * np.ndim(middle))
        with np.errstate(all="ignore"):
            return (getattr(own, "ppf", None) or own.icdf)(levels)

    @property
    def shape(self) -> tuple[int, ...]:
        """Of one draw."""
        own = self.distribution
        return own.batch_shape + own.event_shape if self.draws is None else self.draws.shape[1:]

    def broadcast_draws(self, draws: AnyArray = None) -> AnyArray:
        """These draws or its own, in the parameter's shape."""
        draws, shape = self.draws if draws is None else draws, self.indices.shape
        draws = draws.reshape(len(draws), *[1] * (len(shape) + 1 - draws.ndim), *draws.shape[1:])
        return namespace(draws).broadcast_to(draws, (len(draws), *shape))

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


@functools.partial(compiled.jit, static=(0,))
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
