"""SciPy's `LinearOperator` and PyTorch's tensors give the dense result."""

import subprocess
import sys

import jax
import numpy as np
import pytest
from jax.sharding import NamedSharding
from jax.sharding import PartitionSpec as P
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import jaxqlp
from jaxqlp._operands.conversion import as_operand
from jaxqlp._operands.reading.host_arrays import as_array
from jaxqlp._operands.reading.torch_tensors import without_torch
from jaxqlp._operands.sparse.sparse import Sparse
from tests.helpers import KEY, TALL, distance, eps, normal, product, with_spectrum

A = with_spectrum([5, 3, 2], TALL)


@pytest.mark.parametrize("dtype", [np.float32, np.complex128])
def test_linear_operator_of_vectors(dtype):
    M = with_spectrum([5, 3, 2], TALL, dtype)
    operator = LinearOperator(TALL, M.dot, M.conj().T.dot, dtype=dtype)
    f = jaxqlp.rqlp(KEY, operator, 5)
    assert f.Q.dtype == dtype and distance(product(f), M) < 100 * eps(M)


def test_linear_operator_is_compiled_once_and_read_afresh():
    M = A.copy()
    operator = aslinearoperator(M)
    first, second = (jax.tree.structure(as_operand(operator)) for _ in range(2))
    assert first == second != jax.tree.structure(as_operand(aslinearoperator(M)))
    zero = jaxqlp.QLP(*(np.zeros((side, 1), "f4") for side in (60, 1, 40)))
    before = float(jaxqlp.estimate_error(KEY, operator, zero))
    M *= 2
    assert float(jaxqlp.estimate_error(KEY, operator, zero)) == pytest.approx(
        2 * before
    )


def test_linear_operator_under_vmap_and_shard_map():
    mesh, operator = jax.make_mesh((2,), ("x",)), aslinearoperator(A.astype(float))
    factor = jax.vmap(lambda start: jaxqlp.rqlp(KEY, operator, 5, start=start))
    per_shard = jax.shard_map(factor, mesh=mesh, in_specs=P("x"), out_specs=P("x"))
    starts = jax.device_put(normal((4, 40, 2)), NamedSharding(mesh, P("x")))
    f = jax.jit(per_shard)(starts)
    assert distance(product(f), np.stack([A] * 4)) < 1e-5


def test_linear_operator_without_adjoint_or_dtype():
    class Forward(LinearOperator):
        def _matvec(self, x):
            return 1j * (A @ x)

    assert as_operand(Forward(None, TALL)).dtype.kind == "c"
    for operator in (Forward(None, TALL), LinearOperator(TALL, A.dot)):
        with pytest.raises(TypeError, match="Give it rmatvec"):
            jaxqlp.rqlp(KEY, operator, 5)
    with pytest.raises(TypeError, match="needs the entries"):
        jaxqlp.cpqr(aslinearoperator(A))


class _OnVectors(LinearOperator):
    def _matvec(self, x):
        return np.einsum("ij,j", A, x)

    def _rmatvec(self, y):
        return np.einsum("ij,i", A, y)


def _rolled(shift):
    return lambda x: np.roll(x, shift, axis=-1)  # on a column, silently does nothing


@pytest.mark.parametrize("kind", ["subclass", "functions", "composed", "silent"])
def test_linear_operator_that_takes_no_columns(kind):
    subclass = _OnVectors(np.float32, TALL)
    functions = LinearOperator(TALL, subclass._matvec, subclass._rmatvec, dtype="f4")
    roll = LinearOperator((60, 60), _rolled(1), _rolled(-1), dtype="f4")
    operator, expected = {
        "subclass": (subclass, A),
        "functions": (functions, A),
        "composed": (functions + subclass, 2 * A),
        "silent": (roll @ aslinearoperator(A), np.roll(A, 1, axis=0)),
    }[kind]
    assert distance(product(jaxqlp.rqlp(KEY, operator, 3)), expected) < 1e-5


def test_a_failing_linear_operator_is_named():
    operator = LinearOperator(TALL, A.T.dot, A.T.dot, dtype="f4")
    with pytest.raises(ValueError, match=r"^matvec .* length 40, with ValueError"):
        jaxqlp.rqlp(KEY, operator, 3)


def test_a_linear_operator_with_nan_gives_nan():
    operator = aslinearoperator(np.where(A.max() == A, np.nan, A))
    assert np.isnan(jaxqlp.rqlp(KEY, operator, 3).l_values).all()


def test_import_loads_no_optional_library():
    heavy = "{'torch', 'sklearn', 'scipy.sparse'}"
    program = f"import sys, jaxqlp; print({heavy} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", program]).strip() == b"set()"


@pytest.fixture
def torch():
    return pytest.importorskip("torch")


def test_dense_tensors(torch):
    tensor, Z = torch.tensor(A), normal(TALL, np.complex64)
    for given, expected in [
        (torch.nn.Parameter(tensor), A),
        (torch.nn.Parameter(tensor).T * 2, 2 * A.T),
        (torch.nn.Parameter(tensor.bfloat16()), A.astype(jax.numpy.bfloat16)),
        (tensor.to(torch.float8_e5m2), A.astype(jax.numpy.float8_e5m2)),
        (tensor > 0, A > 0),
        (torch.tensor(Z).conj(), Z.conj()),
    ]:
        array = as_array("A", given)
        assert array.itemsize >= 4 and np.array_equal(
            array, expected.astype(array.dtype)
        )
    f = jaxqlp.rqlp(KEY, torch.nn.Parameter(tensor), 5)
    assert distance(f @ torch.ones(40), A.sum(axis=1)) < 1e-5
    with pytest.raises(ValueError, match="meta device"):
        jaxqlp.rqlp(KEY, tensor.to("meta"), 5)


def test_a_wide_tensor_is_centred_before_it_is_narrowed(torch):
    C = jaxqlp.centered(torch.tensor(A.astype(float) + 1.7e9))
    entries = C.matrix.array - C.matrix.array.mean(axis=0)
    assert distance(entries, A - A.mean(axis=0)) < 1e-5


@pytest.mark.filterwarnings("ignore:Sparse .* tensor support is in beta")
def test_sparse_tensors(torch):
    M = np.where(A > 0.05, A, 0)
    tensor = torch.tensor(M, requires_grad=True)
    for given in (tensor.to_sparse(), tensor.to_sparse_csr(), tensor.to_sparse(1)):
        sparse = without_torch("A", given)
        assert np.array_equal(sparse.todense(), M)
        assert isinstance(as_operand(given), Sparse)
        assert jaxqlp.centered(given.double()).shape == TALL
    assert as_operand(torch.stack([tensor] * 3).to_sparse()).shape == (3, *TALL)
    with pytest.raises(TypeError, match="to_dense"):
        as_array("x", tensor.to_sparse())
