"""Real matches beside the fastest peer, pyTheia, and beside Ceres. It needs the extra `peers`.

    python benchmarks/fastest.py [models databases] [--blocks roma copr ...] [--no-ceres]

models     Each block is a free network with all its tie points, and one camera whose f, k1 and k2 are estimated. All
           programs read the same COLMAP model, and each clock runs from the model in memory. The peers get the width of
           Cauchy's loss at which our solve ends, and pyTheia's arithmetic gives each cost.
databases  From a flight's database of matches to an adjusted block.

A block is one of ../shared, or the path of a folder of matches.
"""

import argparse
import tempfile
import time
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import theia
from common import BARE, REPEATS, SHARED, apart, header, row, timed

import bundle

FLIGHTS = ("seneca", "copr", "caliterra-26", "caliterra")
CAUCHY = BARE | {"loss": "cauchy"}


def place_of(name):
    return next(path for path in (SHARED / "blocks" / name, SHARED / "matches" / name, Path(name)) if path.exists())


def as_a_model(block, folder):
    bundle.write(block, folder, "colmap-binary")
    return bundle.read(folder)


def make_model(name, folder):
    """A COLMAP model needs values for its points, so all begin after one iteration with the camera held.

    Points whose rays meet behind the cameras are left out. We would set them aside, and a peer would fit them there.
    """
    place = place_of(name)
    block = bundle.read(place, navigation="none", **({"tie_points": 0} if (place / "database.db").exists() else {}))
    block = replace(block, cameras={key: one.estimating(()) for key, one in block.cameras.items()})
    block = as_a_model(bundle.adjust(block, **CAUCHY, max_iterations=1).block, folder / "any camera")
    ((key, camera),) = block.cameras.items()
    given = {"f": camera.parameters.get("fx"), **camera.parameters}
    values = {
        term: given.get(term) or 1e-9 for term in ("f", "cx", "cy", "k1", "k2")
    }  # a term of 0 would not be written
    nominal = bundle.Camera("radial", values, camera.width, camera.height, estimate=("f", "k1", "k2"))
    block = replace(block, cameras={key: nominal})
    result = bundle.adjust(as_a_model(block, folder / "all points"), **CAUCHY)
    placed = np.isin(block.points.names.tolist(), result.points["point"][np.isfinite(result.points["X"])])
    return as_a_model(
        replace(block, observations=block.observations.take(placed[block.observations.point])), folder / "model"
    )


def ceres(folder, width):
    import pycolmap

    pycolmap.logging.minloglevel, times = 2, []
    for _ in range(REPEATS):
        model, config = pycolmap.Reconstruction(folder), pycolmap.BundleAdjustmentConfig()
        for image in model.images:
            config.add_image(image)
        config.fix_gauge(pycolmap.BundleAdjustmentGauge.TWO_CAMS_FROM_WORLD)
        options = pycolmap.BundleAdjustmentOptions(print_summary=False)
        own = options.ceres
        own.loss_function_type, own.loss_function_scale = pycolmap.LossFunctionType.CAUCHY, width
        own.min_num_residuals_for_cpu_multi_threading, own.solver_options.function_tolerance = 0, theia.TOLERANCE
        started = time.perf_counter()
        pycolmap.create_default_ceres_bundle_adjuster(options, config, model).solve()
        times.append(time.perf_counter() - started)
    return float(np.median(times))


def models(names, with_ceres):
    solves, jobs = [], []
    for name in names:
        with tempfile.TemporaryDirectory() as place:
            block, model = make_model(name, Path(place)), Path(place) / "model"
            seconds, solved = timed(partial(bundle.adjust, block, **CAUCHY, solver="cholesky"))
            width = solved.summary["noise"]["width"] * block.sigma_image
            theirs, their_cost, their_iterations = theia.solve(model, width)
            bundle.write(solved.block, Path(place) / "solved", "colmap-binary")
            cost = theia.cost_of(Path(place) / "solved", width)
            reflected, _ = timed(partial(bundle.adjust, block, **CAUCHY))
            whole, result = timed(partial(bundle.adjust, block))
            of_ceres = apart(ceres, model, width) if with_ceres else np.nan
        peer = f"{len(block.observations):,}", theirs, their_iterations
        solves.append(
            (name, *peer, solved.iterations, f"{cost / their_cost:.4f}", seconds / theirs, reflected / theirs)
        )
        jobs.append((name, whole, whole / theirs, of_ceres, whole / of_ceres, result.factorizations, result.verdict))
    ratios = "our cost / its", "cholesky / pyTheia", "householder / pyTheia"
    header("Cauchy solve", "measurements", "pyTheia, s", "its iterations", "ours", *ratios)
    for cells in solves:
        row(*cells)
    header("default job", "seconds", "/ pyTheia's solve", "Ceres, s", "/ Ceres", "factorisations", "verdict")
    for cells in jobs:
        row(*cells)


def databases(names, _):
    header("from the database", "pyTheia, s", "its photos", "our default job, s", "photos", "ratio", "factorisations")
    for place in (place for place in map(place_of, names) if (place / "database.db").exists()):
        seconds, result = timed(lambda: bundle.adjust(bundle.read(place)))  # noqa: B023
        (camera,) = bundle.read(place).cameras.values()
        theirs, photos = sorted(theia.map_globally(place / "database.db", camera) for _ in range(REPEATS))[REPEATS // 2]
        row(place.name, theirs, photos, seconds, len(result.photos), seconds / theirs, result.factorizations)


if __name__ == "__main__":
    parts = {"models": models, "databases": databases}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--blocks", nargs="+", default=["roma", *FLIGHTS])
    parser.add_argument("--no-ceres", action="store_true")
    given = parser.parse_args()
    for part in given.parts:
        parts[part](given.blocks, not given.no_ceres)
