"""Sparse bundle block adjustment with exact precision and reliability.

    block = bundle.read("my-block")
    result = bundle.adjust(block)
    result.write("out")

Names are imported when first used, so that importing the package costs nothing.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

import blocks  # noqa: F401  (it finds a folder for compiled kernels, before any is defined)

if TYPE_CHECKING:
    from blocks import Block, Camera, InputError, Offset, Rig, read, simulate, write
    from bundle.errors import AdjustmentError
    from bundle.linear import least_squares
    from bundle.planning.planner import plan
    from bundle.run.adjustment import adjust
    from bundle.run.inspection import check, photo_graph, predict
    from bundle.run.result import Result
    from bundle.sequential import Sequential

__all__ = [
    "AdjustmentError",
    "Block",
    "Camera",
    "InputError",
    "Offset",
    "Result",
    "Rig",
    "Sequential",
    "adjust",
    "check",
    "least_squares",
    "photo_graph",
    "plan",
    "predict",
    "read",
    "simulate",
    "write",
]

_HOMES = {
    "AdjustmentError": "bundle.errors",
    "Result": "bundle.run.result",
    "Sequential": "bundle.sequential",
    "adjust": "bundle.run.adjustment",
    "least_squares": "bundle.linear",
    "plan": "bundle.planning.planner",
    **dict.fromkeys(("check", "photo_graph", "predict"), "bundle.run.inspection"),
    **dict.fromkeys(("Block", "Camera", "InputError", "Offset", "Rig", "read", "simulate", "write"), "blocks"),
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'bundle' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
