"""A model is always used as it is at the call, and new data compile nothing."""

import collections
import dataclasses
import functools
import gc
import tracemalloc
import types
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.tree_util import Partial

import rcadjax
from tests.helpers import evolve, quadratic


def centre(logdensity):
    """Where the sampler takes a unit Gaussian's mean to be: minus the gradient of f at zero."""
    return -float(rcadjax.rcad_o(logdensity, 0.1, fd_step=0.5).init(0.0).memory[0])


def attribute(holder):
    return (lambda: holder.value), functools.partial(setattr, holder, "value")


def item(holder, key):
    return (lambda: holder[key]), functools.partial(holder.__setitem__, key)


def through(encode, decode):
    """A container that holds another kind of thing than a number."""
    box = {}
    return (lambda: decode(box[0])), lambda value: box.update({0: encode(value)})


def in_place(array):
    return (lambda: jnp.sum(array) / array.size), array.fill


def redefined_helper():
    space = {}
    exec("def read(): return helper()", space)
    return space["read"], lambda value: exec(f"def helper(): return {value}", space)


def data_frame():
    frame = pd.DataFrame({"y": [0.0, 0.0]})
    return (lambda: jnp.mean(frame["y"].to_numpy())), functools.partial(frame.__setitem__, "y")


def jitted_mean(array):
    return jax.jit(lambda: jnp.mean(array))


class Slotted:
    __slots__ = ("value",)


BANDS = {f"band {n}": np.full(3, float(n)) for n in range(16)}
CONTAINERS = {
    "dict": lambda: item({}, "a"),
    "list of floats": lambda: item([0.0, 0.0], 1),
    "deque": lambda: item(collections.deque([0]), 0),
    "bytes": lambda: item(bytearray(1), 0),
    "module attribute": lambda: attribute(types.ModuleType("settings")),
    "class attribute": lambda: attribute(type("Settings", (), {})),
    "slot": lambda: attribute(Slotted()),
    "DataFrame": data_frame,
    "helper defined again": redefined_helper,
    "string": lambda: through("band {}".format, lambda band: jnp.mean(BANDS[band])),
    "loop count": lambda: through(int, lambda n: sum(jnp.ones(()) for _ in range(n))),
    "bools": lambda: through(lambda v: [i < v for i in range(15)], sum),
    "float32 scalar": lambda: through(np.float32, lambda v: v),
    "JAX array": lambda: through(lambda v: jnp.full(2, v), jnp.mean),
    "new jitted helper": lambda: through(lambda v: jitted_mean(np.full(2, v)), lambda f: f()),
    "scan": lambda: through(
        float, lambda v: jax.lax.scan(lambda c, _: (c + v / 2, None), 0.0, length=2)[0]
    ),
    "callback": lambda: through(
        float, lambda v: jax.pure_callback(lambda: np.float32(v), jnp.zeros(()))
    ),
    "float64 in place": lambda: in_place(np.zeros(4)),
    "float32 in place": lambda: in_place(np.zeros(4, np.float32)),
    "int64 in place": lambda: in_place(np.zeros(4, np.int64)),
    "0-d in place": lambda: in_place(np.zeros(())),
}


@dataclasses.dataclass
class Model:
    read: object

    def __call__(self, x):
        return quadratic(x - self.read())

    @functools.partial(jax.jit, static_argnums=0)
    def jitted(self, x):
        return self(x)

    __hash__ = object.__hash__


WRAPPERS = [
    lambda read: lambda x: quadratic(x - read()),
    lambda read: jax.jit(lambda x: quadratic(x - read())),
    lambda read: Partial(lambda sd, x: quadratic((x - read()) / sd), 1.0),
    lambda read: functools.partial(Model.__call__, Model(read)),
    lambda read: Model(read).jitted,
    Model,
]


def test_a_model_changed_through_any_container_is_never_the_old_one():
    rng = np.random.default_rng(0)
    for name, make in CONTAINERS.items():
        read, write = make()
        model = WRAPPERS[rng.integers(len(WRAPPERS))](read)
        for value in rng.permutation(16)[:3].tolist():
            write(value)
            assert centre(model) == pytest.approx(value, abs=1e-3), name


@pytest.mark.parametrize("wrap", WRAPPERS)
def test_every_way_of_passing_a_function(wrap):
    model = wrap(lambda: jnp.mean(BANDS[band]))
    for n in (3, 5):
        band = f"band {n}"
        assert centre(model) == pytest.approx(n, abs=1e-3)


