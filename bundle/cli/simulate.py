"""aerobundle simulate. Its options are the fields of `Simulation`."""

from dataclasses import Field, fields
from inspect import Parameter, Signature
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from blocks.simulator import Simulation
from bundle.cli import console

_Target = Annotated[Path, Option("--output", "-o", metavar="BLOCK", help="The block folder, or NAME.h5, to write.")]


def simulate(output: Path, **given: Any) -> None:
    """Make an aerial block, and write the truth beside it.

    Lengths are metres and angles are degrees. Errors are standard deviations.
    """
    settings = Simulation(**given)
    from blocks.simulator import write_simulation

    expected = (settings.strips + settings.cross_strips) * settings.photos_per_strip * settings.points_per_photo
    with console.progress() as tell:
        written = write_simulation(
            settings, output, lambda made: tell(f"Simulating: {made:,} measurements", min(made / expected, 1.0))
        )
    console.warn(written.notes)
    print(
        f"Wrote {output}: {written.photos:,} photos, {written.points:,} points ({written.control_points:,} control, "
        f"{written.check_points:,} check), {written.measurements:,} measurements; blunders: {written.blunders:,}.\n"
        f"The truth is in {written.truth}"
    )


def _option(setting: Field[Any]) -> Parameter:
    option = Option(
        "--" + setting.name.replace("_", "-"),
        metavar="|".join(setting.metadata.get("choices", ())) or None,
        help=setting.metadata["about"],
        show_default=setting.default not in ("", None),
    )
    kind: Any = setting.type
    return Parameter(setting.name, Parameter.KEYWORD_ONLY, default=setting.default, annotation=Annotated[kind, option])


_PARAMETERS = [Parameter("output", Parameter.KEYWORD_ONLY, annotation=_Target), *map(_option, fields(Simulation))]
vars(simulate)["__signature__"] = Signature(_PARAMETERS)
simulate.__annotations__ = {parameter.name: parameter.annotation for parameter in _PARAMETERS}
