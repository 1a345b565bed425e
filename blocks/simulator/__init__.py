"""Simulated aerial blocks, with the truth that they were made from.

Each random ingredient has its own stream, so a setting changes only what it is about: the same seed with and without
blunders, navigation or start values gives the same block otherwise.
"""

from blocks.simulator.assemble import simulate
from blocks.simulator.settings import Simulation
from blocks.simulator.truth import Blunders, Truth

__all__ = ["Blunders", "Simulation", "Truth", "simulate"]
