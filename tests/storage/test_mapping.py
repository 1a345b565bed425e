"""Items that are used where they lie in the system's file cache."""

import os
from pathlib import Path

import numpy as np
import pytest

from storage import StorageError, Store, store
from storage.mapping import CAN_MAP

pytestmark = pytest.mark.skipif(not CAN_MAP, reason="files are mapped only on Linux")


def item(value, size=50_000):
    small = {"odd": np.full(3, value, np.int8), "few": np.full(2, value / 2), "none": np.zeros((0, 6))}
    return small | {"a": np.full((size, 2), float(value))}


@pytest.fixture
def reads(monkeypatch):
    """The files that are read and have their checksums tested."""
    names, read = [], store.read_arrays
    monkeypatch.setattr(store, "read_arrays", lambda path: names.append(path.stem) or read(path))
    return names


@pytest.fixture
def viewed(tmp_path, reads):
    """A store with one item on disk, which has been read once."""
    one = Store(tmp_path, 0)
    one.overflow = True
    one.put("a", item(1))
    one.view("a")
    return one


def mappings(folder):
    return Path("/proc/self/maps").read_text().count(str(folder))


def test_an_item_is_read_once_and_mapped_from_then_on(viewed, reads, tmp_path):
    for value in (2, 3):
        viewed.put("a", item(value))
        arrays = viewed.view("a")
        for name, wanted in item(value).items():
            np.testing.assert_array_equal(arrays[name], wanted, strict=True)
        assert all(array.ctypes.data % 32 == 0 for array in arrays.values()) and mappings(tmp_path) == 1
        del arrays
    assert reads == ["a"] and mappings(tmp_path) == 0


@pytest.mark.parametrize("size", [50_000, 7])
def test_arrays_that_are_held_outlast_their_item(viewed, size):
    held = viewed.view("a")["a"][100:]
    viewed.put("a", item(2, size))
    for _ in range(2):
        np.testing.assert_array_equal(viewed.view("a")["a"], item(2, size)["a"])
    viewed.drop("a")
    assert (held == 1).all()


def test_writing_to_the_arrays_leaves_the_item_as_it_was(viewed):
    viewed.view("a")["a"][:] = 5
    assert (viewed.view("a")["a"] == 1).all() and (viewed.get("a")["a"] == 1).all()


@pytest.mark.parametrize("damage", ["a byte", "cut short", "gone"])
def test_a_file_that_another_has_changed_is_not_trusted(viewed, tmp_path, damage):
    viewed.put("a", item(2))
    with open(tmp_path / "a.h5", "r+b") as file:
        file.seek(400_000)
        {"a byte": lambda: file.write(b"x"), "cut short": file.truncate, "gone": (tmp_path / "a.h5").unlink}[damage]()
    with pytest.raises(StorageError, match=r"a\.h5 is damaged or gone"):
        viewed.view("a")


def test_what_has_to_come_from_the_disk_has_its_checksum_tested(viewed, reads, tmp_path):
    with open(tmp_path / "a.h5", "rb") as file:
        os.fsync(file.fileno())
        os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
        mounts = [line.split()[1:3] for line in Path("/proc/self/mounts").read_text().splitlines()]
        if max((mount for mount in mounts if tmp_path.is_relative_to(mount[0])), key=lambda m: len(m[0]))[1] == "tmpfs":
            pytest.skip("this file system has no disk")
    assert (viewed.view("a")["a"] == 1).all() and reads == ["a", "a"]
    assert (viewed.view("a")["a"] == 1).all() and reads == ["a", "a"]
