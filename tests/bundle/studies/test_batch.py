import csv
import json
import operator
import os
import shutil
from functools import partial
from pathlib import Path

import pytest

from bundle.cli import main
from bundle.studies.batch import run_study
from bundle.studies.study import read_study
from bundle.studies.workers import Crash, on_cluster, on_processes

VERSION_1, VERSION_2 = (Path(__file__).with_name(f"version-{number}") for number in (1, 2))
STUDY = """format = 1
title = "<script>=1+1"
seeds = 2
[simulate]
noise = [0.2, 1.0]
control_blunders = [0, 500]  # more than there are: these runs fail
control_spacing = 2
points_per_photo = 60
"""


def batch(*arguments):
    with pytest.raises(SystemExit) as end:
        main(["batch", *map(str, arguments)])
    return end.value.code


def results(out):
    """The table without what the clock and the machine decide."""
    with (out / "runs.csv").open(encoding="utf-8") as file:
        return [row | {"seconds": "", "peak_memory_bytes": ""} for row in csv.DictReader(file)]


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("study")
    (folder / "study.toml").write_text(STUDY)
    assert batch(folder / "study.toml", "-o", folder / "out", "--workers", 2) == 0
    return folder / "study.toml", folder / "out"


def test_each_run_is_a_row_and_a_failure_has_its_reason(finished):
    rows, page = results(finished[1]), (finished[1] / "summary.html").read_text("utf-8")
    assert [row["status"] for row in rows] == ["ok", "ok", "failed", "failed"] * 2
    assert "ask for fewer" in rows[2]["reason"] and "ask for fewer" in page
    assert float(rows[4]["rmse_Z"]) / float(rows[0]["rmse_Z"]) == pytest.approx(5, rel=0.2)  # as the noise
    assert "Vertical error against noise" in page and "<script>=" not in page and "&lt;script&gt;" in page


def test_a_stopped_study_goes_on_and_one_worker_gives_what_two_gave(finished, tmp_path):
    def stop(_, share):
        if share > 0.3:
            raise KeyboardInterrupt

    study, journal = read_study(finished[0]), tmp_path / "runs.jsonl"
    with pytest.raises(KeyboardInterrupt):
        run_study(study, tmp_path, workers=1, progress=stop)
    assert len(results(tmp_path)) == 3 and "5 have yet to run" in (tmp_path / "summary.html").read_text("utf-8")
    before = journal.read_text()
    journal.write_text(before + '{"key": "cut off in the mi')
    assert run_study(study, tmp_path, workers=1).made == 5
    assert journal.read_text().startswith(before) and results(tmp_path) == results(finished[1])


def test_an_edited_study_keeps_its_runs_and_says_what_it_leaves_out(finished, tmp_path, capsys):
    shutil.copytree(finished[1], tmp_path / "out")
    (tmp_path / "study.toml").write_text(STUDY.replace("[0, 500]", "0"))
    assert batch(tmp_path / "study.toml", "-o", tmp_path / "out") == 0
    said = capsys.readouterr()
    assert "0 made now" in said.out and "4 earlier runs" in said.err and len(results(tmp_path / "out")) == 4


def test_retry_makes_only_the_failed_runs_again(finished, tmp_path):
    shutil.copytree(finished[1], tmp_path / "out")
    assert run_study(read_study(finished[0]), tmp_path / "out", workers=1, retry=True).made == 4


def test_a_process_that_dies_costs_only_its_own_task():
    tasks = [partial(abs, -1), partial(os._exit, 7), partial(abs, -3), partial(abs, -4)]
    answers = dict(on_processes(operator.call, tasks, 2))
    assert answers == {0: 1, 1: Crash("the worker ended with exit status 7"), 2: 3, 3: 4}


def cluster(**settings):
    distributed = pytest.importorskip("distributed", reason="Dask is the extra `cluster`")
    return distributed.LocalCluster(host="127.0.0.1", dashboard_address="127.0.0.1:0", silence_logs=50, **settings)


def test_dask_gives_what_local_processes_gave(finished, tmp_path):
    with cluster(n_workers=2, threads_per_worker=1, processes=False, protocol="tcp") as running:
        assert batch(finished[0], "-o", tmp_path, "--scheduler", running.scheduler_address) == 0
    assert results(tmp_path) == results(finished[1])


def test_a_dask_worker_that_dies_costs_only_its_own_task():
    tasks = [partial(os._exit, 7), partial(abs, -2), partial(abs, -3)]
    with cluster(n_workers=1, threads_per_worker=1, scheduler_kwargs={"allowed_failures": 0}) as running:
        answers = dict(on_cluster(operator.call, tasks, running.scheduler_address))
        running.wait_for_workers(1, timeout=60)  # Dask cannot close a cluster while it starts the worker again
    assert isinstance(answers.pop(0), Crash) and answers == {1: 2, 2: 3}


@pytest.mark.parametrize("stored", [VERSION_1, VERSION_2])
def test_a_stored_output_is_taken_up_without_running_anything(stored, tmp_path, capsys):
    out = shutil.copytree(stored, tmp_path / "out")
    (out / "runs.csv").unlink()
    assert batch(stored / "study.toml", "-o", out) == 0
    said = capsys.readouterr()
    assert "0 made now" in said.out and ("Give --retry" in said.err) == (stored == VERSION_1)
    for old, new in zip(results(stored), results(out), strict=True):
        assert old.items() <= new.items()


def test_retry_gives_the_runs_of_version_1_the_new_columns(tmp_path):
    out = shutil.copytree(VERSION_1, tmp_path / "out")
    done = run_study(read_study(VERSION_1 / "study.toml"), out, workers=1, retry=True)
    assert done.made == 2 and all(row["covered_Z"] for row in results(out))


def test_a_folder_that_is_not_this_programs_is_refused(tmp_path, capsys):
    (tmp_path / "notes.txt").write_text("mine")
    assert batch("block-size", "-o", tmp_path) == 2 and os.listdir(tmp_path) == ["notes.txt"]
    (tmp_path / "study.json").write_text(json.dumps({"format": 3}))
    assert batch("block-size", "-o", tmp_path) == 2 and "a newer aerobundle" in capsys.readouterr().err


def test_listed_blocks_are_adjusted_and_a_broken_one_is_a_row(tmp_path):
    import bundle

    bundle.write(bundle.simulate(points_per_photo=60, check_points=4)[0], tmp_path / "=1+1")
    (tmp_path / "empty").mkdir()
    (tmp_path / "study.toml").write_text('format = 1\nblocks = ["=1+1", "empty"]\n')
    assert batch(tmp_path / "study.toml", "-o", tmp_path / "=1+1" / "out") == 2
    assert batch(tmp_path / "study.toml", "-o", tmp_path / "out", "--workers", 1) == 0
    good, broken = results(tmp_path / "out")
    assert good["block"] == "'=1+1" and good["rmse_Z"] == "" and float(good["check_rmse_Z"]) > 0
    assert broken["status"] == "failed" and "empty" in broken["reason"]
