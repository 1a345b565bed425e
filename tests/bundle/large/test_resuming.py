"""After a stop at any moment, a run resumes to the same result."""

import json
import random
import shutil
import time
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import bundle
from bundle.factor import partitions
from bundle.run import preparation
from tests.bundle.large.support import assert_identical, assert_same_solution, finish, start
from tests.edits import changed, removed, said


def resume(block, scratch, **options):
    result = bundle.adjust(block, scratch=scratch, resume=True, **options)
    assert result.converged and not said(result, "no checkpoint")
    return result


def test_every_checkpoint_leads_to_the_same_result(block, in_memory, reference, stop_after, tmp_path):
    stages = [entry["stage"] for entry in in_memory.summary["history"]]
    assert {"robust", "review", "round 1"} <= set(stages)
    for iterations in range(1, len(stages) + 1):
        stop_after(lambda state, wanted=iterations: len(state["history"]) == wanted, block, scratch=tmp_path / "s")
        with resume(block, tmp_path / "s") as result:
            assert result.summary["history"][:iterations] == in_memory.summary["history"][:iterations]
            result.write(tmp_path / "out", report=False)
        assert_same_solution(tmp_path / "out", reference)


def test_kills_at_random_moments(block_folder, reference, tmp_path):
    """Each run is killed a random while after a random number of its checkpoints, and the next goes on from there."""
    chance, scratch, kills = random.Random(0), tmp_path / "scratch", 0
    command = ("adjust", block_folder, "-o", tmp_path / "out", "--scratch", scratch, "--resume", "--no-report")

    def stamps():
        return set(scratch.glob("*")) | set(scratch.glob("*/checkpoint-*"))

    for _ in range(2):
        before, wanted, process = stamps(), chance.randint(1, 6), start(*command, starved=True)
        seen = set()
        while len(seen) < wanted and process.poll() is None:
            time.sleep(0.005)
            try:
                seen |= stamps() - before
            except FileNotFoundError:  # the run has just deleted a folder
                continue
        time.sleep(chance.uniform(0, 0.1))
        process.kill()
        kills += finish(process)[0] != 0
    assert finish(start(*command, starved=True))[0] == 0 and kills
    assert_same_solution(tmp_path / "out", reference)
    # A kill in the moment between making a folder and locking it, or between deleting the two, leaves it empty.
    assert not any(file.stat().st_size for file in scratch.glob("*/*")) and not list(tmp_path.glob(".out*"))


def test_a_checkpoint_serves_another_plan_and_another_store(block, in_memory, reference, stop_after, tmp_path, request):
    stop_after(lambda state: state["rounds"], block, scratch=tmp_path / "s")
    request.getfixturevalue("starved")
    patch = request.getfixturevalue("monkeypatch").setattr
    patch(preparation, "make_plan", lambda graph, _, make=preparation.make_plan, **more: make(graph, "rcm", **more))
    patch(partitions, "cut_partitions", lambda plan, load, _, cut=partitions.cut_partitions: cut(plan, load, 7_000))
    with resume(block, tmp_path / "s", threads=1) as result:
        assert result.ordering != in_memory.ordering and result.summary["partitions"] > in_memory.summary["partitions"]
        assert result.iterations <= in_memory.iterations + 2
        result.write(tmp_path / "out", report=False)
    assert_same_solution(tmp_path / "out", reference)


def test_a_checkpoint_of_other_input_or_options_is_refused_and_kept(block, stop_after, tmp_path):
    stop_after(lambda _: True, block, scratch=tmp_path)
    xy, position = block.observations.xy.copy(), block.control.position.copy()
    xy[-1, 1], position[0, 2] = xy[-1, 1] + 1e-6, position[0, 2] + 1e-3
    cameras = {name: replace(camera, estimate=()) for name, camera in block.cameras.items()}
    for other in (
        changed(block, "observations", xy=xy),
        changed(block, "control", position=position),
        changed(block, "navigation", shift="block"),
        replace(block, sigma_image=0.4),
        replace(block, cameras=cameras),
    ):
        with pytest.raises(bundle.InputError, match=r"made with other input\. Resume with the same"):
            resume(other, tmp_path)
    for name, value in {"critical": 3.5, "solver": "givens", "ordering": "rcm", "blunders": "report"}.items():
        with pytest.raises(bundle.InputError, match=rf"made with other {name}\."):
            resume(block, tmp_path, **{name: value})
    resume(block, tmp_path, critical=4, memory="100GB", max_iterations=50).close()


