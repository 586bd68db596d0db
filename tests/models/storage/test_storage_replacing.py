"""`save` replaces a file whole, and keeps its permissions and the links to it."""

import os
import stat
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import jaxqlp


@pytest.fixture
def path(tmp_path):
    jaxqlp.save(path := tmp_path / "small.npz", "old")
    return path


@pytest.mark.parametrize("mode", [0o600, 0o664, 0o444], ids=oct)
def test_the_mode_is_kept(mode, path):
    path.chmod(mode)
    jaxqlp.save(path, "new")
    assert (stat.S_IMODE(path.stat().st_mode), jaxqlp.load(path)) == (mode, "new")


def test_a_new_file_has_the_usual_mode_and_any_name(tmp_path):
    (usual := tmp_path / "usual").touch()
    jaxqlp.save(path := tmp_path / "folder" / ("x" * 255), 1)
    assert path.stat().st_mode == usual.stat().st_mode


def test_links_are_kept(path):
    for name, target in (("latest", path.name), ("dangling", "next.npz")):
        (link := path.with_name(name)).symlink_to(target)
        jaxqlp.save(link, name)
        assert link.is_symlink() and jaxqlp.load(path.with_name(target)) == name


def test_only_a_regular_file_is_replaced(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    for path, error in ((pipe, ValueError), (tmp_path, IsADirectoryError)):
        with pytest.raises(error, match="not a regular file"):
            jaxqlp.save(path, 1)
    assert pipe.is_fifo()


def test_one_thread_wins_whole(path):
    def save_and_load(i):
        jaxqlp.save(path, [np.full(50_000, i, "i4") for _ in range(2)])
        return len(np.unique(np.stack(jaxqlp.load(path))))

    with ThreadPoolExecutor(4) as pool:
        assert set(pool.map(save_and_load, range(12))) == {1}
    assert list(path.parent.iterdir()) == [path]


def test_the_file_is_flushed_before_it_is_renamed_and_the_folder_after(
    path, monkeypatch
):
    flushes = []

    def record(descriptor):
        flushes.append((os.fstat(descriptor), jaxqlp.load(path)))

    monkeypatch.setattr(os, "fsync", record)
    jaxqlp.save(path, "new")
    (file, before), (folder, after) = flushes
    assert (before, after) == ("old", "new") and file.st_size == path.stat().st_size
    assert os.path.samestat(file, path.stat())
    assert os.path.samestat(folder, path.parent.stat())


def test_a_failed_write_stays_private_and_leaves_the_old_file(path, monkeypatch):
    def fail(file, **_):
        assert stat.S_IMODE(os.fstat(file.fileno()).st_mode) == 0o600
        file.write(b"half")
        raise OSError("The disk is full.")

    path.chmod(0o600)
    monkeypatch.setattr(np, "savez", fail)
    with pytest.raises(OSError, match="full"):
        jaxqlp.save(path, "new")
    assert jaxqlp.load(path) == "old" and list(path.parent.iterdir()) == [path]