def test_every_function_that_a_call_takes_is_traced_at_that_call():
    now = [0.0]
    sampler = rcadjax.rcd_o(
        lambda x: quadratic(x - now[0]), lambda _: now[0] / 2 + 1e-9, surrogate=lambda x: now[0] * x
    )
    for now[0] in (0.0, 2.0):
        found = rcadjax.estimate(0, sampler, lambda _: now[0], lambda x: x * now[0], 2, 0)
        assert found.mean == now[0] ** 2
        ensemble = rcadjax.init(0, sampler, np.zeros(4000))
        _, trace = rcadjax.run(sampler, ensemble, 1, lambda x: x + now[0])
        assert abs(trace[0] - 2 * now[0]) < 0.1


def test_an_array_changed_in_place_leaves_the_users_caches_alone(compilations):
    data = np.zeros(3)

    def logdensity(x):
        return quadratic(x - jnp.mean(data))

    theirs = jax.jit(logdensity)  # it holds JAX's float32 copy of `data`
    theirs(0.0)
    assert centre(logdensity) == 0
    data += 4
    assert centre(logdensity) == centre(Partial(lambda a, x: quadratic(x - a[0]), data)) == 4
    compilations.clear()
    theirs(0.0)
    assert not compilations


def test_a_memmap_is_not_read_whole(tmp_path):
    table = np.memmap(tmp_path / "table", np.float64, "w+", shape=2**27)
    table[5:8] = 3
    tracemalloc.start()
    try:
        assert centre(lambda x: quadratic(x - jnp.mean(table[5:8]))) == pytest.approx(3)
        assert tracemalloc.get_traced_memory()[1] < table.nbytes / 50
    finally:
        tracemalloc.stop()


def test_new_closures_compile_nothing_and_their_data_are_freed(compilations):
    def make(y, scale):
        return lambda x: quadratic((x - jnp.log(y)) / scale) + 0 * jnp.logaddexp(x, y.mean())

    for i, convert in enumerate([np.asarray, np.asarray, jnp.asarray, jnp.asarray]):
        y = convert(np.full(50, np.exp(i)))
        compilations.clear()
        x = evolve(rcadjax.rcad_o(make(y, 1.0 + i / 9), 0.01), np.zeros(64), 50).position
        assert abs(x.mean() - i) < 0.1
        assert not compilations or i % 2 == 0
        held, y = weakref.ref(y), None
        gc.collect()
        assert held() is None


def test_work_on_the_data_alone_stays_out_of_the_loop():
    covariance = np.array([[2.0, 1.0], [1.0, 2.0]])
    sampler = rcadjax.rcad_o(lambda x: -0.5 * x @ jnp.linalg.inv(covariance) @ x, 0.1)
    np.testing.assert_allclose(sampler.init([3.0, 0.0]).memory, [2, -1], atol=1e-3)
    bound = sampler.bound(rcadjax.density.positions.Layout.of(np.zeros(2, np.float32)))
    assert "lu" not in str(bound.density.function.program.jaxpr).split()
    np.testing.assert_allclose(bound.density.function.arrays[0], np.linalg.inv(covariance), 1e-5)


def test_a_callers_jit_compiles_again_only_when_the_model_has_changed(compilations):
    data = np.zeros(1)

    def logdensity(x):
        return quadratic(x - data)

    @jax.jit
    def found(sampler):
        return -sampler.init(0.0).memory

    assert found(rcadjax.rcad_o(logdensity, 0.1)) == 0
    compilations.clear()
    found(rcadjax.rcad_o(logdensity, 0.2))
    assert not compilations
    data += 3
    np.testing.assert_allclose(found(rcadjax.rcad_o(logdensity, 0.2)), 3, rtol=1e-3)


def test_a_callback_that_is_defined_anew_at_each_trace_compiles_once(compilations):
    """As Equinox's errors are, and so those of every Diffrax model."""

    def logdensity(x):
        return quadratic(x - jax.pure_callback(lambda: np.float32(2), jnp.zeros(())))

    for _ in range(2):
        compilations.clear()
        assert centre(logdensity) == pytest.approx(2, abs=1e-3)
    assert not compilations


def test_a_custom_derivative_rule_is_never_an_old_one():
    def slope(factor):
        shift = jax.custom_jvp(lambda a: a)
        shift.defjvp(lambda a, t: (a[0], factor * t[0]))
        return jax.grad(
            lambda a: (
                rcadjax.rcad_o(lambda x: quadratic(x - shift(a)), 0.1, 0.5).init(0.0).memory[0]
            )
        )(1.0)

    assert (slope(1.0), slope(3.0)) == pytest.approx((-1, -3))


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_data_are_fresh_while_a_callers_jit_holds_copies_of_them(dtype):
    vector, number = np.zeros(4, dtype), np.zeros((), dtype)

    def logdensity(x):
        return quadratic(x - vector - number) / 4

    theirs = jax.jit(logdensity)
    for value in (0, 1, 2):
        theirs(0.0)  # its trace holds JAX's copies of the arrays
        vector.fill(value), number.fill(value)
        assert centre(logdensity) == pytest.approx(2 * value, abs=1e-4)