def test_resuming_needs_a_scratch_folder_and_says_when_that_has_nothing(block, tmp_path):
    with pytest.raises(bundle.InputError, match="give scratch"):
        bundle.adjust(block, resume=True)
    with bundle.adjust(block, scratch=tmp_path, resume=True) as result:
        assert said(result, "no checkpoint", "began at the start")


def test_a_resumed_run_does_not_repeat_that_there_was_no_checkpoint(block, stop_after, tmp_path):
    stop_after(lambda _: True, block, scratch=tmp_path, resume=True)
    resume(block, tmp_path).close()


def test_a_run_that_has_begun_again_still_writes_checkpoints(stop_after, tmp_path):
    block, _ = bundle.simulate(strips=3, photos_per_strip=8, points_per_photo=150, control_spacing=3)
    control = block.control.position.copy()
    control[:, :2] += np.random.default_rng(0).choice([-1.5, 1.5], (len(control), 2))
    block = changed(block, "control", position=control)
    stop_after(lambda state: state["amendments"]["keep_all"], block, scratch=tmp_path)
    wanted = bundle.adjust(block)
    with resume(block, tmp_path) as result:
        assert result.warnings == wanted.warnings and said(result, "nothing was removed")
        assert result.iterations == wanted.iterations and result.sigma0 == pytest.approx(wanted.sigma0, rel=1e-9)


def test_what_the_first_release_did_not_have_counts_as_input(stop_after, tmp_path):
    block, _ = bundle.simulate(points_per_photo=40, distances=2, noise_y=0.7, control_correlation=0.3)
    stop_after(lambda _: True, block, scratch=tmp_path)
    for other in (
        changed(block, "distances", value=block.distances.value + 1e-4),
        changed(block, "observations", sigma_y=1.01 * block.observations.sigma_y),
        changed(block, "control", correlation=None),
    ):
        with pytest.raises(bundle.InputError, match="made with other input"):
            resume(other, tmp_path)
    resume(block, tmp_path).close()


@pytest.mark.parametrize("version", [1, 2])
def test_a_checkpoint_of_each_format_still_resumes(tmp_path, version):
    """It was left by a run on the block beside it, stopped in its first round of elimination. Never make it anew."""
    stored = Path(__file__).with_name(f"version-{version}")
    block, (record,) = bundle.read(stored / "block"), stored.glob("scratch/*/checkpoint.json")
    saved, wanted = json.loads(record.read_text()), bundle.adjust(block)
    assert saved["format"] == version and saved["state"]["rounds"] == 1
    with resume(block, shutil.copytree(stored / "scratch", tmp_path / "scratch")) as result:
        assert result.summary["history"][: len(saved["state"]["history"])] == saved["state"]["history"]
        assert removed(result) == removed(wanted) != set()
        sigma = wanted.points.array("sigma_X", "sigma_Y", "sigma_Z")  # that version had come to other weights
        assert (np.abs(result.points.array(*"XYZ") - wanted.points.array(*"XYZ")) < 0.5 * sigma).all()


def test_the_plan_that_frees_a_lens_goes_on_from_the_fit(stop_after, tmp_path, request):
    settings = {"strips": 3, "photos_per_strip": 6, "blunder_share": 0.02, "mismatch_share": 0.002, "camera_error": 30}
    block, _ = bundle.simulate(**settings, control="grid", control_spacing=2, estimate="k1,p1,p2")
    held = replace(
        block, cameras={name: one.estimating(["f", "x0", "y0", "k2", "k3"]) for name, one in block.cameras.items()}
    )
    result = bundle.adjust(held)
    (mend,), stages = result.mends, [step["stage"] for step in result.summary["history"]]
    assert {"k1", "p1", "p2"} <= set(mend["keywords"]["estimate"].split(","))
    assert "robust" not in stages[stages.index("review") :] and "robust" in stages
    from_the_start = bundle.adjust(held, **mend["keywords"])
    assert removed(result, "image") == removed(from_the_start, "image") != set()
    sigmas = from_the_start.photos.array("sigma_X", "sigma_Y", "sigma_Z")
    assert np.abs((result.photos.array(*"XYZ") - from_the_start.photos.array(*"XYZ")) / sigmas).max() < 0.3
    assert result.photos.array("sigma_X", "sigma_Y", "sigma_Z") == pytest.approx(sigmas, rel=0.05)

    stop_after(lambda state: state["amendments"]["mends"], held, scratch=tmp_path)
    assert resume(held, tmp_path).photos.array(*"XYZ") == pytest.approx(
        result.photos.array(*"XYZ"), abs=sigmas.min() / 10
    )
    request.getfixturevalue("starved")
    assert_identical(bundle.adjust(held), result)
