"""A user's function as it is now: the program that it runs, and the data that the program reads.

The program keys jit's cache and the data are arguments. So new data compile nothing, however the
function reaches them, and no cache can hold old data.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import DropVar, Jaxpr, Literal, Var

from rcadjax import compiled, loops
from rcadjax.base import PyTree, node, static
from rcadjax.density import meshes
from rcadjax.density.jaxprs import held_values, make_jaxpr, narrowest, repeats
from rcadjax.density.program import Program
from rcadjax.density.values import given, refusing_units

# Beyond this many, unpacking a model's Python floats would take longer than compiling them in.
_MOST_SCALARS = 1024
# Operations that XLA fuses for nothing, and whose results would cost memory traffic to store.
_FREE = ("broadcast_in_dim", "convert_element_type", "iota", "reshape", "slice", "squeeze")


Adjust = Callable[[Any], Any]


def unchanged(data: Any) -> Any:
    return data


@node
class Traced:
    """A function of one pytree, whose structure, shapes and dtypes are its `signature`."""

    arrays: tuple[Any, ...]
    scalars: dict[str, Any]  # a vector for each dtype
    program: Program = static()
    signature: Any = static()
    result: Any = static()  # its structure

    def __call__(self, argument: PyTree) -> PyTree:
        leaves = zip(jax.tree.leaves(argument), self.signature[1], strict=True)
        inputs = loops.varying([jnp.asarray(leaf, like.dtype) for leaf, like in leaves])
        scalars = _unpack(self.scalars)
        return self.result.unflatten(self.program(*self.arrays, *scalars, *inputs))

    @property
    def all_arrays(self) -> list[Any]:
        """With those that stay in the program, where a jitted function in a loop captured them."""
        return [*self.arrays, *filter(np.ndim, held_values(self.program.jaxpr))]

    def narrowest(self, dtype: np.dtype) -> int:
        """The bits of mantissa in the coarsest float that the argument passes through."""
        jaxpr = self.program.jaxpr
        return narrowest(jaxpr, jaxpr.invars[-len(self.signature[1]) :], dtype)

    @property
    def result_size(self) -> int:
        return sum(variable.aval.size for variable in self.program.jaxpr.outvars)


def signature(example: PyTree) -> Any:
    leaves, structure = jax.tree.flatten(example)
    return structure, tuple(jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves)


def _unpack(scalars: dict[str, Any]) -> list[Any]:
    return [scalar for name in sorted(scalars) for scalar in jnp.unstack(scalars[name])]


def _holds_data(equation: Any) -> bool:
    """Whether this calls a jitted function that has captured arrays."""
    if equation.primitive.name != "jit":
        return False
    called = equation.params["jaxpr"]
    return bool(called.consts) or any(map(_holds_data, called.jaxpr.eqns))


@dataclasses.dataclass
class _Rewrite:
    """A jaxpr's equations, with the data that they held moved out to new variables."""

    equations: list[Any] = dataclasses.field(default_factory=list)
    arrays: dict[Any, Any] = dataclasses.field(default_factory=dict)
    scalars: dict[Any, Any] = dataclasses.field(default_factory=dict)

    def array(self, aval: Any, value: Any) -> Any:
        self.arrays[variable := Var(aval)] = value
        return variable

    def call(self, closed: Any, inputs: Sequence[Any]) -> list[Any]:
        """Append the equations of `closed`, and return its outputs."""
        jaxpr = closed.jaxpr
        names = dict(zip(jaxpr.invars, inputs, strict=True))
        for variable, value in zip(jaxpr.constvars, closed.consts, strict=True):
            names[variable] = self.array(variable.aval, value)

        def read(atom: Any) -> Any:
            if not isinstance(atom, Literal):
                return names[atom]
            return self.array(atom.aval, atom.val) if np.ndim(atom.val) else atom

        for equation in jaxpr.eqns:
            operands = list(map(read, equation.invars))
            if _holds_data(equation):
                outputs = self.call(equation.params["jaxpr"], operands)
            else:
                outputs = [v if isinstance(v, DropVar) else Var(v.aval) for v in equation.outvars]
                self.append(equation.replace(invars=operands, outvars=outputs))
            names.update(zip(equation.outvars, outputs, strict=True))
        return list(map(read, jaxpr.outvars))

    def append(self, equation: Any) -> None:
        """Floats become data too, while keeping what XLA gains from a constant power or divisor."""
        operands, name = list(equation.invars), equation.primitive.name
        for i, atom in enumerate(operands):
            is_float = hasattr(atom, "val") and jnp.issubdtype(atom.aval.dtype, jnp.floating)
            if is_float and name != "pow" and len(self.scalars) < _MOST_SCALARS:
                value = np.array(atom.val, atom.aval.dtype)
                if name == "div" and i == 1:
                    with np.errstate(all="ignore"):
                        equation, value = equation.replace(primitive=jax.lax.mul_p), 1 / value
                operands[i] = Var(atom.aval)
                self.scalars[operands[i]] = value
        params = _product_params() if equation.primitive.name != name else equation.params
        self.equations.append(equation.replace(invars=operands, params=params))


