"""Points that their rays hardly fix, such as one in two photos that were taken from almost the same place.

Rays that meet at an angle γ give an error ellipsoid that is 2/γ times as long as it is wide. A point is weak if that
length is of another order of magnitude than both

    its own width                    so the cause is its rays, and not a poor datum or a poor part of the block;
    the typical point's error        so a block whose bases are all short has none.

Its standard deviations are right, and it does the photos no harm. But it has the variance of over a hundred others, so
it is a spike in a surface, and may rule a mean square over the points. The rim of any block of high overlap has a few.
So they get a note, and a warning only if they do rule: if together they have more variance than all the others.
"""

from collections.abc import Iterator

import numpy as np

from bundle.findings import MOST_SUBJECTS, Code, Finding, Severity, subjects_at
from bundle.numerics.indices import PACKED_3
from bundle.results.collection import Collection
from bundle.results.table import Table
from bundle.wording import counted

WEAK = 10.0
"""Times the standard deviation."""
_NAMED = 8
_SAMPLE = 100_000  # points, of which the median is as good as that of all


def _variances(cofactors: np.ndarray) -> np.ndarray:
    """The sum over X, Y and Z, or 0 if it is unknown. Here and below, cofactors are (n, 6), packed by rows."""
    return np.nan_to_num(cofactors[:, 0] + cofactors[:, 3] + cofactors[:, 5], posinf=0.0)


def _typical(variances: np.ndarray) -> float:
    """Fixed control has none, and does not count."""
    return float(np.median(free)) if len(free := variances[variances > 0]) else np.inf


def _are_weak(cofactors: np.ndarray, typical: float) -> np.ndarray:
    weak = _variances(cofactors) > WEAK**2 * typical
    _, width, length = np.linalg.eigvalsh(cofactors[weak][:, PACKED_3]).T
    weak[weak] = length > WEAK**2 * width
    return weak


def weak_among(points: Table) -> np.ndarray:
    """A mask of a result's points. Without statistics, none is weak."""
    sigma = points.array("sigma_X", "sigma_Y", "sigma_Z")
    correlations = np.ones((len(sigma), 6))
    correlations[:, (1, 2, 4)] = np.nan_to_num(points.array("correlation_XY", "correlation_XZ", "correlation_YZ"))
    rows, columns = np.triu_indices(3)
    covariances = correlations * sigma[:, rows] * sigma[:, columns]
    return _are_weak(covariances, _typical(_variances(covariances)))


def weak_points(collection: Collection) -> Iterator[Finding]:
    """Of a run with statistics. The points are read a bucket at a time, and again only where one stands out."""
    buckets, names = collection.points, collection.block.points.names
    step, sample, largest, of_all = 1 + len(names) // _SAMPLE, [np.zeros(0)], {}, 0.0
    for bucket in buckets.numbers():
        variances = _variances(buckets.get(bucket)["cofactors"])
        sample.append(variances[::step].copy())
        largest[bucket], of_all = variances.max(initial=0.0), of_all + variances.sum()
    typical, count, of_the_weak = _typical(np.concatenate(sample)), 0, 0.0
    points, variances = np.zeros(0, np.int64), np.zeros(0)
    for arrays in (buckets.get(bucket) for bucket in largest if largest[bucket] > WEAK**2 * typical):
        weak = _are_weak(arrays["cofactors"], typical)
        own = _variances(arrays["cofactors"][weak])
        count, of_the_weak = count + len(own), of_the_weak + own.sum()
        points, variances = np.append(points, arrays["point"][weak]), np.append(variances, own)
        worst = np.argsort(-variances, kind="stable")[:MOST_SUBJECTS]
        points, variances = points[worst], variances[worst]
    if count:
        named = ", ".join(names.take(points[:_NAMED])) + f" and {count - _NAMED:,} more" * (count > _NAMED)
        rule = of_the_weak > of_all / 2
        yield Finding(
            Code.WEAK_POINTS,
            Severity.WARNING if rule else Severity.NOTE,
            f"The rays of {counted(count, 'point')} meet at a narrow angle, which gives {'up to ' * (count > 1)}"
            f"{np.sqrt(variances[0] / typical):,.0f} times the standard deviation of the typical point: "
            f"{named}. That does the photos no harm.",
            "Leave such points out of any surface or RMS, which they would rule." if rule else "",
            subjects_at(names, points),
        )
