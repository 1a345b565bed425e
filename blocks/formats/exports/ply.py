"""The points as binary PLY, in double precision."""

from pathlib import Path

import numpy as np

from blocks.block import BATCH, Block
from blocks.formats.common import export
from blocks.measurements import count_rays

_TYPES = {"<f8": "double", "<f4": "float", "<i4": "int", "u1": "uchar"}


def write_vertices(path: Path, columns: dict[str, tuple[np.ndarray, str]], comments: list[str]) -> None:
    """Each column comes with the type in which it is stored."""
    count, layout = len(columns["x"][0]), np.dtype([(name, kind) for name, (_, kind) in columns.items()])
    header = ["ply", "format binary_little_endian 1.0", *comments, f"element vertex {count}"]
    header += [f"property {_TYPES[kind]} {name}" for name, (_, kind) in columns.items()]
    with path.open("wb") as file:
        file.write("\n".join([*header, "end_header\n"]).encode("ascii", "replace"))
        for first in range(0, count, BATCH):
            batch = [values[first : first + BATCH] for values, _ in columns.values()]
            file.write(np.rec.fromarrays(batch, layout).data)


def write(block: Block, path: Path, sigma: np.ndarray | None) -> list[str]:
    lost = ["PLY holds the points alone, without their names."]
    block, sigma = export.oriented_with_sigmas(block, sigma, lost)
    columns = {axis: (values, "<f8") for axis, values in zip("xyz", export.positions(block).T, strict=True)}
    if sigma is not None:
        columns |= {f"sigma_{axis}": (values, "<f4") for axis, values in zip("xyz", sigma.T, strict=True)}
    columns["rays"] = (count_rays(block.observations, len(block.points)), "<i4")
    comments = [] if block.crs is None else [f"comment crs {' '.join(export.system_name(block.crs).split())}"]
    write_vertices(path, columns, comments)
    return lost
