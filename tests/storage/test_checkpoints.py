"""Scratch folders: what a run leaves, what the next one takes over, and what it leaves alone."""

import json
import os

import numpy as np
import pytest

from storage import StorageError, checkpoints
from storage.checkpoints import Scratch

MINE, OTHER = {"input": "a"}, {"input": "a", "critical": "3.0"}


def save(scratch, value, fingerprint=MINE):
    scratch.write_item("values", {"x": np.array([value])})
    scratch.commit(fingerprint, {"value": value})


def die(scratch):
    """As a kill does: the lock goes, and everything else stays."""
    os.close(scratch._lock)


def resumed(root):
    scratch = Scratch(root)
    scratch.inherit(MINE, resume=True)
    return scratch


def test_a_checkpoint_counts_only_once_it_is_committed(tmp_path):
    first = Scratch(tmp_path)
    save(first, 1)
    save(first, 2)
    first.write_item("values", {"x": np.array([3])})
    die(first)
    second = resumed(tmp_path)
    assert second.last()["state"] == {"value": 2} and second.read_item("values")["x"] == [2]
    assert list(tmp_path.iterdir()) == [second.folder]
    second.close()
    assert not list(tmp_path.iterdir())


def test_a_living_run_is_left_alone(tmp_path):
    living = Scratch(tmp_path)
    save(living, 1)
    living.store_folder.mkdir()
    other = resumed(tmp_path)
    assert other.last() is None
    other.close()
    assert living.store_folder.is_dir() and living.read_item("values")["x"] == [1]
    living.close()


def test_of_a_dead_run_with_other_options_only_the_checkpoint_stays(tmp_path):
    dead, early = Scratch(tmp_path), Scratch(tmp_path)
    save(dead, 1, OTHER)
    dead.store_folder.mkdir()
    (tmp_path / "aerobundle-notes").mkdir()
    die(dead)
    die(early)
    scratch = Scratch(tmp_path)
    assert scratch.inherit(MINE, resume=False) == [OTHER]
    scratch.close()
    assert set(tmp_path.iterdir()) == {dead.folder, tmp_path / "aerobundle-notes"} and not dead.store_folder.exists()


def test_a_fresh_start_deletes_its_own_old_checkpoint(tmp_path):
    dead = Scratch(tmp_path)
    save(dead, 1)
    dead.close(keep_checkpoint=True)
    assert dead.folder.exists()
    scratch = Scratch(tmp_path)
    assert scratch.inherit(MINE, resume=False) == [] and scratch.last() is None and not dead.folder.exists()
    scratch.close()


def test_a_changed_record_is_refused(tmp_path):
    dead = Scratch(tmp_path)
    save(dead, 1)
    die(dead)
    record = dead.folder / "checkpoint.json"
    record.write_text(json.dumps(json.loads(record.read_text()) | {"state": {"value": 5}}))
    with pytest.raises(StorageError, match=r"checkpoint\.json is damaged.*Delete its folder"):
        resumed(tmp_path)


def test_a_later_format_is_refused(tmp_path, monkeypatch):
    with monkeypatch.context() as later:
        later.setattr(checkpoints, "FORMAT", checkpoints.FORMAT + 1)
        dead = Scratch(tmp_path)
        save(dead, 1)
        die(dead)
    with pytest.raises(StorageError, match="later version"):
        resumed(tmp_path)


def test_a_file_is_no_scratch_folder(tmp_path):
    (tmp_path / "file").touch()
    with pytest.raises(StorageError, match=r"cannot use .*file for scratch files"):
        Scratch(tmp_path / "file")
