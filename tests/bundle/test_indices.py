"""Arithmetic on arrays of indices, against plainer ways."""

import numpy as np
import pytest

from bundle.numerics.indices import are_in, in_groups


@pytest.mark.parametrize("count", [0, 1, 40])
def test_are_in_agrees_with_numpy(count):
    random = np.random.default_rng(count)
    among, wanted = random.integers(30, 70, count, np.int32), random.integers(0, 100, 500)
    np.testing.assert_array_equal(are_in(among, wanted), np.isin(wanted, among))
    assert len(are_in(among, wanted[:0])) == 0


def test_groups_keep_the_order_and_end_before_a_multiple_of_the_total():
    assert in_groups([4, 4, 0, 4, 25, 1, 1], 10) == [[0, 1, 2], [3], [4, 5, 6]]
