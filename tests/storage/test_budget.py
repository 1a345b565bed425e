"""Amounts of memory, and the limits that containers set."""

from types import SimpleNamespace

import numpy as np
import psutil
import pytest

from storage import parse_size
from storage.budget import format_size, memory_limit, peak_memory, resident_memory

MACHINE = 10**15


@pytest.mark.parametrize(
    ("text", "size"),
    [
        ("2GB", 2 * 10**9),
        ("1.5 gb", 15 * 10**8),
        ("512 MiB", 512 << 20),
        ("4G", 4 * 10**9),
        (".5TB", 5 * 10**11),
        (" 800MB ", 8 * 10**8),
        (1e9, 10**9),
        (1e16, 10**16),
        (4096, 4096),
    ],
)
def test_sizes_are_read(text, size):
    assert parse_size(text) == size


@pytest.mark.parametrize("text", ["", "GB", "lots", "-1GB", "0", "2 GBs", "1,5GB", float("nan"), float("inf"), "1e999"])
def test_what_is_no_size_is_refused_with_an_example(text):
    with pytest.raises(ValueError, match="like 2GB"):
        parse_size(text)


def test_a_size_that_is_said_to_be_enough_is_enough():
    for size in np.exp(np.random.default_rng(0).uniform(np.log(1e7), np.log(1e13), 2000)).astype(np.int64).tolist():
        assert size <= parse_size(format_size(size)) <= 1.1 * size


@pytest.fixture
def limit(tmp_path, monkeypatch):
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(available=MACHINE))

    def of(membership, files):
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(text + "\n")
        if membership is not None:
            (tmp_path / "membership").write_text(membership)
        return memory_limit(tmp_path, tmp_path / "membership")

    return of


def test_the_tightest_group_above_the_process_counts(limit):
    files = {"a/b/memory.max": "max", "a/memory.max": "2000", "memory.max": "3000", "other/memory.max": "5"}
    assert limit("0::/a/b\n", files) == 2000


def test_version_1_of_control_groups_counts(limit):
    files = {"memory/job/memory.limit_in_bytes": "7000", "memory/memory.limit_in_bytes": "9223372036854771712"}
    assert limit("5:cpu,cpuacct:/else\n4:memory:/job\n1:name=systemd:/\n", files) == 7000


def test_a_container_that_sees_its_own_group_as_the_root_finds_its_limit(limit):
    assert limit("4:memory:/docker/abc\n", {"memory/memory.limit_in_bytes": "6000"}) == 6000


@pytest.mark.parametrize("membership", [None, "0::/\n"])
def test_without_a_limit_the_machine_decides(limit, membership):
    assert MACHINE < limit(membership, {"memory.max": "max"}) <= MACHINE + peak_memory()


def test_resident_memory_is_what_the_system_says():
    assert resident_memory() == pytest.approx(psutil.Process().memory_info().rss, rel=0.02)
