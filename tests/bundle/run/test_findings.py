"""One list of findings gives the verdict, the warnings, the notes, the console and the report."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import bundle
from blocks.reading import Assumption
from bundle.cli.adjust import summarise
from bundle.execution.journal import Journal
from bundle.findings import MOST_SUBJECTS, Code, Finding, Severity
from bundle.run.checkpoints import Progress
from tests.bundle.report.conftest import Page
from tests.commands import run
from tests.edits import changed, keep_rows

FAILURE, DOUBT, WARNING, NOTE = (Finding(Code.INPUT, severity, f"A {severity}.") for severity in Severity)


@pytest.fixture(scope="module")
def sound():
    return bundle.simulate(strips=3, photos_per_strip=6, points_per_photo=60, control_spacing=2, check_points=4)[0]


@pytest.fixture(scope="module")
def faulty(sound):
    """Photo 0 has no measurement and photo 8 no start values; a control point and a check point are 5 m too high."""
    position, rotation = sound.control.position.copy(), sound.photos.rotation.copy()
    position[[_inner_control(sound), sound.control.check.argmax()], 2] += 5
    rotation[8] = np.nan
    block = changed(changed(sound, "control", position=position), "photos", rotation=rotation)
    return keep_rows(block, "observations", block.observations.photo != 0)


def _inner_control(block):
    plan = block.control.position[:, :2]
    return np.where(block.control.check, np.inf, np.linalg.norm(plan - plan.mean(axis=0), axis=1)).argmin()


def _of(result, code):
    return [finding for finding in result.findings if finding["code"] == code]


def _texts(findings, *severities):
    return [finding["text"] for finding in findings if finding["severity"] in severities]


@pytest.mark.parametrize(
    ("said", "verdict", "reasons"),
    [
        ([NOTE, WARNING], "sound", []),
        ([NOTE, WARNING, DOUBT, DOUBT], "doubtful", ["A doubt."]),
        ([DOUBT, FAILURE], "failed", ["A failure."]),
    ],
)
def test_the_verdict_rests_on_the_gravest(said, verdict, reasons):
    journal = Journal()
    journal.say(*said)
    assert journal.verdict() == (verdict, reasons)


def test_what_belongs_to_a_plan_goes_with_it():
    journal = Journal()
    journal.say(NOTE, WARNING)
    journal.of_the_plan = [WARNING, FAILURE]
    assert journal.findings == [FAILURE, WARNING, NOTE]
    assert (journal.warnings, journal.notes) == (["A failure.", "A warning."], ["A note."])
    journal.of_the_plan = []
    assert journal.findings == [WARNING, NOTE]


def test_a_finding_comes_back_from_json_with_its_first_subjects():
    finding = Finding(Code.SET_ASIDE, Severity.WARNING, "It is so.", "Mend it.", tuple(map(str, range(1000))))
    assert finding.text == "It is so. Mend it." and finding.subjects == tuple(map(str, range(MOST_SUBJECTS)))
    assert Finding.of_shown(json.loads(json.dumps(finding.shown()))) == finding


def test_the_bare_sentences_of_an_earlier_checkpoint_keep_their_gravity():
    progress = Progress("first", 0, [], 0, 0, {"warnings": ["One.", "Two."]}, gravities={"One.": "Failure"})
    found = progress.task.warnings
    assert [(one.text, one.severity) for one in found] == [("One.", Severity.FAILURE), ("Two.", Severity.WARNING)]


def test_the_summary_the_console_and_the_report_agree(faulty, tmp_path, capsys):
    bundle.write(faulty, tmp_path / "block")
    assert run("adjust", tmp_path / "block", "-o", tmp_path / "out") == 0
    summary, (out, err) = json.loads((tmp_path / "out/summary.json").read_text()), capsys.readouterr()
    findings, page = summary["findings"], Page(tmp_path / "out/report.html")
    severities = [finding["severity"] for finding in findings]
    assert severities == sorted(severities, key=list(Severity).index) and {*severities} == {"doubt", "warning", "note"}
    assert (summary["verdict"], summary["reasons"]) == ("doubtful", _texts(findings, "doubt"))
    assert (summary["warnings"], summary["notes"]) == (_texts(findings, "doubt", "warning"), _texts(findings, "note"))
    told = [f"note: {text}" for text in summary["notes"]] + [f"warning: {text}" for text in summary["warnings"]]
    assert [line for line in err.splitlines() if line.startswith(("note:", "warning:"))] == told
    assert all(f"  - {reason}" in out for reason in summary["reasons"])
    assert all(one["text"] in page.texts and one["text"].endswith(one["remedy"]) for one in findings)


def test_planted_faults_are_the_subjects(faulty):
    result, photos, control = bundle.adjust(faulty), faulty.photos.names, faulty.control.names
    for code, name in (
        (Code.SET_ASIDE, photos[0]),
        (Code.START_VALUES, photos[8]),
        (Code.BLUNDERS_REMOVED, control[_inner_control(faulty)]),
        (Code.CHECK_POINTS, control[faulty.control.check.argmax()]),
    ):
        assert [name] in [finding["subjects"] for finding in _of(result, code)], code


def test_check_lists_the_warnings_once_and_the_notes_apart(faulty, tmp_path, capsys):
    bundle.write(faulty, tmp_path / "block")
    assert run("check", tmp_path / "block") == 0
    (out, err), found = capsys.readouterr(), bundle.check(faulty)
    assert found.warnings and out.splitlines()[1:] == [f"- {warning}" for warning in found.warnings]
    assert "warning:" not in err and f"note: {found.notes[0]}" in err


def test_what_the_readers_said_and_a_run_without_statistics(sound):
    block = replace(sound, notes=(Assumption("It was assumed."), "It was left out."))
    result = bundle.adjust(block, statistics=False, blunders="report")
    kinds = [(finding["code"], finding["severity"]) for finding in result.findings]
    assert kinds == [("no-statistics", "doubt"), ("input", "warning"), ("input", "note")]
    assert (result.verdict, result.reasons) == ("doubtful", [result.findings[0]["text"]])


def test_a_mend_is_shown_once_even_if_no_option_states_it(sound, tmp_path):
    mends = [
        {"mend": "shift", "reason": "The positions are off.", "options": "--shift block", "keywords": {}},
        {"mend": "wander", "reason": "The positions wander.", "options": "", "keywords": {}},
    ]
    findings = [Finding(Code.MEND, Severity.WARNING, f"In other words, a {one['mend']}.").shown() for one in mends]
    result = replace(bundle.adjust(sound), mends=mends, findings=findings)
    result.write(tmp_path / "out")
    page = Page(tmp_path / "out/report.html")
    assert page.texts.count("The positions wander.") == 1
    assert page.text.count("To repeat the mend") == 1 and "In other words" not in page.text
    assert "  mends     --shift block; wander, which no option states\n" in summarise(result, tmp_path)
    assert "  mends     wander, which no option states\n" in summarise(replace(result, mends=mends[1:]), tmp_path)


def test_the_manual_lists_every_code_and_severity():
    manual = (Path(__file__).parents[3] / "docs" / "results.md").read_text("utf-8")
    assert [name for name in (*Code, *Severity) if f"`{name}`" not in manual] == []
