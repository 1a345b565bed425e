from pathlib import Path

import pytest

from blocks.errors import InputError
from bundle.studies.study import example_names, read_study


def study(tmp_path, text):
    (tmp_path / "study.toml").write_text(text)
    return read_study(tmp_path / "study.toml")


def test_the_grid_is_settings_by_options_by_seeds(tmp_path):
    text = """format = 1
seeds = [7, 9]
together = [["strips", "photos_per_strip"]]
[simulate]
strips = [2, 4]
photos_per_strip = [5, 10]
noise = 0.3
[adjust]
solver = ["householder", "cholesky"]
"""
    read = study(tmp_path, text)
    sizes, solvers = [(2, 5), (4, 10)], ["householder", "cholesky"]
    assert [tuple(run.settings.values()) for run in read.runs] == [
        (*size, 0.3, solver, seed) for size in sizes for solver in solvers for seed in (7, 9)
    ]
    assert read.factors == [["strips", "photos_per_strip"], ["solver"]]
    assert len({run.key for run in read.runs}) == 8


@pytest.mark.parametrize(
    ("text", "line", "words"),
    [
        ("[simulate]", None, "begin it with format = 1"),
        ("format = 2", 1, "update aerobundle"),
        ("format = 1", None, "nothing to adjust"),
        ("format = 1\nseed = 3\n[simulate]", 2, "did you mean 'seeds'"),
        ("format = 1\n[simulate]\nstrps = 2", 3, "did you mean 'strips'"),
        ("format = 1\n[simulate]\nseeds = 2", 3, "above the first table"),
        ("format = 1\n[simulate]\nnoise = 1\nstrips = [2, 0]", 4, "strips is 0"),
        ("format = 1\n[simulate]\nstrips = []", 3, "a list of those to try"),
        ("format = 1\n[simulate]\nstrips = [2, 2]", 3, "twice"),
        ("format = 1\n[simulate]\n[adjust]\nsolver = 'givns'", 4, "did you mean givens"),
        ("format = 1\n[simulate]\n[adjust]\nreweight = 'false'", 4, "without quotes"),
        ("format = 1\nseeds = 0\n[simulate]", 2, "give how many"),
        ("format = 1\nblocks = ['gone']", 2, "not there"),
        ("format = 1\nblocks = ['.']\n[simulate]", 2, "one or the other"),
        ("format = 1\ntogether = [['strips', 'noise']]\n[simulate]\nstrips = [2, 3]\nnoise = 1", 2, "differ in length"),
        ("format = 1\n[simulate\n", None, "line 2"),
    ],
)
def test_a_slip_is_named_with_its_line_and_its_mend(tmp_path, text, line, words):
    with pytest.raises(InputError, match=words) as error:
        study(tmp_path, text)
    assert error.value.file == tmp_path / "study.toml" and error.value.line == line


def test_the_examples_are_found_by_name():
    varied = {name: read_study(Path(name)).factors[0][0] for name in example_names()}
    assert varied == {"block-size": "strips", "blunder-size": "blunder_min", "control-spacing": "control_spacing"}
    with pytest.raises(InputError, match="control-spacing"):
        read_study(Path("no-such-study.toml"))
