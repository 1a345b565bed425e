"""Johnson's dialogue: a request goes to the adjustment, and its answer comes back as plain data or as text."""

from pathlib import Path
from typing import Any

import numpy as np

from blocks.errors import InputError
from bundle.results import folder
from bundle.results.table import Table
from bundle.sequential.adjustment import Sequential
from bundle.sequential.language import HELP, Request, named_in
from bundle.sequential.register import Register
from bundle.wording import first_few

EDITS = ("add", "replace", "delete", "reweight", "undo", "photo", "relinearise")
SAVED_FORMAT = 1
_MOST_NAMED = 20
_SAVED = ("online.json", "unknowns.csv", "residuals.csv")


def answer(adjustment: Sequential, request: Request, sources: tuple[str, ...] = ()) -> dict[str, Any]:
    """`sources` are the input's files, which saving must leave alone."""
    named, command = named_in(request), request["command"]
    if command in EDITS:
        edit(adjustment, request)
    elif command == "test":
        if not named:
            raise InputError("no observation is named; name at least one")
        test = adjustment.f_test(**named)
        return {
            "F": test.value,
            "degrees_of_freedom": test.degrees_of_freedom,
            "p_value": test.p_value,
            "reason": test.reason,
        }
    elif command in ("residuals", "solution"):
        return {command: [[*_parts(name), value] for name, value in getattr(adjustment, command)(**named).items()]}
    elif command == "covariance":
        covariance = adjustment.covariance(**named)
        return {"unknowns": [_parts(name) for name in covariance.rows], "covariance": covariance.matrix.tolist()}
    elif command == "save":
        return save(adjustment, request.get("folder"), sources)
    elif command in ("help", "quit"):
        return {"help": HELP} if command == "help" else {}
    return status(adjustment)


def edit(adjustment: Sequential, request: Request) -> None:
    named, command = named_in(request), request["command"]
    if command not in EDITS:
        raise InputError(f"{command} is no edit; delete this line")
    if command == "photo":
        if type(request.get("name")) not in (str, int):
            raise InputError("the photo has no name; give one")
        adjustment.add_photo(
            request["name"],
            request.get("orientation", ()),
            request.get("camera"),
            **{key: request.get(key) for key in ("station", "velocity", "strip", "flight", "time")},
        )
    elif command == "reweight":
        adjustment.reweight(sigma=request.get("sigma", np.nan), **named)
    elif request.get("all"):
        register = adjustment._block_model().register
        unused = ~register.measurements.rays["used"][: register.measurements.count]
        images = dict.fromkeys(key[1:] for key in register.image_keys(np.flatnonzero(unused)))
        if not images:
            raise InputError("every measurement on file is in use already")
        adjustment.add(**named | {"images": images | named.get("images", {})})
    else:
        getattr(adjustment, command)(**named)


def status(adjustment: Sequential) -> dict[str, Any]:
    figures = {name: getattr(adjustment, name) for name in ("sigma0", "redundancy", "sum_of_squares", "converged")}
    return figures | {"undetermined": [_parts(name) for name in adjustment.undetermined]}


def save(adjustment: Sequential, target: Any, sources: tuple[str, ...]) -> dict[str, Any]:
    from blocks.formats.save import write_files
    from blocks.outputs import Output

    if not isinstance(target, str) or not target or not target.isprintable():
        raise InputError("save needs a folder; give its name")
    path, linear = Path(target), adjustment._model.linear
    if any(Path(source).resolve().is_relative_to(path.resolve()) for source in sources):
        raise InputError("the input lies here, and is never changed; give another folder", path)
    output = Output(path, "online", _SAVED, alone=True)
    folder.check_target(output, sources)
    solution, residuals = adjustment.solution(), adjustment.residuals()
    if linear:
        unknowns, observations = {"unknown": list(solution)}, {"row": list(residuals)}
    else:
        unknowns = {title: [name[at] for name in solution] for at, title in enumerate(("kind", "name", "component"))}
        observations = _labels(adjustment._block_model().register, list(residuals))
    with folder.replacing(output) as draft:
        Table.of(unknowns | {"value": np.array(list(solution.values()))}).write(draft / "unknowns.csv")
        Table.of(observations | {"v": np.array(list(residuals.values()))}).write(draft / "residuals.csv")
        notes = [] if linear else write_files(adjustment.block, draft / "block", "folder")
        folder.write_json(draft / "online.json", {"format": SAVED_FORMAT} | status(adjustment))
    return {"saved": target, "notes": notes}


def _labels(register: Register, names: list[Any]) -> dict[str, list[Any]]:
    """The observations' names in the columns of blunders.csv."""
    columns = {"image": ("photo", "point")} | {kind.title: kind.name_columns for kind in register.survey.kinds}
    cells = [
        {"kind": kind, "component": last} | dict(zip(columns[kind], parts, strict=False))
        for kind, *parts, last in names
    ]
    titles = dict.fromkeys(("kind", "photo", "point", "component", *(title for row in cells for title in row)))
    return {title: [row.get(title, "") for row in cells] for title in titles}


def _parts(name: Any) -> list[Any]:
    return list(name) if isinstance(name, tuple) else [name]


def without_nan(value: Any) -> Any:
    """JSON has no NaN, so that becomes null; and no infinity, which becomes the largest number."""
    if isinstance(value, dict):
        return {key: without_nan(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [without_nan(item) for item in value]
    if isinstance(value, float):
        return None if np.isnan(value) else float(np.nan_to_num(value))
    return value


def as_text(reply: dict[str, Any]) -> str:
    if "F" in reply:
        if reply["reason"]:
            return f"F cannot be computed: {reply['reason']}"
        return "F = {:.3f} with {} and {} degrees of freedom, p = {:.3g}".format(
            reply["F"], *reply["degrees_of_freedom"], reply["p_value"]
        )
    if "redundancy" in reply:
        lines = [f"sigma0 {_shown(reply['sigma0'], '.6g')}, redundancy {reply['redundancy']}"]
        if names := _by_owner(reply["undetermined"]):
            lines.append(f"not determined: {first_few(names, _MOST_NAMED)}")
        if not reply["converged"]:
            lines.append("not converged: check the last edits and the start values")
        return "\n".join(lines)
    if "saved" in reply:
        return "\n".join([f"saved {reply['saved']}", *reply["notes"]])
    if "covariance" in reply:
        rows = [
            (name, " ".join(f"{value:13.6g}" for value in row))
            for name, row in zip(reply["unknowns"], reply["covariance"], strict=True)
        ]
    elif "residuals" in reply:
        rows = [(name, _shown(value, "16.6g")) for *name, value in reply["residuals"]]
    elif "solution" in reply:
        rows = [(name, _shown(value, "16.7f")) for *name, value in reply["solution"]]
    else:
        return reply.get("help", "")
    names = [" ".join(map(str, name)) for name, _ in rows]
    width = max(map(len, names), default=0)
    return "\n".join(f"{name:{width}} {row[1]}" for name, row in zip(names, rows, strict=True)) or "none"


def _by_owner(names: list[list[Any]]) -> list[str]:
    """As in "point 7 X Y Z". A linear problem's unknowns have no owner, and stand alone."""
    owners: dict[tuple[Any, ...], list[Any]] = {}
    for name in names:
        owners.setdefault(tuple(name[:2]), []).extend(name[2:])
    return [" ".join(map(str, (*owner, *parts))) for owner, parts in owners.items()]


def _shown(value: float, style: str) -> str:
    return "not determined" if np.isnan(value) else format(value, style)
