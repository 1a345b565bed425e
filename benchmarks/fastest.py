"""Real matches beside the fastest peer, pyTheia, and beside Ceres. It needs the extra `peers`.

Each block is a free network with all its tie points, and one camera whose f, k1 and k2 are estimated. All programs read
the same COLMAP model, and each clock runs from the model in memory. The peers get the width of Cauchy's loss at which
our solve ends, and pyTheia's arithmetic gives each cost.
"""

import tempfile
import time
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import theia
from common import BARE, FLIGHTS, REPEATS, apart, parser, publish, real, timed

import bundle

CAUCHY = BARE | {"loss": "cauchy"}


def as_a_model(block, folder):
    bundle.write(block, folder, "colmap-binary")
    return bundle.read(folder)


def make_model(name, folder):
    """A COLMAP model needs values for its points, so all begin after one iteration with the camera held.

    Points whose rays meet behind the cameras are left out. We would set them aside, and a peer would fit them there.
    """
    place = real(name)
    block = bundle.read(place, navigation="none", **({"tie_points": 0} if (place / "database.db").exists() else {}))
    block = replace(block, cameras={key: one.estimating(()) for key, one in block.cameras.items()})
    block = as_a_model(bundle.adjust(block, **CAUCHY, max_iterations=1).block, folder / "any camera")
    ((key, camera),) = block.cameras.items()
    given = {"f": camera.parameters.get("fx"), **camera.parameters}
    # A term of 0 would not be written.
    values = {term: given.get(term) or 1e-9 for term in ("f", "cx", "cy", "k1", "k2")}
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


def compare(name):
    with tempfile.TemporaryDirectory() as place:
        block, model = make_model(name, Path(place)), Path(place) / "model"
        normal, solved = timed(partial(bundle.adjust, block, **CAUCHY, solver="cholesky"))
        width = solved.summary["noise"]["width"] * block.sigma_image
        theirs, their_cost, _ = theia.solve(model, width)
        bundle.write(solved.block, Path(place) / "solved", "colmap-binary")
        cost = theia.cost_of(Path(place) / "solved", width)
        orthogonal, _ = timed(partial(bundle.adjust, block, **CAUCHY), warm=True)
        whole, result = timed(partial(bundle.adjust, block), warm=True)  # the median skips a cold run
        of_ceres = apart(ceres, model, width)
    solve = f"{cost / their_cost:.3f}", normal / theirs, orthogonal / theirs
    return name, theirs, *solve, whole / theirs, whole / of_ceres, result.factorizations


if __name__ == "__main__":
    command = parser(__doc__)
    command.add_argument("blocks", nargs="*", default=["roma", *FLIGHTS], help="of ../shared, or folders of matches")
    columns = "real", "pyTheia, s", "cost", "`cholesky`", "`householder`", "job", "job / Ceres", "factorisations"
    publish("fastest", columns, map(compare, command.parse_args().blocks))
