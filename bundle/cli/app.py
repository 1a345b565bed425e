"""The list of commands, and what becomes of their errors."""

import atexit
import gc
import sys

import typer

from blocks.errors import InputError
from bundle.cli import surroundings
from bundle.cli.adjust import adjust
from bundle.cli.batch import batch
from bundle.cli.check import check
from bundle.cli.convert import convert
from bundle.cli.mark import mark
from bundle.cli.match import match
from bundle.cli.online import online
from bundle.cli.plan import plan
from bundle.cli.simulate import simulate
from bundle.cli.stress import stress
from bundle.errors import AdjustmentError

BAD_INPUT, NOT_ADJUSTED = 2, 3
_ONLY_PRINTING = frozenset({"--help", "--version"})

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)
app.command()(adjust)
app.command()(batch)
app.command()(check)
app.command()(convert)
app.command()(mark)
app.command()(match)
app.command()(online)
app.command()(plan)
app.command()(simulate)
app.command()(stress)


def _version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print(f"aerobundle {version('aerobundle')}")
        raise typer.Exit


@app.callback()
def _about(
    version: bool = typer.Option(False, "--version", callback=_version, help="Show the version and exit."),
) -> None:
    """Sparse bundle block adjustment with exact precision and reliability.

    Exit status: 0 done; 2 bad input or usage; 3 the block could not be adjusted.
    """


def main(arguments: list[str] | None = None) -> None:
    if arguments is None:
        # Numba's and SciPy's imports make objects by the hundred thousand, none of them garbage. Searching them again
        # and again, and once more at the exit, would take a third of a small block's time.
        gc.set_threshold(200_000)
        atexit.register(gc.freeze)
        surroundings.use_unicode_in_pipes()
    try:
        if arguments is None and sys.argv[1:] and _ONLY_PRINTING.isdisjoint(sys.argv):
            surroundings.prepare()
        app(arguments, prog_name="aerobundle")
    except (InputError, AdjustmentError, OSError) as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(BAD_INPUT if isinstance(error, InputError) else NOT_ADJUSTED)
    except MemoryError:
        print(f"error: {surroundings.out_of_memory()}", file=sys.stderr)
        sys.exit(NOT_ADJUSTED)
