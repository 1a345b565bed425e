"""pyTheia as a peer: its bundle adjustment of a COLMAP model, and its global mapper on a COLMAP database."""

import os
import time
from concurrent.futures import ThreadPoolExecutor
from itertools import product

import numpy as np
from common import CORES, REPEATS

os.environ["THEIA_MINLOGLEVEL"] = "3"
import pytheia
from pytheia import importers, sfm

TOLERANCE = 1e-3
"""Of the cost. It is what pyTheia's own mappers ask of their adjustments on the way."""


def _options(width, inner_iterations=False, homogeneous=False, most=100):
    options = sfm.BundleAdjustmentOptions()
    options.backend, options.num_threads = sfm.BundleAdjustmentBackend.FAST_NATIVE, CORES
    options.loss_function_type, options.robust_loss_width = sfm.LossFunctionType.CAUCHY, width
    options.intrinsics_to_optimize = sfm.OptimizeIntrinsicsType.FOCAL_LENGTH_RADIAL_DISTORTION
    options.use_inner_iterations, options.use_homogeneous_point_parametrization = inner_iterations, homogeneous
    options.function_tolerance, options.max_num_iterations = TOLERANCE, most
    return options


def _adjusted(model, options):
    _, reconstruction, _ = pytheia.io.ReadColmapFiles(str(model))
    started = time.perf_counter()
    summary = sfm.BundleAdjustReconstruction(options, reconstruction)
    return time.perf_counter() - started, summary


def cost_of(model, width):
    """Cauchy's loss of a model as it is, by pyTheia's own arithmetic."""
    return 2 * _adjusted(model, _options(width, most=1))[1].initial_cost


def solve(model, width):
    """The seconds, the cost and the iterations of its fastest setting that comes within 1% of its lowest cost."""
    runs = []
    for setting in product((False, True), repeat=2):
        seconds, summaries = zip(*(_adjusted(model, _options(width, *setting)) for _ in range(REPEATS)), strict=True)
        runs.append((float(np.median(seconds)), 2 * summaries[0].final_cost, summaries[0].num_iterations))
    return min(run for run in runs if run[1] < 1.01 * min(other[1] for other in runs))


def _prior(camera):
    prior = sfm.CameraIntrinsicsPrior()
    prior.focal_length.value, prior.aspect_ratio.value = [camera.parameters["f"]], [1.0]
    prior.principal_point.value = [camera.parameters["cx"], camera.parameters["cy"]]
    prior.image_width, prior.image_height = int(camera.width), int(camera.height)
    prior.camera_intrinsics_model_type = "PINHOLE"
    return prior


def map_globally(database, camera):
    """The seconds of its two-view geometry, its tracks and its global mapper, and the number of photos oriented.

    Reading the database and making pyTheia's objects of the matches is not timed.
    """
    found, prior, reconstruction = importers.read_colmap_database(database), _prior(camera), sfm.Reconstruction()
    views = {image: reconstruction.AddView(name, 0, image) for image, name in found["images"].items()}
    for view in views.values():
        reconstruction.MutableView(view).SetCameraIntrinsicsPrior(prior)
    sfm.SetCameraIntrinsicsFromPriors(reconstruction)
    pixels = {
        pair: [found["keypoints"][image][own, :2].astype(float) for image, own in zip(pair, matches.T, strict=True)]
        for pair, geometry in found["two_view_geometries"].items()
        if len(matches := geometry["inlier_matches"])
    }
    matches = [
        [pytheia.matching.FeatureCorrespondence(sfm.Feature(a), sfm.Feature(b)) for a, b in zip(*both, strict=True)]
        for both in pixels.values()
    ]
    started, graph, tracks = time.perf_counter(), sfm.ViewGraph(), sfm.TrackBuilder(2, 30)
    two_views = sfm.EstimateTwoViewInfoOptions()
    with ThreadPoolExecutor(CORES) as pool:
        geometries = list(pool.map(lambda own: sfm.EstimateTwoViewInfo(two_views, prior, prior, own), matches))
    for ((one, other), (first, second)), (is_found, geometry, inliers) in zip(pixels.items(), geometries, strict=True):
        if is_found:
            graph.AddEdge(views[one], views[other], geometry)
            tracks.AddFeatureCorrespondences(views[one], views[other], first[inliers], second[inliers])
    tracks.BuildTracks(reconstruction)
    options = sfm.ReconstructionEstimatorOptions()
    options.num_threads = CORES
    summary = sfm.GlobalReconstructionEstimator(options).Estimate(graph, reconstruction)
    return time.perf_counter() - started, len(summary.estimated_views)
