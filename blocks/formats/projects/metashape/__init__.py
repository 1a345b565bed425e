"""Metashape's own projects: a .psz archive, or a .psx file with its folder of archives."""

from blocks.formats.projects.metashape.reading import read

__all__ = ["read"]
