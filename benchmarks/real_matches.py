"""Whether the stated standard deviations hold on real matches, and what the default run costs there.

    python benchmarks/real_matches.py [halves scale-bar cost]

halves     Two random halves of a block's tie points are adjusted apart, as free networks. The photos' turns from one
           result to the other, less their mean, are held against what the two exact covariances predict.
scale-bar  What is removed there, and how far the points move from the published ones.
cost       Rounds and factorisations on the shared blocks, and the time over that of --blunders report.
"""

import csv
import sys
import time
from dataclasses import replace

import numpy as np
from common import DRONE, REPEATS, SHARED, header, row
from scipy.spatial.transform import Rotation

import bundle
from blocks import rotations
from blocks.block import Control, Distances, Navigation

MODES = {"default": {}, "report": {"blunders": "report"}, "cauchy": {"loss": "cauchy"}}
SIMULATED = {
    "simulated aerial, t(3)": {"strips": 5, "photos_per_strip": 12, "points_per_photo": 500, "noise_tail": 3},
    "simulated drone, t(4)": {"strips": 6, "photos_per_strip": 10, **DRONE, "noise_tail": 4},
}
SPLITS = 4
QUICK = {"solver": "cholesky", "threads": 1}  # the solver does not bear on the result


def real(name):
    return bundle.read(SHARED / "blocks" / name)


def with_brown_camera(block):
    """As a user would describe scale-bar's camera who does not know its maker's model."""
    terms = ("f", "x0", "y0", "k1", "k2", "k3", "p1", "p2", "b1", "b2")
    cameras = {
        name: bundle.Camera("brown", {"f": one.parameters["f"]}, one.width, one.height, one.pixel_size, terms)
        for name, one in block.cameras.items()
    }
    return replace(block, cameras=cameras)


def turns(result, names):
    """The photos' attitudes, and the variances of their turns about the mean turn."""
    at = [result.photos["photo"].tolist().index(name) for name in names]
    angles, count = result.photos.array("omega", "phi", "kappa")[at] * np.pi / 180, len(names)
    covariance = result.covariance(photos=names).matrix.reshape(count, 6, count, 6)[:, 3:, :, 3:]
    axes = rotations.opk_axes(angles) * np.pi / 180
    covariance = np.einsum("aij,ajbk,blk->aibl", axes, covariance, axes, optimize=True)
    covariance -= covariance.mean(axis=0, keepdims=True)
    covariance -= covariance.mean(axis=2, keepdims=True)
    return Rotation.from_matrix(rotations.from_opk(angles)), np.einsum("aiai->ai", covariance)


def split_halves(block, options, splits=SPLITS):
    """The RMS of the differences over their stated sigmas, and their own RMS in µrad."""
    block = replace(block, control=Control(), navigation=Navigation(), distances=Distances())
    differences, variances = [], []
    for seed in range(splits):
        side = np.random.default_rng(seed).random(len(block.points)) < 0.5
        own = block.observations.take(slice(None))
        results = [
            bundle.adjust(replace(block, observations=own.take(side[own.point] == one)), **options | QUICK)
            for one in (0, 1)
        ]
        names = sorted(set(results[0].photos["photo"]) & set(results[1].photos["photo"]))
        (first, of_first), (second, of_second) = (turns(result, names) for result in results)
        between = first * second.inv()
        differences.append((between * between.mean().inv()).as_rotvec())
        variances.append(of_first + of_second)
    differences, variances = np.concatenate(differences), np.concatenate(variances)
    shape = variances / np.median(variances)  # so that a few weak photos do not decide the actual error
    return np.sqrt(np.mean(differences**2 / variances)), 1e6 * np.sqrt(np.mean(differences**2 / shape))


def halves():
    header(
        "split halves",
        *(f"actual / stated, {mode}" for mode in MODES),
        *(f"µrad, {mode}" for mode in MODES),
        "default / better",
    )
    blocks = {name: real(name) for name in ("roma", "scale-bar")}
    blocks |= {path.name: bundle.read(path) for path in sorted(SHARED.glob("matches/*/"))}
    blocks |= {name: bundle.simulate(**settings)[0] for name, settings in SIMULATED.items()}
    for name, block in blocks.items():
        ratios, errors = zip(*(split_halves(block, options) for options in MODES.values()), strict=True)
        row(name, *map(float, ratios), *map(float, errors), float(errors[0] / min(errors[1:])))


def scale_bar():
    with open(SHARED / "blocks/scale-bar/expected/points.csv") as file:
        published = {line["point"]: line for line in csv.DictReader(file)}
    header("scale-bar", "removed", "RMS, µm", "in published sigmas", "factorisations")
    for name, block in {"its own camera": real("scale-bar"), "brown": with_brown_camera(real("scale-bar"))}.items():
        result = bundle.adjust(block)
        theirs, sigma = (
            np.array([[float(published[point][prefix + axis]) for axis in "XYZ"] for point in result.points["point"]])
            for prefix in ("", "sigma_")
        )
        ours, theirs = (own - own.mean(axis=0) for own in (result.points.array(*"XYZ"), theirs))
        errors = Rotation.align_vectors(theirs, ours)[0].apply(ours) - theirs
        share = result.summary["removed"]["image"] / len(block.observations)
        rms = np.sqrt(np.mean(errors**2))
        row(name, f"{share:.2%}", float(1000 * rms), float(rms / np.sqrt(np.mean(sigma**2))), result.factorizations)


def median_times(block, *ways):
    """Taken in turn, after a run of each to warm up."""
    times = np.zeros((REPEATS + 1, len(ways)))
    for at in np.ndindex(times.shape):
        started = time.perf_counter()
        bundle.adjust(block, **ways[at[1]])
        times[at] = time.perf_counter() - started
    return np.median(times[1:], axis=0)


def cost():
    header("block", "measurements", "removed", "degrees of freedom", "rounds", "factorisations", "seconds", "× report")
    for path in sorted(file.parent for file in SHARED.glob("blocks/*/block.toml")):
        block = bundle.read(path)
        result, (default, report) = bundle.adjust(block), median_times(block, {}, MODES["report"])
        summary, count = result.summary, len(block.observations)
        tail = summary["noise"]["degrees_of_freedom"] or "Gaussian"
        removed = f"{summary['removed']['image'] / count:.2%}"
        row(
            path.name,
            f"{count:,}",
            removed,
            tail,
            summary["rounds"],
            result.factorizations,
            float(default),
            float(default / report),
        )


if __name__ == "__main__":
    parts = {"halves": halves, "scale-bar": scale_bar, "cost": cost}
    for part in sys.argv[1:] or parts:
        parts[part]()
