"""Kernels that are kept between runs."""

import os
import subprocess
import sys
from pathlib import Path

import blocks

KERNEL = """
from blocks.compiling import compiled
from storage.between import twice

@compiled()
def answer():
    return twice()
"""
BETWEEN = "from numba import njit\nfrom storage.far import VALUE\n\n@njit\ndef twice():\n    return 2 * VALUE\n"
ASKING = "from storage.own import answer; print(answer(), sum(answer.stats.cache_hits.values()))"


def test_a_kernel_is_kept_until_a_file_that_it_imports_changes(tmp_path):
    """As after an upgrade, which may leave the kernel's own file as it was."""
    (package := tmp_path / "storage").mkdir()
    for name, text in {"__init__": "", "own": KERNEL, "between": BETWEEN, "far": "VALUE = 1", "other": ""}.items():
        (package / f"{name}.py").write_text(text)
    environment = os.environ | {"PYTHONPATH": str(Path(blocks.__file__).parents[1]), "PYTHONDONTWRITEBYTECODE": "1"}

    def answer_and_hits():
        done = subprocess.run([sys.executable, "-c", ASKING], cwd=tmp_path, env=environment, capture_output=True)
        return done.stdout.split() or done.stderr

    assert answer_and_hits() == [b"2", b"0"]
    (package / "other.py").write_text("VALUE = 3")
    assert answer_and_hits() == [b"2", b"1"]
    (package / "far.py").write_text("VALUE = 4")
    assert answer_and_hits() == [b"8", b"0"]
