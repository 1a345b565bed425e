import io
import json
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import bundle
from blocks.examples import johnson_resection, yassa_block
from bundle.cli import main

LEVEL_NET = """\
add row 1 A=-1 -1099
add row 2 A=1 1101
add row 3 B=-1 -1200, row 4 B=1 1199
# the blunder
add row 5 C=-1 -930
add row 6 C=1 902
add row 7 B=1 A=-1 102
add row 8 C=1 B=-1 -299
"""


@pytest.fixture
def online(tmp_path, monkeypatch, capsys):
    """Runs the command in an empty folder, and gives its exit status, output and errors."""
    monkeypatch.chdir(tmp_path)

    def run(script, *arguments):
        monkeypatch.setattr(
            sys, "stdin", io.TextIOWrapper(io.BytesIO(script if isinstance(script, bytes) else script.encode()))
        )
        with pytest.raises(SystemExit) as ended:
            main(["online", *arguments])
        return ended.value.code, *capsys.readouterr()

    return run


def in_json(online, requests, *arguments):
    status, out, _ = online("\n".join(map(json.dumps, requests)), "--json", *arguments)
    assert status == 0
    return [json.loads(line) for line in out.splitlines()]


def test_the_level_net(online):
    steps = "test row 5\ntest row 6\nadd row 9 A=1 B=0.1 C=-1 160\ntest row 9\nreplace row 9 A=1 C=-1 200\ntest row 5\n"
    status, out, err = online(
        LEVEL_NET + steps + "replace row 5 -900\ntest row 5\nsolution\nresiduals row 5\nsave out\n"
    )
    assert (status, err) == (0, "")
    assert [line.split()[2] for line in out.splitlines() if line[0] == "F"] == [
        "342.798",
        "1.783",
        "128.319",
        "342.267",
        "0.407",
    ]
    assert "342.798 with 1 and 4 degrees" in out
    assert out.split()[-10:-2] == ["A", "1099.7000000", "B", "1200.1000000", "C", "900.7000000", "5", "-0.7"]
    saved = json.loads(Path("out/online.json").read_text())
    assert (saved["format"], saved["sigma0"] ** 2) == (1, pytest.approx(1.55))
    assert Path("out/unknowns.csv").read_text().splitlines()[1].startswith("A,1099.")


def test_the_resection_in_json(online):
    bundle.write(johnson_resection(), "resection")
    adding = [{"command": "add", "images": [["1", point]]} for point in range(1, 10)]
    test, solution = {"command": "test", "images": [["1", "1"]], "id": "t"}, {"command": "solution", "photos": ["1"]}
    requests = [*adding[:4], test, *adding[4:], test, solution]
    requests += [
        {"command": "delete", "images": [["1", "1"]]},
        solution,
        {"command": "delete", "points": ["9"]},
        solution,
    ]
    replies = in_json(online, requests, "resection")
    assert all(reply["ok"] for reply in replies)
    assert ["photo", "1", "kappa"] in replies[1]["undetermined"]
    assert (replies[4]["F"], replies[4]["id"]) == (None, "t")
    assert "no redundancy" in replies[4]["reason"]
    assert (replies[10]["F"], replies[10]["degrees_of_freedom"]) == (pytest.approx(71.58, abs=0.005), [2, 10])
    assert [[row[-1] for row in reply["solution"]] for reply in replies if "solution" in reply] == [
        pytest.approx([0.49783, -0.50570, 9.99859, 1.01574, -1.01566, 0.01542], abs=1e-5),
        pytest.approx([0.50050, -0.49997, 9.99990, 1.00024, -0.99910, -0.00130], abs=1e-5),
        pytest.approx([0.499817, -0.500012, 9.99994, 1.00073, -1.00054, 0.00133], abs=1e-5),
    ]
    assert replies[-2]["sum_of_squares"] == pytest.approx(0.00260758, abs=1e-8)


def test_a_saved_block_adjusts_to_the_same_result(online):
    bundle.write(yassa_block(), "block")
    script = """add all
        delete point 22
        add control "a, b" Z 12 0.1
        replace control 11 0 0 33.7 0.1 0.1 0.1
        reweight 0.02 image 1 12, image 2 12
        photo 7 0 0 1500 0 0 0
        covariance point 12
        save out
        save out
        save block
        save ."""
    status, out, err = online(script, "block")
    assert status == 0
    assert err.count("error") == err.count("never changed") == 2
    assert "point 12 Z" in out
    result = bundle.adjust(bundle.read("out/block"), blunders="report")
    assert "22" not in result.points["point"]
    assert result.sigma0 == pytest.approx(json.loads(Path("out/online.json").read_text())["sigma0"], rel=1e-4)
    assert in_json(online, [{"command": "status"}], "block")[0]["sigma0"] == pytest.approx(result.sigma0, rel=1e-4)
    assert "another choice of --adjusted" in online("", "block", "--adjusted")[2]
    (reply,) = in_json(online, [{"command": "status"}], "block", "--adjusted", "--journal", "other")
    assert reply["redundancy"] == 15


