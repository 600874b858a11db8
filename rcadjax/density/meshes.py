"""Move a jaxpr from the mesh under which it was traced to the one under which it must run.

JAX writes the mesh into every type, and will not mix two. A model is traced where the caller
stands, but may run inside our shard_map, or be kept and run inside the caller's.
"""

from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, Var, jaxprs_in_params
from jax.sharding import AbstractMesh, ManualAxisType, Mesh, NamedSharding, PartitionSpec

from rcadjax import loops

_PLACEMENTS = ("reshard", "sharding_constraint")
_EXAMPLE = jax.ShapeDtypeStruct((1,), np.float32)


def without_mesh(closed: Any) -> Any:
    """Forget jax.set_mesh, and the mesh of any data. In a caller's shard_map, both must stay."""
    inputs = (*closed.jaxpr.constvars, *closed.jaxpr.invars)
    meshes = [jax.sharding.get_abstract_mesh(), *(v.aval.sharding.mesh for v in inputs)]
    if loops.manual_axes() or all(mesh.empty for mesh in meshes):
        return closed
    with jax.sharding.use_abstract_mesh(AbstractMesh((), ())):
        return _Retype().param(closed)


def evaluate(jaxpr: Any, arguments: tuple[Any, ...]) -> list[Any]:
    """Run a jaxpr that names no mesh under the present one."""
    if not jax.sharding.get_abstract_mesh().empty:
        jaxpr, arguments = _Retype().jaxpr(jaxpr), loops.varying(arguments)
    return jax.core.eval_jaxpr(jaxpr, [], *arguments)


class _Retype:
    """Gives every value the type that it would have if it were traced now, and were varying."""

    def __init__(self) -> None:
        self.mesh = jax.sharding.get_abstract_mesh()
        (self.copy,) = jax.make_jaxpr(jax.numpy.copy)(_EXAMPLE).eqns
        marking = jax.make_jaxpr(lambda: loops.varying(loops.zeros_like(_EXAMPLE)))()
        self.marks, self.kind = marking.eqns[1:], marking.out_avals[0].manual_axis_type

    def param(self, value: Any) -> Any:
        if isinstance(value, ClosedJaxpr) and (value.consts or not isinstance(value, Jaxpr)):
            return ClosedJaxpr(self.jaxpr(value.jaxpr), value.consts)
        if isinstance(value, Jaxpr):
            return self.jaxpr(value)
        if type(value) in (tuple, list):
            return type(value)(map(self.param, value))
        if isinstance(value, Mesh):
            return Mesh(np.empty((), object), ())
        return None if isinstance(value, NamedSharding) else value

    def jaxpr(self, jaxpr: Any) -> Any:
        names: dict[Any, Any] = {}
        equations: list[Any] = []

        def typed(atom: Any, varying: bool = True) -> Any:
            if not hasattr(atom.aval, "sharding"):  # a token
                return atom.aval
            whole = NamedSharding(self.mesh, PartitionSpec(*[None] * atom.aval.ndim))
            kind = self.kind if varying else ManualAxisType()
            return atom.aval.update(sharding=whole, manual_axis_type=kind)

        def marked(atom: Any) -> Any:
            for mark in self.marks:
                equations.append(mark.replace(invars=[atom], outvars=[atom := Var(typed(atom))]))
            return atom

        def read(atom: Any) -> Any:
            if isinstance(atom, Literal):
                on_mesh = not jax.typeof(atom.val).sharding.mesh.empty and hasattr(atom.val, "aval")
                return marked(
                    Literal(np.array(atom.val) if on_mesh else atom.val, typed(atom, False))
                )
            return names[atom]

        def define(variables: Any, varying: bool = True) -> list[Any]:
            made = [type(variable)(typed(variable, varying)) for variable in variables]
            names.update(zip(variables, made, strict=True))
            return made

        constants, inputs = define(jaxpr.constvars, False), define(jaxpr.invars)
        names.update({variable: marked(names[variable]) for variable in jaxpr.constvars})
        for old in jaxpr.eqns:
            one = self.copy if old.primitive.name in _PLACEMENTS else old
            varies = bool(old.invars or list(jaxprs_in_params(old.params)))
            params = {name: self.param(value) for name, value in one.params.items()}
            operands, made = list(map(read, old.invars)), define(old.outvars, varies)
            equations.append(
                one.replace(invars=operands, outvars=made, params=params, ctx=self.copy.ctx)
            )
            if not varies:
                names.update({variable: marked(names[variable]) for variable in old.outvars})
        outputs = list(map(read, jaxpr.outvars))
        return jaxpr.replace(constvars=constants, invars=inputs, outvars=outputs, eqns=equations)
