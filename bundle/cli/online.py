"""aerobundle online."""

import json
import sys
from collections.abc import Iterator
from contextlib import closing, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from blocks.errors import InputError
from bundle.cli import console
from bundle.cli.reading import reads_block
from bundle.errors import AdjustmentError

if TYPE_CHECKING:
    from bundle.sequential import Sequential
    from bundle.sequential.log import Log


@reads_block
def online(
    block: Annotated[
        Path | None, Argument(metavar="[BLOCK]", help="In any format. Without it, a linear problem.")
    ] = None,
    adjusted: Annotated[
        bool, Option("--adjusted", help="Start from the adjusted block, and not with no measurement.")
    ] = False,
    as_json: Annotated[bool, Option("--json", help="Take and give one JSON object on each line.")] = False,
    journal: Annotated[
        Path | None,
        Option(metavar="FILE", help="Keeps the edits. The default is BLOCK's name and .journal, in this folder."),
    ] = None,
    *,
    reading: dict[str, Any],
) -> None:
    """Add, test, correct and delete observations one by one, from standard input. Type help for the commands.

    Every accepted edit goes to a journal, and a later run with the same journal goes on from there.
    """
    import bundle
    from bundle.sequential import dialogue
    from bundle.sequential.log import Log, fingerprint
    from bundle.wording import counted

    if block is None and (adjusted or any(value is not None for value in reading.values())):
        raise InputError("these options are for a block; give BLOCK")
    given = None if block is None else bundle.read(block, **reading)
    path = journal or Path(f"{'linear' if block is None else block.resolve().name}.journal")
    with closing(Log(path, {"block": None if given is None else fingerprint(given), "adjusted": adjusted})) as log:
        if adjusted and given is not None:
            with bundle.adjust(given) as result:
                console.warn(result.warnings)
                if result.verdict == "failed":
                    raise AdjustmentError("the adjustment failed, as the warnings say; mend that first")
                adjustment = bundle.Sequential(result)
        else:
            adjustment = bundle.Sequential(given)
            console.warn(adjustment.warnings)
        for line, request in log.edits:
            try:
                dialogue.edit(adjustment, request)
            except InputError as error:
                raise InputError(f"this edit cannot be repeated: {error}", path, line) from None
        if log.torn:
            console.warn([f"The last line of {path} was cut off. That edit was never accepted, and is left out."])
        if log.edits:
            console.say(f"Going on from {counted(len(log.edits), 'edit')} in {path}.")
        _converse(adjustment, log, as_json, () if given is None else given.sources)


def _converse(adjustment: "Sequential", log: "Log", as_json: bool, sources: tuple[str, ...]) -> None:
    from bundle.sequential import dialogue, language
    from storage.errors import StorageError

    for number, line in enumerate(_lines(prompt=sys.stdin.isatty() and not as_json), 1):
        if not line or line.startswith("#"):
            continue
        request: dict[str, Any] = {}
        try:
            if "\ufffd" in line:
                raise InputError("this line is not UTF-8; send it in that encoding")
            request = language.from_json(line) if as_json else language.from_text(line)
            reply = {"ok": True} | dialogue.answer(adjustment, request, sources)
        except (InputError, StorageError, OSError) as error:
            reply = {"ok": False, "line": number, "error": str(error)}
        if reply["ok"] and request["command"] in dialogue.EDITS:
            log.append(request)
        if as_json:
            reply |= {"id": request["id"]} if "id" in request else {}
            print(json.dumps(dialogue.without_nan(reply)), flush=True)
        elif not reply["ok"]:
            console.say(f"error: line {number}: {reply['error']}")
        elif text := dialogue.as_text(reply):
            print(text, flush=True)
        if reply["ok"] and request["command"] == "quit":
            return


def _lines(prompt: bool) -> Iterator[str]:
    if not prompt:
        yield from (line.decode("utf-8-sig", "replace").strip() for line in sys.stdin.buffer)
        return
    with suppress(ImportError):
        import readline  # noqa: F401  (gives `input` its history and editing)
    print("Type help for the commands, and quit to end.")
    with suppress(EOFError):
        while True:
            try:
                yield input("> ").strip()
            except KeyboardInterrupt:
                print()
