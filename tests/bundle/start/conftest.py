from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation


@pytest.fixture
def errors():
    """The largest distance, and the largest angle in degrees, between a block's start values and the true ones."""

    def largest(block, truth, photos=slice(None)):
        turns = Rotation.from_matrix(block.photos.rotation[photos] @ truth.rotation[photos].mT)
        distances = np.linalg.norm(block.photos.position[photos] - truth.position[photos], axis=1)
        return distances.max(), np.degrees(turns.magnitude().max())

    return largest


@pytest.fixture
def changed():
    """A block with other columns in one of its tables."""
    return lambda block, table, **columns: replace(block, **{table: replace(getattr(block, table), **columns)})


@pytest.fixture
def unused():
    """The adjustment, for blocks that are small enough to be oriented without it."""
    return lambda *_: pytest.fail("the adjustment was called")
