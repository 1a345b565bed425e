"""A rig with rolling shutters, parameters of each photo's own and a far point: on disk, and after a stop."""

import pytest

import bundle
from bundle.run import workspace
from storage import mapping
from tests.bundle.large.support import assert_identical, starve
from tests.bundle.large.test_resuming import resume


def test_on_disk_it_gives_the_same(rigged, monkeypatch):
    block, in_memory = rigged
    starve(monkeypatch.setattr)
    with bundle.adjust(block) as result:
        assert result.summary["bytes_read"] > 0
        assert_identical(result, in_memory)


@pytest.mark.skipif(not mapping.CAN_MAP, reason="files are mapped only on Linux")
def test_from_the_file_cache_it_gives_the_same(rigged, monkeypatch):
    block, in_memory = rigged
    starve(monkeypatch.setattr)
    monkeypatch.setattr(workspace, "memory_limit", lambda: 10**12)
    mapped = set()

    def noting(file, arrays=mapping.CachedFile.arrays):
        found = arrays(file)
        mapped.update(found or ())
        return found

    monkeypatch.setattr(mapping.CachedFile, "arrays", noting)
    with bundle.adjust(block) as result:
        assert_identical(result, in_memory)
    assert mapped >= {"factor", "hats", "triangle", "xy"}


def test_it_resumes_to_the_same(rigged, stop_after, tmp_path):
    block, in_memory = rigged
    stop_after(lambda state: state["rounds"] == 1, block, scratch=tmp_path)
    with resume(block, tmp_path) as result:
        assert (result.redundancy, result.sigma0) == (in_memory.redundancy, pytest.approx(in_memory.sigma0, rel=1e-5))
        assert result.rigs["X"] == pytest.approx(in_memory.rigs["X"], abs=1e-4)
