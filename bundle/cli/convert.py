"""aerobundle convert."""

from contextlib import ExitStack
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from bundle.cli import console
from bundle.cli.match import ImageSize, Matches, Neighbours, are_photos, matched
from bundle.cli.reading import reads_block
from bundle.cli.shared import size_of

_FORMATS = (
    "folder, hdf5, inpho, pat-b, esri, opf, colmap, colmap-binary, opensfm, orthority, nerfstudio, bal, "
    "blocksexchange, opk, ply, geojson or geopackage"
)
_WORTH_SPILLING = 20_000_000  # measurements, which take about half a gigabyte


@reads_block
def convert(
    source: Annotated[Path, Argument(metavar="IN", help="A block, in any format.")],
    target: Annotated[Path, Argument(metavar="OUT", help="The file or folder to write.")],
    to: Annotated[
        str | None, Option(metavar="FORMAT", help=f"{_FORMATS}. By default OUT's ending tells, or it is a folder.")
    ] = None,
    adjusted: Annotated[
        Path | None, Option(metavar="RESULT", help="Write the block as adjusted in this result folder.")
    ] = None,
    matches: Matches = None,
    image_size: ImageSize = None,
    neighbours: Neighbours = None,
    *,
    reading: dict[str, Any],
) -> None:
    """Write a block in another format, and say what that cannot hold.

    It reads block folders, HDF5 blocks, photos, Metashape's and Inpho's projects, OPF, PAT-B, COLMAP's models and
    databases, OpenSfM and OpenDroneMap, BlocksExchange, BAL, Bundler, BINGO and IGN's files.
    """
    import blocks
    from blocks.formats import estimate_measurements
    from blocks.formats.save import choose_format, output, write_as
    from blocks.matching.store import refuse_among_the_photos
    from blocks.measurements import close_file
    from bundle.results.restoring import restore

    format = choose_format(target, to)
    output(target, format, "convert").check([source])
    if are_photos(source):
        refuse_among_the_photos(target, source)
    source = matched(source, adjusted or target, reading, matches, image_size, neighbours)
    large = estimate_measurements(source) > _WORTH_SPILLING
    with ExitStack() as stack:
        # Beside the output, since the temporary folder may be memory.
        spill = stack.enter_context(output(target, format, "convert").scratch()) / "measurements.h5" if large else None
        block = blocks.read(source, spill=spill, **reading)
        stack.callback(close_file, block.observations)
        console.tell(block.notes)
        extras: dict[str, Any] = {}
        if adjusted is not None:
            block, extras["point_sigma"], extras["blunders"] = restore(block, adjusted)
        output(target, format, "convert").check(block.sources)
        console.warn(write_as("convert", block, target, format, **extras))
        size = size_of(block)  # while its measurements can still be reached
    print(f"Wrote {target} ({format}) from {size}.")