def test_a_bad_line_gets_a_message_and_the_work_goes_on(online):
    bad = [
        "tset row 5",
        "test",
        "test row 77",
        "test rows",
        "add row 9 A=x 1",
        "add row 9 A=1",
        "add row 1 A=1 2",
        "add row 9 A=1 A=2 3",
    ]
    bad += [
        "add image 1 2 3 4",
        "delete row 'a",
        "reweight row 1",
        "reweight -1 row 1",
        "undo 3",
        "save",
        ",",
        "add all",
        "add",
        "reweight",
    ]
    status, out, err = online(
        (LEVEL_NET + "\n".join(bad)).encode() + b"\nadd row \xff A=1 1\ntest row 5\nquit\ndelete row 5\n"
    )
    assert status == 0
    assert [line.split(":")[1] for line in err.splitlines()] == [f" line {at}" for at in range(9, 10 + len(bad))]
    assert "did you mean test?" in err
    assert "342.798" in out.splitlines()[-1]
    assert len(Path("linear.journal").read_text().splitlines()) == 8


def test_the_operators_slips_get_their_mends(online):
    block = bundle.simulate(strips=2, photos_per_strip=3, points_per_photo=40)[0]
    bundle.write(block, "block")
    photo, point = block.photos.names[block.observations.photo[0]], block.points.names[block.observations.point[0]]
    lines = f"test image {photo} {point}\nadd all\n"
    lines += f"add image {photo} =1+1 1,5 2,5\nAdd Image {photo} =1+1 1.5 2.5\nsave out"
    _, out, err = online(lines, "block")
    assert "it is on file, so add it first" in err and "with a decimal point" in err
    assert "not determined: point =1+1 X Y Z\n" in out
    for file in ("unknowns.csv", "residuals.csv", "block/observations.csv"):
        assert "'=1+1" in (text := Path("out", file).read_text()) and text.count("=1+1") == text.count("'=1+1")


def test_bad_json_gets_an_answer_each(online):
    bundle.write(johnson_resection(), "block")
    bad = [
        3,
        {},
        {"command": ["add"]},
        {"command": "status", "rows": []},
        {"command": "save", "folder": 1},
        {"command": "photo"},
    ]
    bad += [
        {"command": "photo", "name": "2", "orientation": 5},
        {"command": "photo", "name": "2", "orientation": [0] * 6, "camera": []},
    ]
    odd = [
        None,
        [None],
        [[]],
        [{}],
        [["1", "2", None, {}]],
        [["1", ["X"], 1]],
        [[1.5, 2]],
        [["1", "1", float("nan"), 0]],
        [["1", "X", [], 1]],
    ]
    bad += [
        {"command": command, kind: value}
        for command in ("add", "test", "solution")
        for kind in ("images", "control", "points")
        for value in odd
    ]
    replies = in_json(online, [*bad, {"command": "add", "all": True}], "block")
    assert [reply["ok"] for reply in replies] == [False] * len(bad) + [True]


def test_accepted_edits_survive_a_kill(online):
    command = [sys.executable, "-m", "bundle.cli", "online", "--json"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as process:
        try:
            for name, value in enumerate((1, 2, 6)):
                print(json.dumps({"command": "add", "rows": [[name, {"A": 1}, value]]}), file=process.stdin, flush=True)
                assert json.loads(process.stdout.readline())["ok"]
            assert sys.platform == "win32" or "another run" in online("")[2]
        finally:
            process.kill()
    with open("linear.journal", "a") as journal:
        journal.write('{"command": "del')
    status, out, err = online("solution\nundo\nsolution\n")
    assert (status, out.split()[1], out.split()[-1]) == (0, "3.0000000", "1.5000000")
    assert "cut off" in err
    assert "3 edits" in err
    assert online("solution")[1].split() == ["A", "1.5000000"]


def test_a_journal_of_version_1_is_read(online):
    shutil.copy(Path(__file__).with_name("version-1.journal"), "linear.journal")
    assert online("solution")[1].split() == ["A", "11.5000000", "B", "16.5000000"]


def test_a_blocks_journal_of_version_1_gives_the_answers_that_it_gave(online):
    bundle.write(yassa_block(), "block")
    shutil.copy(Path(__file__).with_name("version-1-block.journal"), "block.journal")
    status, out, _ = online("status\nsolution photo 2", "block")
    assert (status, out.splitlines()[0]) == (0, "sigma0 1.01076, redundancy 13")
    assert [float(line.split()[-1]) for line in out.splitlines()[1:4]] == pytest.approx(
        [899.7380942, -900.2087406, 1523.4876934], abs=1e-5
    )


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ('"format": 1', '"format": 2', "newer aerobundle"),
        ('{"journal"', "photo,point", "not a journal"),
        ('"replace"', "replace", "line 4: this line is damaged"),
        ('["3"]', '["4"]', "line 6: this edit cannot be repeated"),
    ],
)
def test_a_journal_that_cannot_be_used_is_left_alone(online, old, new, words):
    content = Path(__file__).with_name("version-1.journal").read_text().replace(old, new)
    Path("linear.journal").write_text(content)
    status, _, err = online("undo")
    assert status == 2
    assert words in err
    assert Path("linear.journal").read_text() == content
