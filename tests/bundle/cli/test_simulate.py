import subprocess
import sys

import numpy as np
import pytest

import blocks
from bundle.cli import main


def run(*arguments):
    with pytest.raises(SystemExit) as end:
        main(["simulate", *map(str, arguments)])
    return end.value.code


def test_options_reach_the_simulator(tmp_path, capsys):
    options = ["--strips", 2, "--photos-per-strip", 4, "--seed", 7, "--shuffle", "--relief", 0, "--navigation", "opk"]
    assert run("-o", tmp_path / "block", *options) == 0
    expected, _ = blocks.simulate(strips=2, photos_per_strip=4, seed=7, shuffle=True, relief=0, navigation="opk")
    block = blocks.read(tmp_path / "block")
    assert np.array_equal(block.observations.xy, expected.observations.xy) and len(block.navigation) == 8
    assert f"{len(expected.observations):,} measurements" in capsys.readouterr().out
    assert (tmp_path / "block" / "truth" / "points.csv").is_file()


def test_a_bad_setting_writes_nothing(tmp_path, capsys):
    assert run("-o", tmp_path / "block", "--side-overlap", 30) == 2
    assert "from 0 to 0.95" in capsys.readouterr().err
    assert run("-o", tmp_path / "block", "--crs", "EPSG:4326") == 2
    assert not list(tmp_path.iterdir())


def test_help_needs_no_numpy():
    command = [sys.executable, "-X", "importtime", "-m", "bundle.cli", "simulate", "--help"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert "--photos-per-strip" in done.stdout and "numpy" not in done.stderr
