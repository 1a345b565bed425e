"""The engine beside Ceres (through pycolmap), from the same start values to the same minimum, in one run.

Each clock runs from the block in memory to convergence. Ceres has sparse Schur forced, a function tolerance of 1e-6, an
initial trust radius of 1e12 and all cores; on Ladybug it also tries its default radius and dense Schur, and its best
counts. Control is fixed on both sides. The oblique block has a five-camera rig, whose offsets both sides estimate.
On Ladybug we set aside two points that lie behind a camera, so neither side gets those.
"""

import tempfile
import time
from dataclasses import replace
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np
from common import BARE, BLOCKS, REPEATS, SHARED, apart, parser, publish, timed

import bundle
from blocks.block import Observations, Points


def make(name, folder):
    """The block, which is also written to the folder as a COLMAP model."""
    if name == "ladybug":
        block = bundle.read(SHARED / "samples/bal/problem-49-7776-pre.txt")
        while len(aside := bundle.adjust(block, **BARE).set_aside["name"]):
            kept = np.ones(len(block.points), bool)
            kept[block.points.names.find(aside)] = False
            old, rows = block.observations, kept[block.observations.point]
            number = (np.cumsum(kept) - 1).astype(np.int32)
            points = Points(block.points.names.take(np.flatnonzero(kept)), block.points.position[kept])
            observations = Observations(old.photo[rows], number[old.point[rows]], old.xy[rows])
            block = replace(block, points=points, observations=observations)
    else:
        block, _ = bundle.simulate(**BLOCKS[name], control_sigma=0, start="all")
        position = block.points.position.copy()
        position[block.points.names.find(block.control.names)] = block.control.position
        block = replace(block, points=replace(block.points, position=position))
    bundle.write(block, folder, "colmap-binary")
    return block


def peer(folder, fixed, calibrate, radius=1e12, schur="SPARSE_SCHUR"):
    """The seconds and the sum of squares."""
    import pycolmap

    pycolmap.logging.minloglevel = 2
    times = []
    for _ in range(REPEATS):
        model = adjuster = None
        model, config = pycolmap.Reconstruction(folder), pycolmap.BundleAdjustmentConfig()
        for image in model.images:
            config.add_image(image)
        held = set(map(tuple, fixed.tolist()))
        for number, point in model.points3D.items():
            if tuple(point.xyz) in held:
                config.add_constant_point(number)
        assert config.num_constant_points() == len(fixed)
        options = pycolmap.BundleAdjustmentOptions(
            refine_focal_length=calibrate, refine_extra_params=calibrate, print_summary=False
        )
        options.ceres.auto_select_solver_type, options.ceres.min_num_residuals_for_cpu_multi_threading = False, 0
        solver = options.ceres.solver_options
        solver.linear_solver_type = getattr(type(solver.linear_solver_type), schur)
        solver.function_tolerance, solver.initial_trust_region_radius = 1e-6, radius
        started = time.perf_counter()
        adjuster = pycolmap.create_default_ceres_bundle_adjuster(options, config, model)
        summary = adjuster.solve().ceres_summary
        times.append(time.perf_counter() - started)
    return float(np.median(times)), 2 * summary.final_cost


def compare(name):
    is_real = name == "ladybug"
    settings = product((1e4, 1e12), ("SPARSE_SCHUR", "DENSE_SCHUR")) if is_real else [()]
    with tempfile.TemporaryDirectory() as place:
        block = make(name, Path(place))
        runs = [apart(peer, Path(place), block.control.position, is_real, *setting) for setting in settings]
    theirs, squares = min(run for run in runs if run[1] < 1.001 * min(other[1] for other in runs))
    ratios = []
    bundle.adjust(block, **BARE, solver="cholesky")  # loads the kernels
    for options in (BARE, BARE | {"solver": "cholesky"}, {"blunders": "report"}):
        seconds, result = timed(partial(bundle.adjust, block, **options), warm=True)
        assert result.converged and result.sum_of_squares < (1 + 1e-5) * squares / block.sigma_image**2, "a higher sum"
        ratios.append(seconds / theirs)
    return name, theirs, *ratios


if __name__ == "__main__":
    command = parser(__doc__)
    command.add_argument("blocks", nargs="*", default=["aerial-2000", "drone-1000", "oblique-1000", "ladybug"])
    columns = "block", "Ceres, s", "`householder`", "`cholesky`", "with statistics"
    publish("ceres", columns, map(compare, command.parse_args().blocks))
