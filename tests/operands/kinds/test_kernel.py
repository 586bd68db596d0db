"""A `Kernel` is the matrix of its function's values, and is never formed."""

import copy
import pickle

import equinox as eqx
import equinox.internal
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxqlp
from jaxqlp._operands.kinds import kernel_matrix
from tests.helpers import (
    KEY,
    RANDOMIZED,
    assert_close,
    central_difference,
    distance,
    normal,
    optimised_jit,
    quick,
)
from tests.kernel_functions import gaussian, gaussian_matrix, points

X, Y = points(70), points(50, seed=1)


@pytest.fixture
def small_blocks(monkeypatch):
    """Blocks of eight rows, which divide neither side."""
    monkeypatch.setattr(kernel_matrix, "_rows_in_block", lambda _: 8)
    jax.clear_caches()
    yield
    jax.clear_caches()


@pytest.mark.quick
def test_products_of_many_blocks():
    X, Y, V = points(3001, 3), points(2503, 3, seed=1), normal((2503, 2))
    K, A = jaxqlp.Kernel(gaussian(0.3), X, Y), gaussian_matrix(0.3, X, Y)
    assert K.shape == A.shape and K.dtype == np.float32
    assert distance(optimised_jit(lambda K: K @ V)(K), A @ V) < 1e-5
    assert distance(K @ (1j * V[:, 0]), A @ (1j * V[:, 0])) < 1e-5


CALLS = {
    **{name: lambda A, f=f: f(A, 4).reconstruct() for name, f in RANDOMIZED.items()},
    "adaptive": lambda A: jaxqlp.adaptive_rqlp(KEY, A, 0.1, 12).qlp.reconstruct(),
    "svds": lambda A: jaxqlp.svds(KEY, A, 3).S,
    "pca": lambda A: jaxqlp.pca(KEY, A, 3, scale=True).singular_values,
    "centered": lambda A: jaxqlp.rqlp(KEY, jaxqlp.centered(A), 3).reconstruct(),
    "interpolative": lambda A: jaxqlp.interpolative(KEY, A, 4).X,
    "cur": lambda A: jaxqlp.cur(KEY, A, 4).U,
    "track": lambda A: jaxqlp.track(KEY, A, jaxqlp.rqlp(KEY, A, 3)).reconstruct(),
    "error": lambda A: jaxqlp.estimate_error(KEY, A, jaxqlp.rqlp(KEY, A, 3)),
    "Stream": lambda A: jaxqlp.Stream.init(KEY, A.shape, 3, dtype=A.dtype).add(A).Z,
    "qlp": lambda A: jaxqlp.qlp(A, 4).L,
    "cpqr": lambda A: jaxqlp.cpqr(A, 4).R,
    "qr": lambda A: jaxqlp.qr(A)[1][0],
}


@pytest.mark.x64
@pytest.mark.parametrize("name", CALLS)
def test_every_factorisation_gives_the_dense_result(name, small_blocks):
    def wave(x, y):
        return gaussian(0.3)(x, y).astype(complex) * jnp.exp(
            lax.complex(0.0, x[0] * y[1])
        )

    x, y = np.float64(X), np.float64(Y)
    A = gaussian_matrix(0.3, x, y) * np.exp(1j * np.outer(x[:, 0], y[:, 1]))
    assert distance(CALLS[name](jaxqlp.Kernel(wave, x, y)), CALLS[name](A)) < 1e-9


@pytest.mark.x64
@pytest.mark.parametrize("name", ["rqlp", "lowrank", "svds", "eigsh"])
def test_derivatives_in_the_points_and_the_closure(name, small_blocks):
    call = CALLS.get(name, lambda A: jaxqlp.eigsh(KEY, A, 3).values)

    def loss(parameters):
        length, X = parameters[0, 0], parameters[1:]
        return jnp.sum(jnp.sin(call(jaxqlp.Kernel(gaussian(length), X))))

    at = np.vstack([[0.3, 0], X])
    direction = normal(at.shape, float)
    expected = central_difference(jax.jit(loss), at, direction)
    assert np.isclose(np.sum(jax.jit(jax.grad(loss))(at) * direction), expected, 1e-5)


