"""The calls to pycolmap, which the extra `photos` installs."""

from collections.abc import Iterator, Sequence
from contextlib import chdir, contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from blocks.cameras import Camera
from blocks.errors import InputError
from blocks.formats.photos.cameras import GUESSED_FOCAL
from blocks.formats.projects.colmap.model import from_camera

_BYTES_PER_PIXEL = 75
"""What one thread of SIFT takes for a pixel of its first octave, since it keeps all the levels of scale."""
_DOUBLED_UP_TO = 1200
"""Pixels along the longer side. COLMAP doubles every image, for four times the time and memory. In a larger one it then
finds so many features that it drops the finest again.
"""


class Lens(NamedTuple):
    camera: Camera
    number: int
    """In the database."""
    threads: int
    """That can find features in its images side by side."""


def installed() -> Any:
    try:
        import pycolmap
    except ImportError as error:
        raise InputError(
            f'matching photos needs pycolmap ({error}); install it with: pip install "aerobundle[photos]"'
        ) from None
    return pycolmap


@contextmanager
def _quietly(database: Path) -> Iterator[Any]:
    """pycolmap, without its log of every image and pair. It works within the database's folder, since on Windows it
    takes only paths in ASCII.
    """
    pycolmap = installed()
    level = pycolmap.logging.minloglevel
    pycolmap.logging.minloglevel = int(pycolmap.logging.FATAL)
    try:
        with chdir(database.parent):
            yield pycolmap
    except (RuntimeError, ValueError) as error:
        mend = "check the free space, or delete its folder to match again"
        raise InputError(f"pycolmap failed on it ({str(error).strip()[:300]}); {mend}", database) from None
    finally:
        pycolmap.logging.minloglevel = level


def create(database: Path) -> None:
    with _quietly(database) as pycolmap:
        pycolmap.Database.open(database.name).close()


def add_camera(database: Path, camera: Camera) -> int:
    """Returns its id. The matches are verified with it, and COLMAP's own mappers can start from it."""
    is_plain = not any(camera.parameters.get(name) for name in ("k1", "k2", "k3", "p1", "p2"))
    model, values = from_camera(camera)
    if is_plain:
        model, values = "SIMPLE_RADIAL", [*(camera.parameters[name] for name in ("f", "cx", "cy")), 0.0]
    with _quietly(database) as pycolmap, pycolmap.Database.open(database.name) as opened:
        own = pycolmap.Camera(model=model, width=int(camera.width or 0), height=int(camera.height or 0), params=values)
        own.has_prior_focal_length = camera.sigmas["f"] < GUESSED_FOCAL * camera.parameters["f"]
        return opened.write_camera(own)


def _reduced(camera: Camera, image_size: int) -> tuple[float, int]:
    """The pixels of this camera's images in their first octave, and that octave."""
    width, height = camera.width or 1, camera.height or 1
    longer = min(max(width, height), image_size)
    first_octave = -1 if longer <= _DOUBLED_UP_TO else 0
    return width * height * (longer / max(width, height) / 2**first_octave) ** 2, first_octave


def threads_that_fit(threads: int, camera: Camera, image_size: int) -> int:
    """For finding features in this camera's images, within the memory that is free."""
    import psutil

    needed = _BYTES_PER_PIXEL * _reduced(camera, image_size)[0]
    return max(min(threads, int(psutil.virtual_memory().available / needed)), 1)


def _device(pycolmap: Any) -> Any:
    """Its own choice is CUDA whenever it was built with that, even on a machine with no such card."""
    return pycolmap.Device.cuda if pycolmap.has_cuda and pycolmap.get_num_cuda_devices() > 0 else pycolmap.Device.cpu


def extract(database: Path, photos: Path, names: Sequence[str], lens: Lens, image_size: int) -> None:
    """`photos` counts from the database's folder, unless it is absolute."""
    with _quietly(database) as pycolmap:
        # A second orientation repeats a feature, for a fifth more of all the work and hardly a track more.
        sift = pycolmap.SiftExtractionOptions(first_octave=_reduced(lens.camera, image_size)[1], max_num_orientations=1)
        options = pycolmap.FeatureExtractionOptions(max_image_size=image_size, num_threads=lens.threads, sift=sift)
        pycolmap.extract_features(
            database.name,
            photos,
            image_names=list(names),
            reader_options=pycolmap.ImageReaderOptions(existing_camera_id=lens.number),
            extraction_options=options,
            device=_device(pycolmap),
        )


def match(database: Path, pair_list: Path, threads: int) -> None:
    """The list lies beside the database."""
    with _quietly(database) as pycolmap:
        verification = pycolmap.TwoViewGeometryOptions()
        verification.ransac.random_seed = 0
        pycolmap.match_image_pairs(
            database.name,
            matching_options=pycolmap.FeatureMatchingOptions(num_threads=threads),
            pairing_options=pycolmap.ImportedPairingOptions(match_list_path=pair_list.name),
            verification_options=verification,
            device=_device(pycolmap),
        )
