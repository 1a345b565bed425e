"""The orderings on a block that gives no hints, and the command that compares them."""

import os
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest

import bundle
from bundle.run.options import ORDERINGS
from ordering import ORDERINGS as IMPLEMENTED
from ordering import find_strips
from tests.commands import rows_of, run


def shuffled(**settings):
    return bundle.simulate(**{"strips": 12, "photos_per_strip": 30, "points_per_photo": 100} | settings, shuffle=True)


@pytest.mark.parametrize(
    "settings", [{}, {"cross_strips": 2}, {"strips": 6, "forward_overlap": 0.8, "side_overlap": 0.6, "seed": 3}]
)
def test_strips_are_found_from_the_geometry(settings):
    block, truth = shuffled(**settings)
    assert block.photos.strip is None
    found = find_strips(bundle.predict(block).graph)
    assert len(set(zip(found, truth.strip, strict=True))) == len(set(found)) == len(set(truth.strip))


def test_the_orderings_limit_the_fill():
    block, _ = shuffled()
    assert ORDERINGS == IMPLEMENTED  # the options repeat the names, so that --help needs no import
    fill = {name: bundle.predict(block, ordering=name).factor_nonzeros for name in ORDERINGS}
    assert fill["strip"] <= 0.6 * fill["natural"] and fill["subblock"] <= 1.3 * fill["dissection"]
    assert fill["auto"] <= 1.25 * min(fill.values())


def test_an_order_from_the_photo_graph_changes_the_fill_and_not_the_result():
    block, _ = shuffled(strips=3, photos_per_strip=8)
    graph = bundle.photo_graph(block)
    assert set(graph) == set(block.photos.names) and min(ties for *_, ties in graph.edges.data("ties")) >= 1
    order = sorted(graph, key=lambda name: graph.nodes[name]["position"][0])
    own, natural = (bundle.adjust(block, ordering=ordering) for ordering in (order, "natural"))
    assert own.ordering == "custom" and own.factor_nonzeros < natural.factor_nonzeros
    assert own.photos.array("Z", "sigma_Z") == pytest.approx(natural.photos.array("Z", "sigma_Z"), rel=1e-8)


@pytest.fixture
def block(tmp_path):
    bundle.write(shuffled(strips=4, photos_per_strip=8, estimate="f", relief=150)[0], tmp_path / "block")
    return tmp_path / "block"


def test_predictions_meet_the_runs(block, tmp_path, capsys):
    out = tmp_path / "out"
    assert (
        run("stress", block, "-o", out, "--ordering", "strip,natural", "--memory", "none,100MB", "--keep-partitions")
        == 0
    )
    rows = rows_of(out / "stress.csv")
    done = [row for row in rows if row["status"] == "done"]
    assert len(done) == 4 and all("needs a cap" in row["status"] for row in rows if row["memory"])
    for row in done:
        assert row["predicted_nonzeros"] == row["actual_nonzeros"] and float(row["distance"]) < 1e-4
        assert 1 / 3 < float(row["flops"]) / float(row["predicted_flops"]) < 3
    assert {path.name for path in out.glob("*.png")} == {"subblocks.png", "sparsity-strip.png", "sparsity-natural.png"}
    printed = capsys.readouterr().out.splitlines()
    assert len(printed) == 9 and "CPU s  peak MB  MB read  MB written" in printed[0]
    cpu, _, *traffic = printed[1].split()[7:11]
    assert float(cpu) == pytest.approx(float(done[0]["cpu_seconds"]), abs=0.006) and traffic == ["0", "0"]
    assert 0 < float(done[0]["cpu_seconds"]) < float(done[0]["seconds"]) * os.cpu_count() + 0.1
    kept = {path.parent.name for path in out.glob("*/factor-0.h5")}
    assert kept == {f"partitions-{row['ordering']}-{row['solver']}" for row in done}


def test_nothing_runs_that_is_only_predicted_or_over_a_limit(block, tmp_path):
    cases = {"predicted": ["--predict"], "time": ["--time-limit", 0], "memory": ["--memory-limit", "10MB"]}
    for word, flags in cases.items():
        assert run("stress", block, "-o", tmp_path / "out", "--ordering", "rcm", *flags) == 0
        rows = rows_of(tmp_path / "out/stress.csv")
        assert np.all([word in row["status"] and not row["seconds"] for row in rows]) and len(rows) == 2


def test_what_the_command_itself_has_taken_meanwhile_is_not_charged_to_later_rows(block, tmp_path, monkeypatch):
    taken = [10**8]
    for module in ("bundle.run.inspection", "bundle.stress.trials"):
        monkeypatch.setattr(f"{module}.resident_memory", lambda: sum(taken))
    monkeypatch.setattr("bundle.stress.pictures.draw_sparsity", lambda *_: taken.append(10**9))
    assert run("stress", block, "-o", tmp_path / "out", "--predict", "--ordering", "rcm", "--memory", "600MB") == 0
    assert [row["status"] for row in rows_of(tmp_path / "out/stress.csv")] == ["predicted"] * 2 and len(taken) == 2


OWN = """
def west_to_east(graph):
    return sorted(graph, key=lambda photo: graph.nodes[photo]["position"][0])

def broken(graph):
    return graph.nodes["nowhere"]

def short(graph):
    return list(graph)[1:]
"""


def test_an_ordering_of_ones_own_comes_from_a_function_or_a_list(block, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("mine.py").write_text(OWN)
    graph = bundle.photo_graph(given := bundle.read(block))
    order = sorted(graph, key=lambda photo: graph.nodes[photo]["position"][0])
    Path("listed.txt").write_text("\r\n".join(order) + "\r\n\r\n", encoding="utf-8-sig", newline="")
    flags = "--ordering", "mine.py:west_to_east,listed.txt", "--solver", "cholesky", "--figures", "svg,pdf"
    assert run("stress", block, "-o", "out", "--predict", *flags) == 0
    wanted = bundle.predict(given, ordering=order).factor_nonzeros
    assert wanted < bundle.predict(given, ordering="natural").factor_nonzeros
    found = {row["ordering"]: float(row["predicted_nonzeros"]) for row in rows_of("out/stress.csv")}
    assert found == {"west_to_east": wanted, "listed": wanted}
    for name in ("subblocks", "sparsity-west_to_east", "sparsity-listed"):
        assert ElementTree.parse(f"out/{name}.svg").getroot().tag.endswith("svg")
        assert Path(f"out/{name}.pdf").read_bytes().startswith(b"%PDF")


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--ordering mine.py:broken", "mine.py, line 6: KeyError: 'nowhere'"),
        ("--ordering rcm,mine.py:short", "mine.py: the order leaves out"),
        ("--ordering mine.py:absent", "mine.py: it has no function absent"),
        ("--ordering mine.py", "name the function too"),
        ("--ordering mine.py:strip", "another ordering is called strip too"),
        ("--ordering other.txt", "other.txt: there is no such file"),
        ("--ordering stirp", "did you mean strip?"),
        ("--figures eps", "use one of png, svg, pdf"),
        ("--predict --keep-partitions", "no partitions to keep"),
    ],
)
def test_what_is_wrong_is_named_before_any_run(block, tmp_path, monkeypatch, capsys, flags, message):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("bundle.stress.trials._apart", lambda *_: pytest.fail("a run was begun"))
    Path("mine.py").write_text(OWN)
    assert run("stress", block, "-o", "out", *flags.split()) == 2
    assert message in capsys.readouterr().err and sorted(os.listdir()) == ["block", "mine.py"]
