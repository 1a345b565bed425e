"""COLMAP models, as text or binary, with or without rigs."""

from blocks.formats.colmap.reading import read

__all__ = ["read"]
