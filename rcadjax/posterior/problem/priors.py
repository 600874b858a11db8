"""Read `prior`: which parameter each distribution is for, the bounds that it sets, and a start."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from rcadjax.base import AnyArray, PyTree, is_traced, namespace
from rcadjax.density.bounds import Bounds
from rcadjax.density.named import fields
from rcadjax.density.positions import Layout
from rcadjax.posterior.problem import prior_mass
from rcadjax.posterior.problem.prior import Prior, Term, is_distribution

_LEVELS = np.array([0.16, 0.5, 0.84])
_NO_START = (
    "`initial_position` may be left out only if every parameter has a prior or finite bounds"
)


def _subject(path: str) -> str:
    return f"`prior` for {path}" if path else "`prior`"


def _joined(path: str, key: Any) -> str:
    return f"{path}[{key}]" if isinstance(key, int) else f"{path}.{key}".lstrip(".")


def _shape_of_bounds(bounds: Any) -> tuple[int, ...]:
    sides = (bounds.lb, bounds.ub) if hasattr(bounds, "lb") else bounds
    if not isinstance(sides, tuple | list | np.ndarray):
        raise ValueError(f"{_NO_START}. Give it, or give `prior` or `bounds` by name.")
    if len(sides) != 2 or (isinstance(sides, list) and np.ndim(sides[0])):
        return (len(sides),)
    return np.broadcast_shapes(*map(np.shape, sides))


def blank_position(prior: Any, bounds: Any, path: str = "") -> PyTree:
    """Zeros in the structure that the prior and the bounds imply."""
    if is_distribution(prior):
        return np.zeros(Term(prior, _subject(path)).shape)
    table, limits = fields(prior), bounds if isinstance(bounds, Mapping) else {}
    if isinstance(table, Mapping) or (prior is None and limits):
        table = table or {}
        found = {
            key: blank_position(table.get(key), limits.get(key), _joined(path, key))
            for key in {**table, **limits}
        }
        return found if prior is None or isinstance(prior, Mapping) else type(prior)(**found)
    if isinstance(prior, tuple | list):
        parts = (blank_position(one, (0, 1), _joined(path, i)) for i, one in enumerate(prior))
        blanks = type(prior)(parts)
        is_vector = isinstance(prior, list) and all(getattr(p, "ndim", 1) == 0 for p in blanks)
        return np.zeros(len(prior)) if is_vector else blanks
    return np.zeros(_shape_of_bounds(bounds) if prior is None else ())


def _terms(prior: Any, part: PyTree, path: str) -> list[Term]:
    """`part` is some of the position, with the numbers of its coordinates for values."""
    if prior is None:
        return []
    if is_distribution(prior):
        return [Term(prior, _subject(path), np.asarray(leaf)) for leaf in jax.tree.leaves(part)]
    table, children, whole = fields(prior), fields(part), path or "the position"
    if isinstance(table, Mapping):
        names = list(children) if isinstance(children, Mapping) else []
        if unknown := [key for key in table if key not in names]:
            raise ValueError(
                f"`prior` names {unknown[0]!r}, which is not in {whole}. Its names are {names}."
            )
        pairs = [(key, table[key], children[key]) for key in table]
    elif isinstance(prior, tuple | list):
        if (
            isinstance(children, Mapping)
            or getattr(part, "ndim", 1) == 0
            or len(part) != len(prior)
        ):
            raise ValueError(
                f"The {_subject(path)} lists {len(prior)} distributions, which do not match the "
                f"entries of {whole}. Give one for each, and by name if they have names."
            )
        pairs = [(i, one, part[i]) for i, one in enumerate(prior)]
    else:
        raise TypeError(
            f"The {_subject(path)} must be a distribution of SciPy's or NumPyro's, not {prior!r}."
        )
    return [term for key, one, own in pairs for term in _terms(one, own, _joined(path, key))]


def read_prior(prior: Any, whole: Layout) -> Prior:
    terms = _terms(prior, whole.unflatten(np.arange(whole.size)), "")
    for term in terms:
        own, shape = term.shape, term.indices.shape
        if len(own) > len(shape) or any(
            a not in (1, b) for a, b in zip(own[::-1], shape[::-1], strict=False)
        ):
            raise ValueError(
                f"The {term.name} has the shape {own}, but that parameter has {shape}. Change one."
            )
    return Prior(tuple(terms))


def _support(term: Term, box: np.ndarray) -> np.ndarray:
    """Its two ends at each of its coordinates. The period of an angle goes where `box` puts it."""
    if any(map(is_traced, ends := term.support())):
        raise TypeError(
            f"The support of the {term.name} sets the form of the program, so it cannot be "
            "traced. Give its limits as Python numbers or NumPy arrays."
        )
    support = np.array([np.broadcast_to(end, term.indices.shape).ravel() for end in ends], float)
    if term.period is None:
        return support
    shifts = np.where(np.isfinite(box), box - support, 0)
    return support + np.where(np.isfinite(box[0]), shifts[0], shifts[1])


def within_support(prior: Prior, bounds: Bounds, whole: Layout) -> tuple[Bounds, AnyArray]:
    """A missing bound becomes the support's. Beside them comes the prior's log-mass inside."""
    box, log_mass = np.array([bounds.lower, bounds.upper]), np.zeros(())
    angles: list[int] = []
    for term in prior.terms:
        rows = term.indices.ravel()
        support = _support(term, box[:, rows])
        own = np.where(np.isinf(box[:, rows]), support, box[:, rows])
        slack = 1e-6 * np.where(np.isinf(own), 0, abs(own))  # for a support in float32
        beyond = (own < support[0] - slack) | (own > support[1] + slack)
        if (wrong := beyond.any(0) | ((own[0] == own[1]) & (box[0] < box[1])[rows])).any():
            i = wrong.argmax()
            raise ValueError(
                f"`bounds` for {whole.names()[rows[i]]} are ({box[0, rows[i]]:g}, "
                f"{box[1, rows[i]]:g}), outside the support of its prior, ({support[0, i]:g}, "
                f"{support[1, i]:g}). Leave them out, or keep them inside it."
            )
        box[:, rows] = own = own.clip(*support)
        support = np.where(np.isclose(own, support, 1e-6, 0) & (own[0] < own[1]), own, support)
        if term.period is not None:
            angles += rows[(own == support).all(0)].tolist()
        shape = (2, *term.indices.shape)
        log_mass = log_mass + prior_mass.log_mass(term, own.reshape(shape), support.reshape(shape))
    return Bounds(tuple(box[0].tolist()), tuple(box[1].tolist()), tuple(angles)), log_mass


def quantiles(prior: Prior, bounds: Bounds, dtype: np.dtype) -> AnyArray:
    """Of each coordinate's prior within its bounds, a row for each of three; NaN with no prior.

    Draws whose square `dtype` cannot hold are left out. A vague prior may have few others.
    """
    terms = [term for term in prior.terms if term.draws is not None]
    xp, info = namespace(*(term.draws for term in terms)), np.finfo(dtype)
    box, found = np.array(bounds.interior(dtype)), xp.full((3, len(bounds.lower)), np.nan)
    for term in terms:
        own, rows = term.broadcast_draws().reshape(len(term.draws), -1), term.indices.ravel()
        inside = (own > box[:1, rows]) & (own < box[1:, rows])
        modest = inside & (abs(own) < info.max**0.5) & (abs(own) > info.tiny**0.5)
        inside = xp.where(modest.any(0)[None], modest, inside)
        places = (_LEVELS[:, None] * inside.sum(0)[None]).astype(int)
        levels = xp.take_along_axis(xp.sort(xp.where(inside, own, np.nan), axis=0), places, 0)
        found = xp.concatenate([found[:, : rows[0]], levels, found[:, rows[-1] + 1 :]], axis=1)
    return found


def guessed_start(prior: Prior, bounds: Bounds, levels: AnyArray, whole: Layout) -> AnyArray:
    """Each prior's median, or else the middle of the bounds."""
    settled = bounds.boxed
    for term in prior.terms:
        if term.draws is None and not settled[term.indices].all():
            raise ValueError(f"The {term.name} is improper, so give `initial_position`.")
        settled[term.indices] = True
    if not settled.all():
        raise ValueError(f"{_NO_START}, and {whole.names()[settled.argmin()]} has neither.")
    lower, upper = np.array([bounds.lower, bounds.upper])
    with np.errstate(invalid="ignore"):
        edge = np.where(np.isfinite(lower), lower + 1 + abs(lower), upper - 1 - abs(upper))
        middle = np.where(bounds.boxed, lower / 2 + upper / 2, edge)
    return namespace(levels).where(namespace(levels).isnan(levels[1]), middle, levels[1])


def spread(bounds: Bounds, levels: AnyArray) -> AnyArray:
    """From the free coordinates' `quantiles`, the centre and scale of each unconstrained one."""
    xp = namespace(levels)
    low, middle, high = bounds.unconstrain(levels, xp)
    is_periodic = np.isin(range(len(middle)), bounds.periodic)
    return xp.stack([middle, xp.where(is_periodic, np.nan, abs(high - low) / 2)])
