"""From a database of matches to an adjusted block, beside the global mappers of pyTheia and pycolmap.

It needs the extra `peers`. The tutorial's photos are matched first, and the other flights come with their matches. Each
side is timed within a running process. Our default job has all statistics; pycolmap, which is slow, runs once.
"""

import shutil
import tempfile
import time
from pathlib import Path

import numpy as np
import pycolmap
import theia
from common import CORES, FLIGHTS, REPEATS, SHARED, parser, publish, real, timed

import bundle
from blocks.matching.run import match_photos


def by_pycolmap(database, work):
    """The seconds, and the largest model."""
    copy = shutil.copyfile(database, work / "copy.db")  # the mapper may write to it
    seconds, models = timed(lambda: pycolmap.global_mapping(copy, work, work), 1, warm=True)
    return seconds, max(models.values(), key=lambda model: model.num_reg_images())


def mean_error(result):
    """As COLMAP counts: the mean over the points of each one's mean."""
    point = np.unique(result.residuals["point"], return_inverse=True)[1]
    lengths = np.hypot(result.residuals["vx"], result.residuals["vy"])
    return float(np.mean(np.bincount(point, lengths) / np.bincount(point)))


def compare(name):
    with tempfile.TemporaryDirectory() as folder:
        work, matching = Path(folder), "–"
        matches = work / "matches" if name == "tutorial" else real(name)
        if name == "tutorial":
            started = time.perf_counter()
            match_photos(SHARED / "samples" / "photos", matches, threads=CORES)
            matching = time.perf_counter() - started
        seconds, result = timed(lambda: bundle.adjust(bundle.read(matches)), warm=True)  # the median skips a cold run
        (camera,) = bundle.read(matches).cameras.values()
        runs = sorted(theia.map_globally(matches / "database.db", camera) for _ in range(REPEATS))
        of_theia, its_photos = runs[REPEATS // 2]
        of_pycolmap, model = by_pycolmap(matches / "database.db", work)
    photos = f"{len(result.photos)}/{its_photos}/{model.num_reg_images()}"
    errors = f"{mean_error(result):.2f}/{model.compute_mean_reprojection_error():.2f}"
    return name, matching, seconds, seconds / of_theia, seconds / of_pycolmap, photos, errors


if __name__ == "__main__":
    command = parser(__doc__)
    command.add_argument("flights", nargs="*", default=["tutorial", *FLIGHTS], help="or folders of matches")
    pycolmap.logging.minloglevel = int(pycolmap.logging.FATAL)
    columns = "real", "matching, s", "job, s", "× pyTheia", "× pycolmap", "photos", "pixels"
    publish("photos", columns, map(compare, command.parse_args().flights))
