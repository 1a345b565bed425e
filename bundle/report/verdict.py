"""The top of the page: what came of the adjustment, and what to look at next, in plain sentences."""

from collections.abc import Iterator
from math import erfc
from typing import Any

import numpy as np

from blocks.cameras import Camera
from blocks.names import Names
from bundle.findings import Code, Finding, grounds_of, notes_of, warnings_of
from bundle.report.digest import POORLY_CHECKED
from bundle.report.facts import Facts
from bundle.report.markup import EMPTY, Html, fixed, join, listed, number, percent, tag
from bundle.results.accuracy import ENOUGH, mean_of
from bundle.wording import counted

_MOST_SENTENCES = 40


def verdict(facts: Facts) -> Html:
    result, steps = facts.result, list(next_steps(facts))
    sentences = (_convergence(facts), _global_test(facts), _accuracy(facts), _removed(facts))
    items = [tag("li", text, " ", tag("a", "Details", href=f"#{place}", class_="screen")) for text, place in steps]
    findings = [Finding.of_shown(shown) for shown in result.findings]
    grounds, mends = grounds_of(findings), [_mend(mend) for mend in result.mends]
    others = [finding for finding in findings if finding not in grounds and finding.code is not Code.MEND]
    return join(
        _headline(facts),
        tag("ul", (tag("li", finding.text) for finding in grounds)) if grounds else None,
        _tiles(facts),
        (tag("p", sentence) for sentence in sentences),
        [tag("h3", "Mends"), tag("ul", mends)] if mends else None,
        _sentences("Warnings", warnings_of(others)),
        [tag("h3", "What to look at next"), tag("ol", items)] if items else None,
        _sentences("Notes on what was assumed", notes_of(others)),
    )


def _mend(mend: dict[str, Any]) -> Html:
    if not mend["options"]:
        return tag("li", mend["reason"], " That was allowed for.")
    return tag("li", mend["reason"], " To repeat the mend, give ", tag("code", mend["options"]), ".")


def _sentences(heading: str, sentences: list[str]) -> Html:
    more = [f"{len(sentences) - _MOST_SENTENCES:,} more are in summary.json."] * (len(sentences) > _MOST_SENTENCES)
    items = (tag("li", text) for text in [*sentences[:_MOST_SENTENCES], *more])
    return join(tag("h3", heading), tag("ul", items)) if sentences else Html()


def _headline(facts: Facts) -> Html:
    result = facts.result
    if result.verdict == "failed":
        return tag("p", "Failed. Do not use these results:", class_="headline bad")
    if result.verdict == "doubtful":
        return tag("p", "Doubtful. The adjustment converged, but weigh this before using it:", class_="headline doubt")
    mends = f", after {counted(len(result.mends), 'mend')}" * bool(result.mends)
    return tag("p", f"Sound{mends}. The standard deviations cover every likely explanation.", class_="headline")


def _tiles(facts: Facts) -> Html:
    checks, unit = facts.summary["check_points"], facts.scene.units
    tiles = [("sigma0", fixed(facts.result.sigma0, 3), f"redundancy {facts.result.redundancy:,}")]
    if len(set(facts.scene.image_units)) == 1:
        rms = np.sqrt(facts.fit.photo_squares.sum() / (2 * facts.fit.photo_count.sum()))
        tiles.append(("Image residuals", number(rms), f"RMS, {facts.scene.image_unit}"))
    for key, word, at in (("H", "Horizontal", 0), ("V", "Vertical", 2)) if checks else ():
        tiles.append((f"{word} RMSE", number(checks["rmse"][key]), f"{unit[at]}, check points"))
    removed = f"{sum(facts.summary['removed'].values()):,}" if facts.tested else EMPTY
    kept = f"{facts.summary['reported']:,} suspect but kept" if facts.tested else "not tested"
    tiles.append(("Blunders removed", removed, kept))
    return tag("div", (tag("div", above, tag("b", value), below) for above, value, below in tiles), class_="tiles")


def _convergence(facts: Facts) -> str:
    summary, result = facts.summary, facts.result
    size = listed([counted(summary[f"{noun}s"], noun) for noun in ("photo", "point", "measurement")])
    if not result.converged:
        return f"The adjustment of {size} stopped after {counted(result.iterations, 'iteration')}: {result.stopped}."
    held = [counted(count, "control point") for count in [int((~facts.check).sum())] if count]
    held += [f"navigation data for {counted(count, 'photo')}" for count in [len(result.navigation)] if count]
    datum = f"It is a free network, with {summary['datum']}." if facts.free else f"It is held by {listed(held)}."
    return f"The block of {size} converged in {counted(result.iterations, 'iteration')}. {datum}"


