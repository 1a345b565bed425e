"""Cameras. A model is one file in this package, listed in `MODELS`; see `model.py` for what it provides."""

from blocks.cameras.camera import MODELS, Camera

__all__ = ["MODELS", "Camera"]
