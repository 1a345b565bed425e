"""aerobundle mark."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from blocks.errors import InputError
from bundle.cli.match import ImageSize, Matches, Neighbours, are_photos, matched
from bundle.cli.reading import reads_block
from bundle.cli.shared import Output, Threads, opened
from bundle.errors import AdjustmentError
from bundle.wording import counted


@reads_block
def mark(
    source: Annotated[Path, Argument(metavar="BLOCK", help="A folder of photos, or a block in any format.")],
    output: Output,
    photos: Annotated[
        Path | None, Option(metavar="DIR", help="The block's photos, for the page, unless they were matched here.")
    ] = None,
    crops: Annotated[int, Option(metavar="N", min=1, help="How many photos of each point the page offers.")] = 8,
    matches: Matches = None,
    image_size: ImageSize = None,
    neighbours: Neighbours = None,
    threads: Threads = None,
    *,
    reading: dict[str, Any],
) -> None:
    """Predict where the surveyed points of --control are in the photos, and write a draft and a page to mark them."""
    from blocks.matching.store import photos_matched_in, refuse_among_the_photos
    from bundle.marking import folder, prediction
    from bundle.run.adjustment import run

    folder.check_target(output)
    if photos is not None and not photos.is_dir():
        raise InputError("there is no such folder; name the one that holds the photos", photos)
    if not reading["control"] and are_photos(source):
        raise InputError("there is no surveyed point to mark; give their table with --control")
    source = matched(source, output, reading, matches, image_size, neighbours, threads)
    if (photos := photos or photos_matched_in(source)) is not None:
        refuse_among_the_photos(output, photos)
    with opened(source, reading, threads=threads) as (block, workspace, journal):
        folder.check_target(output, block.sources)
        result = run(prediction.without_unmarked_control(block), workspace, journal)
        if result.verdict == "failed":
            raise AdjustmentError(f"the block failed, so nothing can be predicted. {' '.join(result.reasons)}")
        with journal.phase("predict", "Predicting"):
            views, said = prediction.predict(block, result)
        journal.say(*said)
        folder.write(output, block, views, prediction.image_noise(result), photos, crops, journal, said)
    drafted = sum(view.mark is None for own in views for view in own)
    print(f"Predicted {counted(drafted, 'mark')} of {counted(sum(map(bool, views)), 'point')}.")
    on_the_page = f"on {output / folder.PAGE}, or " * (photos is not None)
    print(f"Confirm them {on_the_page}by moving them in {output / folder.DRAFT} with an editor.")
    print("Then add the saved list to your command: --marks gcp_list.txt")