@functools.cache
def _product_params() -> dict[str, Any]:
    return jax.make_jaxpr(jax.lax.mul)(1.0, 1.0).eqns[0].params


def _variables(atoms: Sequence[Any]) -> list[Any]:
    return [atom for atom in atoms if not isinstance(atom, Literal)]


def _split(rewrite: _Rewrite, outputs: list[Any]) -> tuple[list[Any], list[Any], list[Any]]:
    """Set apart the work on data alone, such as inverting a covariance, to be done only once.

    Returns the equations of that work, the rest, and the variables that pass between them.
    """
    from_data = {*rewrite.arrays, *rewrite.scalars}
    known = set(from_data)
    for equation in rewrite.equations:
        inputs = _variables(equation.invars)
        if not equation.effects and known.issuperset(inputs):
            known.update(equation.outvars)
            if from_data.intersection(inputs):
                from_data.update(equation.outvars)

    early: list[Any] = []
    late: list[Any] = []
    passed: list[Any] = []
    wanted_early, wanted_late = set(), set(_variables(outputs))
    for equation in reversed(rewrite.equations):
        made, inputs = equation.outvars, _variables(equation.invars)
        free = equation.primitive.name in _FREE or not any(v.aval.shape for v in (*inputs, *made))
        if made and from_data.issuperset(made) and not free:
            passed += [variable for variable in made if variable in wanted_late]
            wanted_early.update(wanted_late.intersection(made))
        elif equation.effects or wanted_late.intersection(made):
            late.append(equation)
            wanted_late.update(inputs)
        if wanted_early.intersection(made):
            early.append(equation)
            wanted_early.update(inputs)
    return early[::-1], late[::-1], [v for v in rewrite.arrays if v in wanted_late] + passed


@functools.partial(compiled.jit, static=(0,))
def _prepare(program: Program, arrays: list[Any], scalars: dict[str, Any]) -> list[Any]:
    return program(*arrays, *_unpack(scalars))


def _fresh(value: Any) -> Any:
    """A NumPy value as an array of JAX's dtype that JAX has not seen before."""
    if not isinstance(value, np.ndarray | np.generic):
        return value
    value = given(value, "Partial(function, data)")
    return np.asarray(value, jax.dtypes.canonicalize_dtype(value.dtype)).view()


def trace(
    function: Callable[[PyTree, PyTree], PyTree],
    data: PyTree,
    example: PyTree,
    differentiated: bool,
    adjust: Adjust = unchanged,
    checked_as: str = "",
) -> Traced:
    """Trace `function(data, argument)` for arguments like `example`.

    Every number that the function reads passes through `adjust` first.
    """
    data, form = jax.tree.map(_fresh, data), signature(example)
    example = form[0].unflatten(form[1])
    if loops.manual_axes():
        example = loops.varying(loops.zeros_like(example))
    # Under vmap, products become matrix-matrix ones, which GPUs and TPUs round to 10 bits or fewer
    # by default. No difference survives that, and a mean would keep the bias of a rounded matrix.
    with jax.default_matmul_precision("highest"), refusing_units():
        closed, result = make_jaxpr(function, data, example)
        if checked_as and not repeats(closed, function, data, example):
            raise ValueError(
                f"`{checked_as}` differs from call to call, as when it draws from NumPy's "
                "generator. JAX traces it once, so one draw would serve every particle and every "
                "step. Draw with jax.random from a key, or draw outside the function."
            )
    closed = meshes.without_mesh(closed)
    jaxpr, leaves, rewrite = closed.jaxpr, jax.tree.leaves(data), _Rewrite()
    given = [rewrite.array(v.aval, leaf) for v, leaf in zip(jaxpr.invars, leaves, strict=False)]
    inputs = jaxpr.invars[len(leaves) :]
    outputs = rewrite.call(closed, [*given, *inputs])
    early, late, passed = _split(rewrite, outputs)

    groups: dict[str, list[Any]] = {}
    for variable in rewrite.scalars:
        groups.setdefault(variable.aval.dtype.type.__name__, []).append(variable)
    order = [variable for name in sorted(groups) for variable in groups[name]]
    scalars = {
        name: adjust(np.array([rewrite.scalars[v] for v in group]))
        for name, group in groups.items()
    }

    def program(inputs: list[Any], equations: list[Any], outputs: list[Any]) -> Program:
        effects = frozenset().union(*(equation.effects for equation in equations))
        info = jaxpr.debug_info._replace(arg_names=None, result_paths=None)
        return Program(Jaxpr([], inputs, outputs, equations, effects, info), differentiated)

    values = {variable: adjust(array) for variable, array in rewrite.arrays.items()}
    if made := [variable for variable in passed if variable not in values]:
        preparation = program([*values, *order], early, made)
        values.update(zip(made, _prepare(preparation, list(values.values()), scalars), strict=True))
    return Traced(
        tuple(values[variable] for variable in passed),
        scalars,
        program([*passed, *order, *inputs], late, outputs),
        form,
        result,
    )
