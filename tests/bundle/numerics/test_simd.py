"""The vector helpers by themselves, against NumPy. They rest on Numba's internals, so a new Numba fails here first.

The numbers are small integers, so sums are exact in any order. Rows begin off the vectors' boundaries.
"""

import numpy as np
import pytest
from numba import njit
from numba.core.errors import TypingError
from numpy.testing import assert_array_equal

from bundle.numerics import simd
from bundle.numerics.simd import load4, load6, load12, local, pointer, store, store6, total, zero

ROOM = 3 * 4
COUNTS = range(30)


def numbers(rows):
    return np.random.default_rng(0).integers(1, 10, (rows, 32)).astype(float)


def test_loads_and_stores_move_just_their_own_lanes():
    @njit(_nrt=False)
    def move(source, target):
        store(target, 1, load4(source, 3))
        store6(target, 33, load6(pointer(source, 1), 2))
        store(target, 65, load6(source, 3))
        store(pointer(target, 96), 1, load12(source, 3))

    (source,), target, wanted = numbers(1), np.full((4, 32), -1.0), np.full((4, 32), -1.0)
    move(source, target)
    for row, lanes in zip(wanted, (source[3:7], source[3:9], [*source[3:9], 0, 0], source[3:15]), strict=True):
        row[1 : 1 + len(lanes)] = lanes
    assert_array_equal(target, wanted)


def test_tiles_add_subtract_multiply_and_sum():
    @njit(_nrt=False)
    def compute(x, y, out):
        a, b = load12(x, 1), load12(y, 1)
        c = zero(a)
        c += a * b
        c -= 3.0 * b
        store(out, 0, c + a - (2.0 - b))
        return total(a), total(load6(x, 1)), total(load4(x, 1))

    (x, y), out = numbers(2), np.empty(12)
    assert compute(x, y, out) == (x[1:13].sum(), x[1:7].sum(), x[1:5].sum())
    assert_array_equal(out, (x * y - 3 * y + x - (2 - y))[1:13])


def test_tiles_of_two_sizes_do_not_mix():
    with pytest.raises(TypingError):
        njit(lambda x: total(load4(x, 0) + load12(x, 0)))(np.ones(12))


def test_room_on_the_stack_has_the_size_of_a_named_constant_and_is_taken_once():
    @njit(_nrt=False)
    def fill(turns, out, counted):
        for turn in range(turns):
            first, indices, second = local(ROOM, 0.0), local(ROOM, 0), local(ROOM, 0.0)
            for i in range(ROOM):
                first[i], indices[i], second[i] = i + 0.5, 2**60 + i, turn
            store(out, 0, load12(first, 0) + load12(second, 0))
            counted[0] = indices[turn % ROOM]

    out, counted, turns = np.empty(ROOM), np.empty(1, np.int64), 10**6  # room for each turn would overflow the stack
    fill(turns, out, counted)
    assert_array_equal(out, np.arange(ROOM) + turns - 0.5)
    assert counted[0] == 2**60 + (turns - 1) % ROOM


def test_the_helpers_on_rows_of_any_length():
    @njit(_nrt=False)
    def apply(rows, count):
        x, y = pointer(rows, 1), pointer(rows, 33)
        simd.add_scaled(pointer(rows, 65), 2.0, x, count)
        simd.add_two(pointer(rows, 97), 2.0, x, -3.0, y, count)
        simd.clear(pointer(rows, 128), count, 28)
        return simd.dot(x, y, count)

    for count in COUNTS:
        rows, wanted, own = numbers(5), numbers(5), slice(1, 1 + count)
        x, y = wanted[:2, own]
        wanted[2, own] += 2 * x
        wanted[3, own] += 2 * x - 3 * y
        wanted[4, count // 4 * 4 : 28] = 0
        assert apply(rows, count) == x @ y
        assert_array_equal(rows, wanted)
