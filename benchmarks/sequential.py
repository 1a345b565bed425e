"""Updates against a factorisation on aerial-2000, and the break-even curve (Mikhail and Helmering's Figure 1).

python benchmarks/sequential.py [--strips 25] [--photos-per-strip 80] [--plot docs/break-even.png]
"""

import sys
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
from common import parser, publish

import bundle
from bundle.execution.threads import single_threaded_blas
from bundle.report.marks import BLUE, RED

TARGET = 20


def seconds(*steps: Callable[[], object]) -> float:
    start = time.perf_counter()
    for step in steps:
        step()
    return time.perf_counter() - start


def one_point(online: bundle.Sequential, points: np.ndarray) -> dict[str, float]:
    """The mean seconds of each edit, with its test."""
    times, before = [], online.factorizations
    for point in points:
        test = partial(online.f_test, points=[point])
        times.append(
            [seconds(test, partial(online.delete, points=[point])), seconds(partial(online.add, points=[point]), test)]
        )
    spans = np.array(times[1:]).T  # the first loads the kernels
    if more := online.factorizations - before:
        print(f"These edits made the factor anew {more} times.")
    return dict(zip(("delete a tie point", "add one"), spans.mean(axis=1).tolist(), strict=True))


def others(online: bundle.Sequential, block: bundle.Block) -> Iterator[tuple[str, float]]:
    """The median seconds of five edits of each kind."""
    edits = {"a control point": "points", "its control": "control", "a photo": "photos"}
    for what, selector in edits.items():
        names, times = block.photos.names if selector == "photos" else block.control.names, []
        for name in names.take(np.linspace(0, len(names) - 1, 5).astype(int)):
            times.append(seconds(partial(online.delete, **{selector: [name]})))
            online.undo()
        yield f"delete {what}", float(np.median(times))


def break_even(online: bundle.Sequential, points: np.ndarray, counts: list[int]) -> tuple[np.ndarray, int]:
    """Seconds to delete so many points by downdates and by starting anew, and from how many `delete` starts anew."""
    state, model, times = online._state, online._model, []
    for count in counts:
        gone = dict.fromkeys(model.select(None, {"points": points[:count]}))
        back = {key: model.get(key) for key in gone}
        with single_threaded_blas():
            updating = seconds(partial(state.edit, gone, update=True))
            times.append([updating, seconds(partial(state.edit, back, update=False))])
    none = model.rows(model.scope([]))
    for count in np.unique(np.geomspace(1, len(points), 80).astype(int)).tolist():
        if not state._worth_updating(model.rows(model.scope(model.select(None, {"points": points[:count]}))), none):
            break
    return np.array(times), count


def plot(path: Path, counts: list[int], times: np.ndarray, factorisation: float, switch: int, title: str) -> None:
    from matplotlib.figure import Figure

    axes = (figure := Figure(figsize=(7, 4.2), layout="constrained")).subplots()
    axes.loglog(counts, times[:, 0], "o-", color=BLUE, label="downdates")
    axes.loglog(counts, times[:, 1], "s-", color=RED, label="anew: linearise, order, factor")
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_formatter("{x:,g}")
    axes.axhline(factorisation, color="grey", linestyle="--", label="the factorisation alone")
    axes.axvline(switch, color="black", linestyle=":", label=f"delete starts anew from {switch:,} points")
    axes.set(xlabel="tie points deleted in one edit", ylabel="seconds", title=title)
    axes.legend(loc="lower right", framealpha=1)
    figure.savefig(path, dpi=110)


def main() -> int:
    command = parser(__doc__)
    command.add_argument("--strips", type=int, default=25)
    command.add_argument("--photos-per-strip", type=int, default=80)
    command.add_argument("--plot", type=Path)
    options = command.parse_args()
    block = bundle.simulate(strips=options.strips, photos_per_strip=options.photos_per_strip)[0]
    result = bundle.adjust(block, blunders="report", statistics=False)
    problem = result._outcome.problem
    with single_threaded_blas():
        factorisation = min(seconds(partial(problem.system.factor, problem.now.equations)) for _ in range(5))
    title = f"{len(block.photos):,} photos, {len(block.observations):,} measurements"
    start, online = time.perf_counter(), bundle.Sequential(result)
    opening = time.perf_counter() - start
    ties = sorted(set(result.points["point"]) - set(block.control.names))
    points = np.random.default_rng(0).permutation(ties)[: min(10_000, len(ties) // 3)]
    of_a_point = one_point(online, points[:501])  # enough to include a check of all points for drift
    edits = {"`Sequential(result)`": opening, **of_a_point, **dict(others(online, block))}
    rows = ((edit, 1e3 * own, own / factorisation) for edit, own in edits.items())
    publish("sequential", ("simulated", "ms", "factorisations"), rows)
    counts = [count for count in (1, 10, 100, 300, 1000, 3000) if count <= len(points)]
    times, switch = break_even(online, points, counts)
    crossing = np.exp(np.interp(np.log(np.median(times[:, 1])), np.log(times[:, 0]), np.log(counts)))
    print(f"\nThe curves cross at about {crossing:,.0f} points; `delete` starts anew from {switch:,}.")
    if options.plot:
        plot(options.plot, counts, times, factorisation, switch, title)
    return int(max(of_a_point.values()) > factorisation / TARGET)


if __name__ == "__main__":
    sys.exit(main())
