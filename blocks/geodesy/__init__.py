"""Coordinate systems. pyproj is imported only for a block that names one, and never goes to the network."""

from blocks.geodesy.frame import Frame, frame_for

__all__ = ["Frame", "frame_for"]
