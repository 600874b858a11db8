"""The Wasserstein bounds of Ding and Li (NeurIPS 2020), and their recipes for h and M.

f is mu-strongly convex with an L-Lipschitz gradient, and kappa = L / mu. The arguments
`convexity`, `lipschitz` and `hessian_lipschitz` are mu, L and H. `initial_distance` is W_2 at
step 0.
"""

import math
import warnings
from typing import NamedTuple

from rcadjax.base import check_count, check_positive


class Bound(NamedTuple):
    """transient + floor, with the conditions of the theorem that the arguments do not meet."""

    transient: float
    floor: float
    violations: tuple[str, ...]

    @property
    def value(self) -> float:
        return self.transient + self.floor

    @property
    def applies(self) -> bool:
        return not self.violations


class Recipe(NamedTuple):
    step_size: float
    num_steps: int
    fd_step: float  # what the theorem asks for, which rounding may not allow


def _bound(theorem: str, transient: float, floor: float, conditions: dict[str, bool]) -> Bound:
    violations = tuple(condition for condition, met in conditions.items() if not met)
    if violations:
        warnings.warn(
            f"Theorem {theorem} does not apply: it needs {' and '.join(violations)}.", stacklevel=3
        )
    return Bound(transient, floor, violations)


def _kappa(convexity: float, lipschitz: float) -> float:
    kappa = check_positive("lipschitz", lipschitz) / check_positive("convexity", convexity)
    if kappa < 1:
        raise ValueError(
            f"`lipschitz` ({lipschitz}) cannot be less than `convexity` ({convexity})."
        )
    return kappa


def _time(d: int, step_size: float, num_steps: int) -> float:
    check_count("d", d)
    return check_positive("step_size", step_size) * check_count("num_steps", num_steps, 0)


def rcd_u_lower_bound(d: int, step_size: float, num_steps: int) -> Bound:
    """Theorem 4.1: RCD-U on N(0, I), gamma = 1, from x ~ N(1/8, I), is at least this far off.

    The theorem says d > 2, but its proof needs d > 1872, as the journal version states. It also
    asks for h < 1 / (100 (1 + C_1)) with C_1 left open, which cannot be checked.
    """
    time, h = _time(d, step_size, num_steps), step_size
    return _bound(
        "4.1",
        math.exp(-2 * time) * math.sqrt(d) / 1024,
        d**1.5 * h / 2304,
        {"d > 1872": d > 1872, "h < 1 / (1440^2 d)": h < 1 / (1440**2 * d)},
    )


def _overdamped_constants(d: int, mu: float, kappa: float, hessian: float) -> tuple[float, float]:
    """The largest step that Theorem 5.1 allows, and its floor divided by h."""
    c1, c2 = 77 * kappa**2 * mu, hessian**2 / mu**2 + 20 * kappa**2 + kappa**3 * mu / d
    return 1 / (3 * (1 + 9 * d) * kappa**2 * mu), 2 * math.sqrt(d**3 * c1 + d**2 * c2)


def rcad_o_bound(
    d: int,
    step_size: float,
    num_steps: int,
    *,
    convexity: float,
    lipschitz: float,
    hessian_lipschitz: float,
    initial_distance: float,
    fd_step: float = 0.0,
) -> Bound:
    """Theorem 5.1: an upper bound on W_2 for RCAD-O."""
    time, kappa = _time(d, step_size, num_steps), _kappa(convexity, lipschitz)
    limit, slope = _overdamped_constants(d, convexity, kappa, hessian_lipschitz)
    return _bound(
        "5.1",
        math.exp(-convexity * time / 4) * math.sqrt(1 + kappa**-2) * initial_distance,
        slope * step_size,
        {"h < 1 / (3 (1 + 9d) kappa^2 mu)": step_size < limit, "eta < h": fd_step < step_size},
    )


def rcad_o_recipe(
    accuracy: float,
    d: int,
    *,
    convexity: float,
    lipschitz: float,
    hessian_lipschitz: float,
    initial_distance: float,
) -> Recipe:
    """A step size and count that hold each term of Theorem 5.1 to half of `accuracy`."""
    accuracy, kappa = check_positive("accuracy", accuracy), _kappa(convexity, lipschitz)
    limit, slope = _overdamped_constants(check_count("d", d), convexity, kappa, hessian_lipschitz)
    h = min(math.nextafter(limit, 0), accuracy / (2 * slope))
    reduction = max(1, 2 * math.sqrt(1 + kappa**-2) * initial_distance / accuracy)
    return Recipe(h, math.ceil(4 / (h * convexity) * math.log(reduction)), h / 2)


def _underdamped_limit(d: int, kappa: float, constant: float) -> float:
    return min(1 / (100 * (1 + constant) * kappa), 1 / (1648 * kappa * d))


def rcad_u_bound(
    d: int,
    step_size: float,
    num_steps: int,
    *,
    convexity: float,
    lipschitz: float,
    initial_distance: float,
    gamma: float | None = None,
    fd_step: float = 0.0,
    constant: float = 0.0,
) -> Bound:
    """Theorem 5.2: an upper bound on W_2 in (x, v) for RCAD-U. `gamma` is 1 / L by default.

    `constant` is the theorem's D, which the paper leaves open. It matters only if 1 + D > 16.48 d.
    """
    time, kappa = _time(d, step_size, num_steps), _kappa(convexity, lipschitz)
    h, mu = step_size, convexity
    limit = _underdamped_limit(d, kappa, constant)
    return _bound(
        "5.2",
        4 * math.sqrt(2) * math.exp(-time / (8 * kappa)) * initial_distance,
        600 * math.sqrt(h**3 * d**4 / mu)
        + 200 * math.sqrt(kappa * h**2 * d / mu)
        + 350 * math.sqrt(kappa * h**5 * d**2),
        {
            "h <= min(1 / (100 (1 + D) kappa), 1 / (1648 kappa d))": h <= limit,
            "eta < h^3": fd_step < h**3,
            "gamma = 1 / L": gamma is None or math.isclose(gamma * lipschitz, 1),
        },
    )


def rcad_u_recipe(
    accuracy: float,
    d: int,
    *,
    convexity: float,
    lipschitz: float,
    initial_distance: float,
    constant: float = 0.0,
) -> Recipe:
    """A step size and count that hold each term of Theorem 5.2 to a quarter of `accuracy`.

    The paper's recipe drops the factor 100 of the theorem's condition. This one keeps it.
    """
    epsilon, kappa = check_positive("accuracy", accuracy), _kappa(convexity, lipschitz)
    d, mu = check_count("d", d), convexity
    h = min(
        (epsilon / 2400) ** (2 / 3) * mu ** (1 / 3) / d ** (4 / 3),
        epsilon / 800 * math.sqrt(mu / (kappa * d)),
        (epsilon / (1400 * d)) ** (2 / 5) / kappa ** (1 / 5),
        _underdamped_limit(d, kappa, constant),
    )
    reduction = max(1, 16 * math.sqrt(2) * initial_distance / epsilon)
    return Recipe(h, math.ceil(8 * kappa / h * math.log(reduction)), h**3 / 2)