@pytest.mark.x64
@pytest.mark.parametrize("name", ["lowrank", "eigsh", "pivoted_cholesky"])
@pytest.mark.parametrize("derivative", [jax.grad, jax.jacfwd])
def test_a_kink_in_the_points_leaves_the_length_its_derivative(name, derivative):
    def loss(length):
        K = jaxqlp.Kernel(
            lambda x, y: jnp.exp(-jnp.linalg.norm(x - y) / length), points(70, 2, float)
        )
        return jnp.sum(getattr(jaxqlp, name)(KEY, K, 3).reconstruct() ** 2)

    expected = central_difference(jax.jit(loss), 0.5, 1.0)
    assert np.isclose(jax.jit(derivative(loss))(0.5), expected, 1e-5)


@pytest.mark.parametrize("name", ["rqlp", "lowrank", "eigsh"])
def test_nothing_square_is_formed_in_a_gradient(name):
    def loss(length, X):
        f = getattr(jaxqlp, name)(KEY, jaxqlp.Kernel(gaussian(length), X), 4)
        return jnp.sum(f[1])

    n = 50_000
    compiled = jax.jit(jax.grad(loss, (0, 1))).lower(np.float32(1), points(n)).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 4 * n * n / 20


@pytest.mark.parametrize(
    ("total", "terms"),
    [
        (lambda f, lengths: jnp.sum(f(lengths)), 64),
        (lambda f, lengths: jnp.sum(jax.lax.map(f, lengths.reshape(2, -1))), 128),
        (lambda f, lengths: sum(map(f, lengths)), 64),
    ],
    ids=["vector", "loop", "written out"],
)
def test_blocks_are_sized_by_what_an_entry_needs(total, terms):
    def times(lengths, x, v):
        def function(x, y):
            return total(lambda length: jnp.exp(-((x - y) ** 2) / length), lengths)

        return jaxqlp.Kernel(function, x) @ v

    lengths, n = np.linspace(0.1, 1, terms, dtype="f4"), 200_000
    x = jax.ShapeDtypeStruct((n,), "f4")
    plan = jax.jit(times).lower(lengths, x, x).compile().memory_analysis()
    assert (
        plan.temp_size_in_bytes < 4 * 128 * n * 4
    )  # a few blocks of the plainest kernel
    x = points(300, 1)[:, 0]
    dense = np.exp(-((x[:, None, None] - x[:, None]) ** 2) / lengths).sum(-1)
    assert distance(jax.jit(times)(lengths, x, x), dense @ x) < 1e-5


def with_an_array(length):
    lengths = np.full(2, length, np.float32)
    return lambda x, y: gaussian(1)(x / lengths, y / lengths)


class Scaled(eqx.Module):
    length: jax.Array

    def __call__(self, x, y):
        return gaussian(self.length)(x, y)


def with_control_flow(length):
    def function(x, y):
        square = lax.fori_loop(0, 2, lambda i, s: s + (x[i] - y[i]) ** 2, 0 * x[0])
        return jnp.exp(-jax.nn.relu(square) / (2 * length**2))

    return function


@jax.custom_vjp
def exponential(x):
    return jnp.exp(x)


exponential.defvjp(lambda x: (jnp.exp(x),) * 2, lambda y, dy: (y * dy,))


def with_inner_programs(length):
    """Each part holds a jaxpr, whose types JAX does not adapt."""

    @jax.checkpoint
    def function(x, y):
        z = jnp.linalg.solve(length * jnp.eye(2, dtype=x.dtype), x - y)
        square = lax.scan(lambda s, x: (s + x * x, None), 0 * z[0], z)[0]
        return exponential(-jax.nn.relu(square) / 2)

    return function


