"""A full disk or a damaged file gives a clear error, and never touches an earlier result."""

import errno
import os
import shutil

import pytest

import bundle
from blocks import tables
from bundle.execution.journal import Journal
from storage import StorageError, files
from tests.bundle.large.support import assert_same_solution, finish, flip_a_byte, start
from tests.commands import contents, run


@pytest.fixture
def earlier(reference, tmp_path):
    return shutil.copytree(reference, tmp_path / "out")


@pytest.mark.parametrize(
    ("size", "place"), [(300_000, "measurements.h5"), (4_500_000, "out: ")], ids=["while reading", "while writing"]
)
def test_a_disk_that_takes_no_more(block_folder, reference, earlier, size, place):
    resource = pytest.importorskip("resource")

    def limit():
        resource.setrlimit(resource.RLIMIT_FSIZE, (size, size))

    status, said = finish(start("adjust", block_folder, "-o", earlier, "--resume", starved=True, preexec_fn=limit))
    error = said.splitlines()[-1]
    assert status == 3 and error.startswith("error: cannot write") and place in error and "Free some space" in error
    assert contents(earlier) == contents(reference) and not list(earlier.parent.glob(".out.draft*"))


@pytest.mark.parametrize("item", ["store/factor", "checkpoint-3/values", "store/residuals"])
def test_a_full_scratch_disk_is_named_and_the_run_resumes(
    block_folder, reference, earlier, starved, monkeypatch, capsys, item
):
    full = []

    def open_until_full(path, mode):
        full.append(item in path.as_posix())
        if any(full) and mode != "rb":
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        return open(path, mode)

    command = ("adjust", block_folder, "-o", earlier, "--scratch", earlier.with_name("scratch"), "--no-report")
    with monkeypatch.context() as patched:
        patched.setattr(files, "open", open_until_full, raising=False)
        assert run(*command) == 3
    assert "No space left on device. Free some space" in capsys.readouterr().err
    assert contents(earlier) == contents(reference) and not list(earlier.parent.glob("scratch/*/store"))
    assert run(*command, "--resume") == 0
    assert ("no checkpoint" in capsys.readouterr().err) == (item == "store/factor")
    assert_same_solution(earlier, reference)


def test_a_full_disk_under_the_result_keeps_the_earlier_one(in_memory, reference, earlier, monkeypatch):
    def write_until_full(path, batches, original=tables.write_csv):
        if path.name == "residuals.csv":
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        original(path, batches)

    monkeypatch.setattr(tables, "write_csv", write_until_full)
    with pytest.raises(StorageError, match="No space left"):
        in_memory.write(earlier)
    assert contents(earlier) == contents(reference) and list(earlier.parent.iterdir()) == [earlier]


@pytest.mark.parametrize(
    ("doing", "item"),
    [
        ("Screening", "measurements"),
        ("Iteration 1", "rays-1"),
        ("Inverting", "factor-0"),
        ("Testing, round 2", "hats-0"),
        ("Writing points.csv", "residuals-0-0"),
    ],
)
def test_a_flipped_byte_in_a_partition_is_found(
    block_folder, reference, earlier, starved, monkeypatch, capsys, doing, item
):
    scratch, flipped = earlier.with_name("scratch"), []

    def phase(journal, name, text="", original=Journal.phase):
        if text == doing and not flipped:
            flipped.append(min(scratch.glob(f"*/store/{item}.h5")))
            flip_a_byte(flipped[0])
        return original(journal, name, text)

    monkeypatch.setattr(Journal, "phase", phase)
    assert run("adjust", block_folder, "-o", earlier, "--scratch", scratch) == 3
    assert f"error: {flipped[0]} is damaged" in capsys.readouterr().err
    assert contents(earlier) == contents(reference)


@pytest.mark.parametrize("name", ["checkpoint.json", "*/points-0.h5", "*/marks.h5", "*/values.h5", "*/weights.h5"])
def test_a_flipped_byte_in_a_checkpoint_is_found(block, stop_after, tmp_path, name):
    stop_after(lambda state: state["rounds"], block, scratch=tmp_path)
    (path,) = tmp_path.glob(f"*/{name}")
    flip_a_byte(path)
    with pytest.raises(StorageError, match=rf"{path.name} is damaged.*(without resuming|Delete its folder)"):
        bundle.adjust(block, scratch=tmp_path, resume=True)