def _global_test(facts: Facts) -> str:
    sigma0, test = facts.result.sigma0, facts.summary["global_test"]
    if facts.result.redundancy < 1:
        return "There is no redundancy, so sigma0 cannot be estimated and no error in the observations can show."
    if test is None:
        return (
            f"Sigma0 is {sigma0:.3f}. The run was made without statistics, so there is no global test and no precision."
        )
    places = 3 if test["sigma0_high"] > 1.005 else 4
    start = f"Sigma0 is {sigma0:.{places}f}, {'within' if test['passed'] else 'outside'} the range of "
    start += f"{test['sigma0_low']:.{places}f} to {test['sigma0_high']:.{places}f} "
    start += "that the global test allows at the 5% level: "
    if test["passed"]:
        estimated = (facts.result.groups["sigma_factor"] != 1).any()
        return (
            f"{start}the residuals agree with the {'sigmas, as estimated from them' if estimated else 'stated sigmas'}."
        )
    size = (
        f"{number(sigma0, 2)} times what"
        if sigma0 >= 2
        else f"{percent(abs(sigma0 - 1))} {'larger' if sigma0 > 1 else 'smaller'} than"
    )
    return f"{start}the residuals are {size} the stated sigmas predict. The standard deviations here allow for that."


def _in_plan_and_height(facts: Facts, plan: float | None, height: float | None) -> str:
    pairs = zip((plan, height), facts.scene.units[::2], ("horizontally", "vertically"), strict=True)
    return listed([f"{number(value)} {unit} {word}" for value, unit, word in pairs if number(value) != EMPTY])


def _accuracy(facts: Facts) -> str:
    if facts.free:
        return "A free network has no surveyed frame, so its accuracy on the ground cannot be stated."
    if checks := facts.summary["check_points"]:
        fit, whole = (_in_plan_and_height(facts, checks[k]["H"], checks[k]["V"]) for k in ("rmse", "rmse_with_survey"))
        text = f"At {counted(checks['points'], 'check point')} the RMSE is {fit or 'known in one axis only'}."
        text += f" With the error of their own survey it is {whole}." if whole else " Their survey error is not stated."
        return text + f" The ASPRS standard asks for at least {ENOUGH} check points." * checks["fewer_than_30"]
    squares = mean_of(facts.kept(facts.left_out) ** 2)
    left_out = _in_plan_and_height(facts, np.sqrt(squares[0] + squares[1]), np.sqrt(squares[2]))
    text = "There are no check points, so nothing independent shows the accuracy."
    return text + f" Left out one at a time, the control points miss by an RMS of {left_out}." * bool(left_out)


def _removed(facts: Facts) -> str:
    summary, aside = facts.summary, facts.result.set_aside["kind"].tolist()
    called = {"image": "image measurement"} | {title: kind.noun for title, kind in facts.outcome.tested_kinds.items()}
    gone = [counted(count, called[kind]) for kind, count in summary["removed"].items() if count]
    limit = f"a critical value of {facts.outcome.critical:g}"
    if not facts.tested:
        text = "No observation was tested for blunders."
    elif gone:
        text = f"The blunder test, with {limit}, removed {listed(gone)}."
    else:
        text = "No observation was removed as a blunder."
    text += f" Suspect but kept: {counted(summary['reported'], 'observation')}." * bool(summary["reported"])
    by_chance = round(facts.fit.histogram.sum() * erfc(facts.outcome.critical / 2**0.5))
    if facts.summary["noise"]["degrees_of_freedom"]:
        text += (
            " Large residuals are common here, as in most matches. So they were given less weight, and a tie point's "
            "measurement was removed only beyond twice the critical value."
        )
    elif by_chance and (gone or summary["reported"]):
        text += f" In a block of this size, chance alone makes about {counted(by_chance, 'measurement')} fail the test."
    unused = [
        counted(aside.count(kind), "surveyed point" if kind == "control" else kind) for kind in dict.fromkeys(aside)
    ]
    return text + f" Set aside, with no part in the result: {listed(unused)}." * bool(unused)


def next_steps(facts: Facts) -> Iterator[tuple[str, str]]:
    """Sentences, the weightiest first, each with the section that has the details."""
    if not facts.result.converged:
        yield "Give better start values, or delete them so that they are found; or allow more iterations.", "run"
        return
    if facts.result.redundancy < 1:
        yield "Measure more points or add control, so that the observations check one another.", "block"
    elif not facts.statistics:
        yield "Adjust again with statistics, to get the precision and the tests.", "run"
    yield from _about_survey(facts)
    if facts.tested:
        yield from _about_blunders(facts)
        yield from _about_fit(facts)


