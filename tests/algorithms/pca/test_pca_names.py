"""A `pca` result keeps its columns' names wherever it goes."""

import copy
import pickle
from collections import namedtuple

import jax
import numpy as np
import orbax.checkpoint as ocp
import pandas as pd
import pytest

import jaxqlp
from tests.helpers import KEY, assert_close, normal, quick

FRAME = pd.DataFrame(normal((30, 4)), columns=list("abcd"))


def exported(function, *arguments):
    stored = jax.export.export(jax.jit(function))(*arguments).serialize()
    return jax.export.deserialize(stored).call


def by_orbax(result, path):
    with ocp.StandardCheckpointer() as checkpointer:
        checkpointer.save(path, result)
        checkpointer.wait_until_finished()
        return checkpointer.restore(path, jax.tree.map(np.zeros_like, result))


def by_file(result, path):
    jaxqlp.save(path, result)
    return jaxqlp.load(path, jax.eval_shape(lambda: result))


WAYS = {
    "pickle": lambda result, _: pickle.loads(pickle.dumps(result)),
    "copy": lambda result, _: copy.deepcopy(result),
    "jit": lambda result, _: jax.jit(lambda x: x)(result),
    "fitted in jit": lambda *_: jax.jit(lambda key: jaxqlp.pca(key, FRAME, 2))(KEY),
    "host": lambda result, _: jax.device_get(result),
    "replace": lambda result, _: result._replace(components=result.components + 0),
    "export": lambda result, _: exported(lambda x: x, result)(result),
    "Orbax": by_orbax,
    "file": by_file,
}


@pytest.mark.parametrize("way", [quick("pickle"), *list(WAYS)[1:]])
def test_reordered_columns_are_still_refused(way, tmp_path):
    result = jaxqlp.pca(KEY, FRAME, 2)
    moved = WAYS[way](result, tmp_path / "result")
    assert_close(moved.transform(FRAME), result.scores, 1e-5)
    with pytest.raises(ValueError, match="column 'd' at position 0"):
        moved.transform(FRAME[list("dcba")])


def test_one_jitted_function_tells_names_apart():
    same, turned = jax.jit(lambda x: x), FRAME[list("dcba")]
    for table, given in ((FRAME, FRAME), (turned, turned), (turned.values, FRAME)):
        same(jaxqlp.pca(KEY, table, 2)).transform(given)


@pytest.mark.parametrize(
    "columns",
    [
        pd.date_range("2020", periods=4),
        pd.MultiIndex.from_product([["a", "b"], [1, 2]]),
        np.array([0.5, 1.5, 2.5, np.nan]),
    ],
)
def test_labels_of_any_kind(columns):
    frame = FRAME.set_axis(columns, axis=1)
    result = jaxqlp.pca(KEY, frame, 2)
    moved = exported(lambda x: x, result)(pickle.loads(pickle.dumps(result)))
    assert_close(moved.transform(frame), result.scores, 1e-5)
    with pytest.raises(ValueError, match="at position 0"):
        moved.transform(frame.iloc[:, [1, 0, 2, 3]])


def test_a_program_exported_for_a_plain_named_tuple_takes_a_result_with_names():
    result = jaxqlp.pca(KEY, FRAME, 2)
    Plain = namedtuple("Plain", result._fields)
    name = "jaxqlp.PrincipalComponents"
    jax.export.register_namedtuple_serialization(Plain, serialized_name=name.upper())
    stored = jax.export.export(jax.jit(lambda x: x))(Plain(*result)).serialize()
    call = jax.export.deserialize(
        stored.replace(name.upper().encode(), name.encode())
    ).call
    bare = jaxqlp.PrincipalComponents(*result)
    for given in (result, bare):
        assert_close(call(given), result, 0)
        assert jax.tree.structure(call(given)) == jax.tree.structure(bare)
        assert jax.tree.structure(call(given)) != jax.tree.structure(result)
