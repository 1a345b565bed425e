from pathlib import Path

import pytest

import bundle
from blocks.errors import InputError
from bundle.studies.adjusting import option_names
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
        ("format = 1\n[simulate]\nshift = 'none'\n[adjust]\nshift = 'blok'", 5, "did you mean 'block'"),
        ("format = 1\n[simulate]\nshift = 'blok'\n[adjust]\nshift = 'none'", 3, "use one of none, block"),
        ("format = 1\n[simulate]\n[adjust]\nestimate = ['f', 'f,k9']", 4, "no camera has the parameter 'k9'"),
        ("format = 1\n[simulate]\n[adjust]\nlever_arm = [0, 0, 0.2]", 4, "if the list is one value"),
        ("format = 1\n[simulate]\n[adjust]\nlever_arm = [0, 0.1, 0.2]", 4, "holds the values to try"),
        ("format = 1\n[simulate]\n[adjust]\ncritical = [[3, 4]]", 4, "no list inside it"),
        ("format = 1\n[simulate]\n[adjust]\nlag = true", 4, "give a number or text"),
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
    assert varied == {
        "block-size": "strips",
        "blunder-size": "blunder_min",
        "control-spacing": "control_spacing",
        "cross-strips": "cross_strips",
        "self-calibration": "camera_error",
    }
    with pytest.raises(InputError, match="control-spacing"):
        read_study(Path("no-such-study.toml"))


def test_what_is_simulated_and_what_is_estimated_vary_apart(tmp_path):
    text = """format = 1
together = [["adjust_shift", "adjust_estimate"]]
[simulate]
navigation = "positions"
shift = ["none", "block"]
[adjust]
shift = ["none", "strip"]
estimate = ["none", ["f", "k1"]]
lever_arm = [[0, 0, 0.2]]
scratch = "room"
"""
    read = study(tmp_path, text)
    assert read.factors == [["shift"], ["adjust_shift", "adjust_estimate"]]
    run = read.runs[1]
    assert (run.simulate["shift"], run.adjust["shift"], run.adjust["estimate"]) == ("none", "strip", ("f", "k1"))
    assert (run.settings["adjust_estimate"], run.settings["adjust_lever_arm"]) == ("f,k1", "0,0,0.2")
    assert run.adjust["scratch"] == str(tmp_path.resolve() / "room")


def test_every_option_of_the_adjustment_is_one_of_a_study():
    with pytest.raises(TypeError) as error:
        bundle.adjust(bundle.simulate(points_per_photo=10)[0], zzzz=1)
    assert set(str(error.value).partition("use ")[2].split(", ")) == set(option_names())


@pytest.mark.parametrize(
    ("named", "edited"),
    [
        ("model", "model/sparse/0/points3D.txt"),
        ("block/block.toml", "block/observations.csv"),
        ("block", "block/photos.csv"),
    ],
)
def test_an_edited_block_is_run_again_wherever_its_files_lie(tmp_path, named, edited):
    block = bundle.simulate(strips=1, photos_per_strip=2, points_per_photo=10)[0]
    bundle.write(block, tmp_path / "block")
    (model := tmp_path / "model/sparse/0").mkdir(parents=True)
    for name in ("cameras.txt", "images.txt", "points3D.txt"):
        (model / name).touch()
    text = f"format = 1\nblocks = ['{named}']"
    key = study(tmp_path, text).runs[0].key
    assert study(tmp_path, text).runs[0].key == key
    with (tmp_path / edited).open("a") as file:
        file.write("\n")
    assert study(tmp_path, text).runs[0].key != key