@pytest.mark.parametrize("how", ["explicit", "shard_map", "shard_map over lengths"])
def test_inner_programs_on_a_mesh(how):
    def error(length, X):
        K = jaxqlp.Kernel(with_inner_programs(length), X)
        return jaxqlp.pivoted_cholesky(KEY, K, 3).error + jnp.mean(K @ X)

    mesh, X, length = jax.make_mesh((2,), ("x",)), points(80), np.float32(0.3)
    gradient = jax.jit(jax.grad(error))
    if how == "explicit":
        expected = gradient(length, X)
    elif how == "shard_map over lengths":
        expected = gradient(length, X) + 2 * gradient(2 * length, X)

        def own(length, X):
            factor = 1 + lax.axis_index("x").astype(X.dtype)
            return lax.psum(error(factor * length, X), "x")

        summed = jax.shard_map(own, in_specs=jax.P(), out_specs=jax.P())
        gradient = jax.jit(jax.grad(lambda c, X: summed(c, jax.reshard(X, jax.P()))))
    else:
        expected = gradient(length, X[:40]) + gradient(length, X[40:])
        specs = {"in_specs": (jax.P(), jax.P("x")), "out_specs": jax.P()}
        summed = jax.shard_map(lambda *x: lax.psum(error(*x), "x"), **specs)
        gradient = jax.jit(jax.grad(summed))
    with jax.set_mesh(mesh):
        found = gradient(jnp.float32(length), jax.device_put(X, jax.P("x")))
    assert np.isclose(found, expected, 1e-4)


@pytest.mark.parametrize(
    "make",
    [
        quick(lambda length: gaussian(jnp.float32(length))),
        gaussian,
        lambda length: gaussian(np.float32(length)),
        with_an_array,
        lambda length: Scaled(jnp.float32(length)),
        with_control_flow,
        lambda length: with_inner_programs(jnp.float32(length)),
        lambda length: lambda x, y: gaussian(1)(x, y) ** (1 / length**2),
    ],
)
def test_new_values_need_no_new_compilation(make):
    traces = []

    @jax.jit
    def row_sums(K):
        traces.append(None)
        return K @ jnp.ones(len(X), X.dtype)

    for length in (0.2, 0.3, 0.7):
        found = row_sums(jaxqlp.Kernel(make(length), X))
        assert distance(found, gaussian_matrix(length, X).sum(1)) < 1e-5
    assert len(traces) == 1


def test_programs_that_differ_are_told_apart():
    def with_rule(slope):
        @jax.custom_jvp
        def identity(x):
            return x

        identity.defjvp(lambda x, dx: (x[0], slope * dx[0]))
        return lambda x, y: identity(x[0] * y[0])

    @jax.jit
    def total(K):
        return jnp.sum(K @ jnp.ones(len(X), X.dtype))

    def gradient(function):
        return jax.grad(lambda X: total(jaxqlp.Kernel(function, X)))(X)

    assert_close(gradient(with_rule(3.0)), 3 * gradient(with_rule(1.0)), 1e-6)
    A = np.outer(X[:, 0], X[:, 1])
    for function, expected in [
        (lambda x, y: (x[0] * y[1]) ** 1.5, A**1.5),
        (lambda x, y: (x[0] * y[1]) ** 2.5, A**2.5),
        (lambda x, y: x[0] * y[1] - y[1], A - X[None, :, 1]),
        (lambda x, y: x[0] * y[1] - x[0], A - X[:, :1]),
        (
            lambda x, y: lax.cond(x[0] < 2, lambda: 2 * x[0], lambda: y[1]),
            2 * X[:, [0] * 70],
        ),
        (
            lambda x, y: lax.cond(x[0] < 2, lambda: 3 * x[0], lambda: y[1]),
            3 * X[:, [0] * 70],
        ),
    ]:
        assert np.isclose(total(jaxqlp.Kernel(function, X)), expected.sum(), 1e-5)


def test_rules_within_rules_are_told_apart():
    def curvature(slope):
        inner, outer = jax.custom_jvp(lambda x: jnp.exp(x)), jax.custom_jvp(jnp.exp)
        inner.defjvp(lambda x, dx: (inner(*x), slope * inner(*x) * dx[0]))
        outer.defjvp(lambda x, dx: (outer(*x), inner(*x) * dx[0]))

        def total(c):
            return jnp.sum(jaxqlp.Kernel(lambda x, y: outer(c * x @ y), X) @ X)

        return jax.grad(jax.grad(total))(jnp.float32(1))

    assert np.isclose(curvature(2.0), 2 * curvature(1.0), 1e-5)


