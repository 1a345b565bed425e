"""The commands on a full disk, beside other programs, and in folders that must stay as they are."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import blocks
from blocks import InputError, kernel_cache, limits
from blocks.formats.common.json_files import read_json
from blocks.reading import Reading
from blocks.tables import text
from bundle.results import folder
from storage import StorageError, budget
from tests.blocks.formats.making import small_block
from tests.commands import contents, run

resource = pytest.importorskip("resource")
ENVIRONMENT = os.environ | {"PYTHONPATH": str(Path(blocks.__file__).parents[1])}


def run_limited(limit, size, *arguments):
    command = [sys.executable, "-m", "bundle.cli", *map(str, arguments)]
    return subprocess.run(
        command,
        preexec_fn=lambda: resource.setrlimit(limit, (size, size)),
        env=ENVIRONMENT,
        capture_output=True,
        text=True,
        timeout=120,
    )


@pytest.mark.parametrize("command", ["convert", "simulate"])
def test_a_full_disk_is_an_error_and_leaves_nothing(tmp_path, command):
    """A limit on the size of files makes writes fail as a full disk does."""
    shape = ["--strips", 2, "--photos-per-strip", 4]
    assert run("simulate", "-o", tmp_path / "block", *shape) == 0
    assert run("convert", tmp_path / "block", tmp_path / "warm.h5") == 0  # Numba's cache needs room too
    before = contents(tmp_path)
    given = [tmp_path / "block"] if command == "convert" else [*shape, "-o"]
    done = run_limited(resource.RLIMIT_FSIZE, 10_000, command, *given, tmp_path / "out.h5")
    assert (done.returncode, contents(tmp_path)) == (2, before)
    assert done.stderr.startswith("error:") and "cannot be written (File too large)" in done.stderr


only_linux = pytest.mark.skipif(sys.platform != "linux", reason="other systems do not limit the address space")


@only_linux
def test_too_small_an_address_space_is_named_at_once(tmp_path):
    done = run_limited(resource.RLIMIT_AS, 300_000_000, "adjust", tmp_path, "-o", tmp_path / "result")
    assert done.returncode == 3
    assert done.stderr.startswith("error: the address space is limited to 300MB") and "ulimit -v" in done.stderr
    assert run_limited(resource.RLIMIT_AS, 300_000_000, "adjust", "--help").returncode == 0


@only_linux
def test_the_least_address_space_gives_the_same_result(result):
    tight = result.with_name("tight")
    done = run_limited(resource.RLIMIT_AS, budget.LEAST_ADDRESS_SPACE, "adjust", result.with_name("block"), "-o", tight)
    assert done.returncode == 0, done.stderr
    free, limited = (json.loads((place / "summary.json").read_text())["sigma0"] for place in (result, tight))
    assert limited == pytest.approx(free, rel=1e-9)


@only_linux
def test_the_address_space_bounds_the_default_cap_and_threads(monkeypatch):
    monkeypatch.setattr(budget, "address_limit", lambda: 1_700_000_000)
    assert budget.memory_limit() < max(1_700_000_000, 1.1 * budget.resident_memory())
    assert (budget.affordable_threads(64), budget.affordable_threads(2)) == (3, 2)


def test_kernels_find_a_folder_beside_a_read_only_installation_and_home(tmp_path):
    """A file in the place of each folder stops the superuser too."""
    for package in ("blocks", "bundle", "ordering", "storage"):
        source = Path(ENVIRONMENT["PYTHONPATH"], package)
        shutil.copytree(source, tmp_path / package, ignore=shutil.ignore_patterns("__pycache__"))
    for module in list(tmp_path.rglob("__init__.py")):
        module.with_name("__pycache__").touch()
    (home := tmp_path / "home").touch()
    (temporary := tmp_path / "tmp").mkdir()
    blocks.write(small_block(), tmp_path / "block")
    own = {"HOME": str(home), "TMPDIR": str(temporary), "PYTHONPATH": str(tmp_path)}
    for arguments in (["-m", "bundle.cli", "convert", "block", "out.h5"], ["-c", "import ordering.symbolic"]):
        done = subprocess.run([sys.executable, *arguments], cwd=tmp_path, env=own, capture_output=True, text=True)
        assert (done.returncode, done.stderr) == (0, "")
    assert list(temporary.glob(f"aerobundle-kernels-{os.getuid()}/*/*.nbi"))


def test_a_kernel_folder_that_others_may_write_in_is_not_used(tmp_path, monkeypatch):
    (shared := tmp_path / f"aerobundle-kernels-{os.getuid()}").mkdir()
    shared.chmod(0o777)
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    chosen = Path(kernel_cache._private_folder())
    assert chosen != shared and chosen.stat().st_mode & 0o777 == 0o700


def test_a_locked_block_is_not_called_damaged(tmp_path):
    fcntl = pytest.importorskip("fcntl")
    blocks.write(small_block(), tmp_path / "block.h5")
    with (tmp_path / "block.h5").open("rb") as file:
        fcntl.flock(file, fcntl.LOCK_EX)
        with pytest.raises(InputError, match="another program has it locked"):
            blocks.read(tmp_path / "block.h5")


def test_an_oversized_json_file_is_refused_unread(tmp_path, monkeypatch):
    with (tmp_path / "reconstruction.json").open("wb") as file:
        file.truncate(limits.JSON_BYTES + 1)
    monkeypatch.setattr(text, "unpacked", lambda *_: pytest.fail("it was read"))
    with pytest.raises(InputError, match="larger than the limit"):
        read_json(tmp_path / "reconstruction.json", Reading())


@pytest.fixture
def result(tmp_path):
    blocks.write(small_block(), tmp_path / "block")
    assert run("adjust", tmp_path / "block", "-o", tmp_path / "result", "--no-report") == 0
    return tmp_path / "result"


def test_a_write_protected_result_stays(result, capsys):
    before = contents(result)
    result.chmod(0o555)
    try:
        assert run("adjust", result.with_name("block"), "-o", result, "--sigma-image", 9) == 2
    finally:
        result.chmod(0o755)
    assert "write-protected" in capsys.readouterr().err
    assert contents(result) == before


def test_the_working_folder_is_filled_and_not_exchanged(result, monkeypatch):
    (result / "notes.txt").write_text("mine")
    assert run("adjust", result.with_name("block"), "-o", result) == 0
    before = contents(result)
    monkeypatch.chdir(result)
    assert run("adjust", "../block", "-o", ".", "--sigma-image", 9, "--no-report") == 0
    assert result.samefile(".")
    after = contents(Path())
    assert after.keys() == before.keys() - {Path("report.html")}
    assert after[Path("summary.json")] != before[Path("summary.json")]
    assert sorted(os.listdir("..")) == ["block", "result"]


def test_a_failure_in_the_working_folder_leaves_the_earlier_result(result, monkeypatch):
    before, rename = contents(result), Path.rename

    def failing(source, target):
        if source.name == "summary.json" and source.parent.name == "new":
            raise OSError("no space")
        return rename(source, target)

    monkeypatch.chdir(result)
    monkeypatch.setattr(Path, "rename", failing)
    with pytest.raises(StorageError, match="no space"), folder.replacing(folder.output(Path())) as draft:
        for name in ("photos.csv", "new.csv", "summary.json"):
            (draft / name).write_text("new")
    assert contents(result) == before
