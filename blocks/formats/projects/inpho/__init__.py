"""Inpho's project file (.prj)."""

from blocks.formats.projects.inpho.reading import read

__all__ = ["read"]