def _about_survey(facts: Facts) -> Iterator[tuple[str, str]]:
    checks = facts.summary["check_points"]
    for at, axis in enumerate("XYZ" if checks else ""):
        count, mean, rmse = (checks[key][axis] for key in ("count", "mean", "rmse"))
        # Student's t of the mean is √(n - 1) mean / √(rmse² - mean²). Few points need a larger one.
        least = 4.0 if count >= 8 else 8.0 if count >= 4 else 25.0
        if count >= 2 and (count - 1) * mean**2 > least**2 * (rmse**2 - mean**2) and abs(mean) > 0.7 * rmse:
            cause = "height system, the focal length" if axis == "Z" else "coordinate system, the control"
            size = f"{number(mean)} {facts.scene.units[at]}"
            yield (
                f"The check points share an offset of {size} in {axis}. Check the {cause} and the lever arm.",
                "accuracy",
            )
    if (far := facts.far_off.any(axis=1)).any() and far.sum() < facts.check.sum():
        names = Names(facts.result.control["point"]).listing(far)
        yield (
            f"Check the survey, and the identification in the photos, of the check points that are missed: {names}.",
            "accuracy",
        )
    if facts.summary["removed"]["control"]:
        yield "Control was removed. Check its coordinates and its identification in the photos.", "blunders"
    if not facts.free and facts.check.all():
        yield "Add control points, which tie the block to the ground. aerobundle mark helps to find them.", "accuracy"
    if not checks and not facts.free:
        yield "Survey check points, to show the accuracy independently of the adjustment.", "accuracy"


def _about_blunders(facts: Facts) -> Iterator[tuple[str, str]]:
    summary, table, names = facts.summary, facts.result.blunders, facts.block.photos.names
    if summary["reported"]:
        yield (
            f"Remeasure or remove what is suspect but was kept: {counted(summary['reported'], 'observation')}.",
            "blunders",
        )
    gone, surveyed = (table["kind"] == "image") & (table["action"] == "removed"), facts.block.control.names
    rows = surveyed.find(table["point"][gone])
    if len(rows := np.unique(rows[rows >= 0])):
        text = f"Remeasure the surveyed points that lost an image measurement as a blunder: {surveyed.listing(rows)}."
        yield text, "blunders"
    photos = names.find(table["photo"][gone])
    lost = np.bincount(photos, minlength=len(names))
    share = len(photos) / (summary["measurements"] + len(photos))
    if share > 0.05:
        yield (
            f"{percent(share)} of the image measurements were removed. Check the matching and the camera model.",
            "blunders",
        )
    if (hit := (lost >= 5) & (lost > max(0.2, 4 * share) * (lost + facts.fit.photo_count))).any():
        yield f"Over a fifth of the measurements were removed from these photos: {names.listing(hit)}.", "blunders"
    if facts.hidden_share > 0.5:
        text = (
            f"A blunder could hide in {percent(facts.hidden_share)} of the measurements. Measure points in more photos."
        )
        yield text, "reliability"
    redundancy = facts.result.control.array("rX", "rY", "rZ")
    if np.isfinite(redundancy).any() and np.nanmax(redundancy) < POORLY_CHECKED:
        yield "The block hardly checks its control. Compare the leave-one-out errors with your tolerance.", "accuracy"


def _about_fit(facts: Facts) -> Iterator[tuple[str, str]]:
    named = False
    for group in facts.result.groups.rows():
        # A variance component's standard deviation is 1 / √(2 r).
        if group["redundancy"] >= 3 and abs(group["sigma0"] - 1) > max(0.1, 3 / np.sqrt(2 * group["redundancy"])):
            text = f"The {group['group']} residuals are {number(group['sigma0'], 2)} times what their sigmas predict. "
            mend = "Look for a systematic error, or raise" if group["sigma0"] > 1 else "You may lower"
            named = True
            yield f"{text}{mend} those sigmas.", "residuals"
    if not named and not facts.summary["global_test"]["passed"] and abs(facts.result.sigma0 - 1) > 0.05:
        yield "Review the stated sigmas; the table of groups shows where they fit least.", "residuals"
    patterned = [
        list(facts.block.cameras)[camera]
        for camera, plane in facts.fit.planes.items()
        if facts.systematic_cells(camera).sum() >= max(3, 0.1 * np.count_nonzero(plane[0] >= 5))
    ]
    if patterned:
        yield _about_patterns({name: facts.block.cameras[name] for name in patterned}), "cameras"
    if (poor := (facts.photo_sigma0 > 2 * facts.result.sigma0) & (facts.fit.photo_redundancy >= 10)).any():
        yield (
            f"These photos fit over twice as badly as the block: {facts.block.photos.names.listing(poor)}.",
            "residuals",
        )


def _about_patterns(cameras: dict[str, Camera]) -> str:
    held = dict.fromkeys(
        name
        for camera in cameras.values()
        for name in camera.definition.parameters
        if name not in (*camera.estimate, *camera.varying, *camera.definition.constants)
    )
    mend = f"Estimate more camera parameters, of {listed(list(held))}" if held else "Try a camera model with more terms"
    return f"The residuals form a pattern over the image of {listed([f'“{name}”' for name in cameras])}. {mend}."