def test_a_rule_may_refuse_the_points():
    def total(c):
        def function(x, y):
            return c * eqx.internal.nondifferentiable(x) @ y

        return jnp.sum(jaxqlp.Kernel(function, X) @ X)

    assert np.isclose(jax.grad(total)(jnp.float32(2)), np.sum(X @ X.T @ X), 1e-5)


def test_it_keeps_the_values_of_the_moment():
    scale, x = np.ones(2, np.float32), X.copy()

    def function(x, y):
        return jnp.sum(scale * x * y)

    first = jaxqlp.Kernel(function, x)
    scale, x[:] = 2 * scale, 0
    second, ones = jaxqlp.Kernel(function, X), np.ones(len(X), np.float32)
    assert distance(first @ ones, X @ X.T @ ones) < 1e-5
    assert distance(second @ ones, 2 * X @ X.T @ ones) < 1e-5


def test_points_may_be_a_pytree_with_integers():
    table, tasks = jnp.float32([[2, 1], [1, 3]]), np.arange(len(X)) % 2

    def function(a, b):
        return table[a["task"], b["task"]] * gaussian(0.3)(a["x"], b["x"])

    K = jaxqlp.Kernel(function, {"x": X, "task": tasks})
    A = np.asarray(table)[np.ix_(tasks, tasks)] * gaussian_matrix(0.3, X)
    assert distance(K @ X, A @ X) < 1e-5
    counts = jaxqlp.Kernel(lambda i, j: i == j, np.arange(5))
    assert (counts @ np.arange(5)).tolist() == [0, 1, 2, 3, 4]


def test_plain_functions_need_no_annotations_on_an_explicit_mesh():
    def error(X):
        def function(x, y):
            i, j = ((z[0] > 0.5).astype("int32") for z in (x, y))
            return jnp.float32([[2, 1], [1, 3]])[i, j] * jnp.prod(jnp.minimum(x, y))

        return jaxqlp.pivoted_cholesky(KEY, jaxqlp.Kernel(function, X), 3).error

    expected = jax.grad(error)(X)
    with jax.set_mesh(jax.make_mesh((2,), ("x",))):
        assert_close(jax.grad(error)(jax.device_put(X, jax.P("x"))), expected, 1e-4)


def test_it_can_be_copied_but_not_pickled():
    K = jaxqlp.Kernel(gaussian(0.3), X)
    assert_close(copy.deepcopy(K) @ X, K @ X, 0)
    with pytest.raises(TypeError, match="cannot be pickled"):
        pickle.dumps(K)


def test_long_integers_and_a_stack_are_refused():
    with jax.enable_x64(False), pytest.raises(ValueError, match="need 64 bits"):
        jaxqlp.Kernel(jnp.equal, np.array([0, 2**32]))
    stack = jax.vmap(lambda X: jaxqlp.Kernel(jnp.dot, X))(np.stack([X, X]))
    with pytest.raises(ValueError, match="for a stack of them use"):
        stack @ X
    assert distance(jax.vmap(lambda K: K @ X)(stack)[1], X @ X.T @ X) < 1e-5


@pytest.mark.quick
@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: jaxqlp.Kernel(jnp.subtract, X), ValueError, r"scalar.*shape \(2,\)"),
        (
            lambda: jaxqlp.Kernel(lambda x, y: None, X),
            ValueError,
            "must return a scalar",
        ),
        (lambda: jaxqlp.Kernel(lambda x, y: (x @ y,) * 2, X), ValueError, "a scalar"),
        (lambda: jaxqlp.Kernel(X, jnp.dot), TypeError, "function comes first"),
        (lambda: jaxqlp.Kernel(jnp.dot, (X, Y)), ValueError, "the same points"),
        (
            lambda: jaxqlp.Kernel(jnp.dot, X, Y[:0]),
            ValueError,
            "Y must .* at least one",
        ),
        (lambda: jaxqlp.Kernel(jnp.dot, X.tolist()), ValueError, "an array first"),
        (lambda: jaxqlp.Kernel(jnp.dot, X, Y) @ X, ValueError, r"needs \(50,\)"),
    ],
)
def test_errors_name_their_cause(call, error, message):
    with pytest.raises(error, match=message):
        call()
