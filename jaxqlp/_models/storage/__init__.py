"""Saving a compressed model together with its ranks, in one NumPy archive.

The archive has the arrays under "0", "1", …, and under "manifest" the JSON that says
where in the tree each belongs. Nothing is pickled. `docs/files.md` has the format.
"""

import os
from pathlib import Path
from typing import Any

from jaxqlp._models.frameworks.containers import weights_of, with_weights
from jaxqlp._models.storage import manifest
from jaxqlp._models.storage.archive import Archive, write_archive
from jaxqlp._models.storage.errors import refusing_damage
from jaxqlp._models.storage.leaves import LeafReader
from jaxqlp._models.storage.replacing import replacing
from jaxqlp._models.storage.structure import axes_by_path, nested
from jaxqlp._models.storage.template import filled


def save(path: str | os.PathLike, small: Any) -> None:
    """Write a tree, a calibration or an NNX module, compressed or not, to one file.

    Its arrays, factors, numbers, strings and bytes are stored; `load` takes anything
    else from its `like`. A `Quantized` takes its `bits` for each value. A leaf that
    hides arrays is refused. A file that exists is replaced only once the new one is
    whole. A process that is killed meanwhile leaves a `.jaxqlp-*.partial` beside it.

    Example:
        >>> import pathlib, tempfile
        >>> small = {"w": jaxqlp.LowRank(jnp.ones((6, 2)), jnp.ones((2, 4)))}
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     jaxqlp.save(f"{folder}/small.npz", small)
        ...     [path.name for path in pathlib.Path(folder).iterdir()]
        ['small.npz']
    """
    path = _checked(path)
    members = manifest.members_for(weights_of(small))
    with replacing(path) as file:
        write_archive(file, members)


def load(path: str | os.PathLike, like: Any = None) -> Any:
    """Read what `save` wrote. The ranks come from the file.

    Arrays keep their dtype. They are JAX arrays if JAX has that dtype, and otherwise
    NumPy's. A damaged file raises `ValueError`.

    Args:
        path: the file.
        like: the model before compression, or `jax.eval_shape` of it: a tree or an
            NNX module. The result has its structure, and its shardings on a mesh.
            Without it the result is nested dicts, lists and tuples, which is all
            that Linen or a calibration needs.

    Example:
        >>> import tempfile
        >>> small = {"w": jaxqlp.LowRank(jnp.ones((6, 2)), jnp.ones((2, 4)))}
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     jaxqlp.save(f"{folder}/small.npz", small)
        ...     jaxqlp.load(f"{folder}/small.npz")["w"].rank
        2
    """
    path = _checked(path)
    with path.open("rb") as file, refusing_damage(path):
        archive = Archive(file)
        entries, nodes = manifest.read(archive)
        reader = LeafReader(archive)
        leaves = {entry["path"]: reader.leaf(entry) for entry in entries}
        if like is None:
            return nested(entries, nodes, leaves)
        axes = axes_by_path(nodes)
    return with_weights(like, filled(weights_of(like), leaves, axes, path))


def _checked(path: Any) -> Path:
    if isinstance(path, str | os.PathLike):
        return Path(path)
    kind = type(path).__name__
    if hasattr(path, "read") or hasattr(path, "write"):
        raise TypeError(
            f"save and load take a path, not an open file such as this {kind}. Pass "
            "the file's name."
        )
    raise TypeError(
        f"The path comes first, as a str or a pathlib.Path, but this is a {kind}."
    )
