"""Simulated aerial blocks, with the truth that they were made from.

Each random ingredient has its own stream, so a setting changes only what it is about: the same seed with and without
blunders, navigation or start values gives the same block otherwise.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from blocks.simulator.settings import Simulation

if TYPE_CHECKING:
    from blocks.simulator.assemble import simulate
    from blocks.simulator.truth import Blunders, Truth
    from blocks.simulator.writing import write_simulation

__all__ = ["Blunders", "Simulation", "Truth", "simulate", "write_simulation"]

_HOMES = {"Blunders": "truth", "Truth": "truth", "simulate": "assemble", "write_simulation": "writing"}


def __getattr__(name: str) -> Any:
    """The command line builds its options from `Simulation`, and must not wait for numpy."""
    if name not in _HOMES:
        raise AttributeError(f"module 'blocks.simulator' has no attribute {name!r}")
    return getattr(import_module(f"blocks.simulator.{_HOMES[name]}"), name)
