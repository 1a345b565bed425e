"""Pix4D's Open Photogrammetry Format: a project.opf that lists JSON files, and the tie points as glTF."""

from blocks.formats.projects.opf.reading import read

__all__ = ["read"]
