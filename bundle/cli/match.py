"""aerobundle match, and the way from a folder of photos into the other commands."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from blocks.errors import InputError
from bundle.cli import console
from bundle.cli.reading import reads_block
from bundle.cli.shared import Threads, size_of
from bundle.wording import counted

_SIDE_FILES = ("control", "navigation", "marks", "distances")

Matches = Annotated[
    Path | None,
    Option(metavar="DIR", help="For photos: where their features and matches are kept. The default is beside OUT."),
]
ImageSize = Annotated[
    int | None, Option(metavar="PIXELS", help="For photos: find features at no more than this size, by default 3200.")
]
Neighbours = Annotated[
    int | None, Option(metavar="N", help="For photos: how many others each is matched with, by default 16.")
]


@reads_block
def match(
    photos: Annotated[Path, Argument(metavar="PHOTOS", help="A folder of photos, which may have subfolders.")],
    output: Annotated[Path, Option("--output", "-o", metavar="BLOCK", help="The block folder to write.")],
    matches: Annotated[
        Path | None, Option(metavar="DIR", help="Where features and matches are kept. The default is BLOCK/matches.")
    ] = None,
    image_size: ImageSize = None,
    neighbours: Neighbours = None,
    threads: Threads = None,
    *,
    reading: dict[str, Any],
) -> None:
    """Make a block from photos: tie points by pycolmap, and cameras and navigation data from their tags."""
    import blocks
    from blocks.formats import save
    from blocks.formats.photos.inventory import IN_A_BLOCK
    from blocks.matching import store

    store.refuse_among_the_photos(output, photos)
    save.output(output, "folder", "match").check(file for key in _SIDE_FILES for file in reading[key] or ())
    if matches is None and not (output / IN_A_BLOCK).exists():
        matches = store.kept_beside(photos, output)
    matches = matches or output / IN_A_BLOCK
    _bring_up_to_date(photos, matches, reading, image_size, neighbours, threads)
    with console.progress():
        block = blocks.read(matches, **reading)
    console.tell(block.notes)
    console.warn(save.write_as("match", block, output, "folder"))
    print(f"Wrote {output} with {size_of(block)}.")


def are_photos(path: Path) -> bool:
    from blocks.formats.recognise import recognise

    try:
        return path.is_dir() and recognise(path)[0] == "photos"
    except (InputError, OSError):
        return False  # reading will say what is wrong


def matched(
    source: Path,
    output: Path,
    reading: dict[str, Any],
    matches: Path | None = None,
    image_size: int | None = None,
    neighbours: int | None = None,
    threads: int | None = None,
) -> Path:
    """What to read for a command's input: itself, or for photos their matches, which are made if need be."""
    if not are_photos(source):
        for flag, value in {"matches": matches, "image-size": image_size, "neighbours": neighbours}.items():
            if value is not None:
                raise InputError(f"--{flag} is for a folder of photos, and this is none; leave it out", source)
        return source
    from blocks.matching import store

    store.refuse_among_the_photos(output, source)
    matches = matches or store.place_beside(source, output)
    if matches.resolve().is_relative_to(output.resolve()):
        raise InputError(f"{output} is replaced as a whole; keep the matches outside it", matches)
    _bring_up_to_date(source, matches, reading, image_size, neighbours, threads)
    return matches


def _bring_up_to_date(
    photos: Path,
    matches: Path,
    reading: dict[str, Any],
    image_size: int | None,
    neighbours: int | None,
    threads: int | None,
) -> None:
    from blocks.matching.run import match_photos
    from bundle.execution.threads import available_cores
    from bundle.run.options import Options

    threads = Options(threads=threads).threads or available_cores()
    with console.progress() as progress:
        try:
            work = match_photos(
                photos,
                matches,
                image_size=image_size,
                neighbours=neighbours,
                threads=threads,
                progress=progress,
                reading=reading,
            )
        except KeyboardInterrupt:
            console.say(f"Stopped. What is done is kept in {matches}, and the same command goes on from there.")
            raise
    if work.photos or work.pairs:
        done = f"Found the features of {counted(work.photos, 'photo')} and matched {counted(work.pairs, 'pair')}"
        console.say(f"{done}. They are kept in {matches}")
    else:
        console.say(f"The photos are matched already, in {matches}")
