"""Updates against a factorisation on aerial-2000, and the break-even curve (Mikhail and Helmering's Figure 1).

python benchmarks/sequential.py [--strips 25] [--photos-per-strip 80] [--plot docs/break-even.png]
"""

import argparse
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np

import bundle
from bundle.execution.threads import single_threaded_blas

TARGET = 20


def seconds(*steps: Callable[[], object]) -> float:
    start = time.perf_counter()
    for step in steps:
        step()
    return time.perf_counter() - start


def one_point(online: bundle.Sequential, points: np.ndarray, factorisation: float) -> None:
    times, before = [], online.factorizations
    for point in points:
        test = partial(online.f_test, points=[point])
        times.append(
            [seconds(test, partial(online.delete, points=[point])), seconds(partial(online.add, points=[point]), test)]
        )
    print(f"{len(points)} tie points, one by one; {online.factorizations - before} new factorisations")
    for name, own in zip(("test and delete", "add and test"), np.array(times[1:]).T, strict=True):
        median, ratio = np.median(own), factorisation / np.median(own)
        print(
            f"  {name:16} median {1e3 * median:.2f} ms, mean {1e3 * own.mean():.2f}, "
            f"95% {1e3 * np.percentile(own, 95):.2f}: "
            f"1/{ratio:.0f} of a factorisation, which {'meets' if ratio >= TARGET else 'misses'} 1/{TARGET}"
        )


def break_even(online: bundle.Sequential, points: np.ndarray, counts: list[int]) -> tuple[np.ndarray, int]:
    """Seconds to delete so many points by downdates and by starting anew, and from how many `delete` starts anew."""
    state, model, times = online._state, online._model, []
    for count in counts:
        gone = dict.fromkeys(model.select(None, {"points": points[:count]}))
        back = {key: model.get(key) for key in gone}
        with single_threaded_blas():
            updating = seconds(partial(state.edit, gone, update=True))
            times.append([updating, seconds(partial(state.edit, back, update=False))])
        print(f"  {count:6,} points: {times[-1][0]:8.4f} s by downdates, {times[-1][1]:.3f} s anew")
    none = model.rows(model.scope([]))
    for count in np.unique(np.geomspace(1, len(points), 80).astype(int)).tolist():
        if not state._worth_updating(model.rows(model.scope(model.select(None, {"points": points[:count]}))), none):
            break
    return np.array(times), count


def plot(path: Path, counts: list[int], times: np.ndarray, factorisation: float, switch: int, title: str) -> None:
    from matplotlib.figure import Figure

    axes = (figure := Figure(figsize=(7, 4.2), layout="constrained")).subplots()
    axes.loglog(counts, times[:, 0], "o-", label="downdates")
    axes.loglog(counts, times[:, 1], "s-", label="anew: linearise, order, factor")
    axes.axhline(factorisation, color="grey", linestyle="--", label="the factorisation alone")
    axes.axvline(switch, color="black", linestyle=":", label=f"delete starts anew from {switch:,} points")
    axes.set(xlabel="tie points deleted in one edit", ylabel="seconds", title=title)
    axes.legend(loc="lower right", framealpha=1)
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--strips", type=int, default=25)
    parser.add_argument("--photos-per-strip", type=int, default=80)
    parser.add_argument("--plot", type=Path)
    options = parser.parse_args()
    block = bundle.simulate(strips=options.strips, photos_per_strip=options.photos_per_strip)[0]
    result = bundle.adjust(block, blunders="report", statistics=False)
    problem = result._outcome.problem
    with single_threaded_blas():
        factorisation = min(seconds(partial(problem.system.factor, problem.now.equations)) for _ in range(5))
    title = f"{len(block.photos):,} photos, {len(block.observations):,} measurements"
    print(f"{title}: a Householder factorisation takes {factorisation:.3f} s (the best of 5)")
    start, online = time.perf_counter(), bundle.Sequential(result)
    print(f"taking over the result: {time.perf_counter() - start:.2f} s")
    ties = sorted(set(result.points["point"]) - set(block.control.names))
    points = np.random.default_rng(0).permutation(ties)[: min(10_000, len(ties) // 3)]
    one_point(online, points[:200], factorisation)
    counts = [count for count in (1, 10, 100, 1000, 3000, 10_000) if count <= len(points)]
    times, switch = break_even(online, points, counts)
    crossing = np.exp(np.interp(np.log(np.median(times[:, 1])), np.log(times[:, 0]), np.log(counts)))
    print(f"the curves cross at about {crossing:,.0f} points; delete starts anew from {switch:,}")
    if options.plot:
        plot(options.plot, counts, times, factorisation, switch, title)


if __name__ == "__main__":
    main()
