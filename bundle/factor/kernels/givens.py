"""Givens rotations, row by row. A zero needs no rotation, and a row that finds its slot empty stays there.

A few rows travel along the triangle together, so that each row of the triangle is fetched once for all of them. Each
still meets the rotations that it would meet alone.
"""

from typing import Any

import numpy as np

from bundle.factor.kernels import front_kernel
from bundle.numerics.simd import load4, local, pointer, store

_TOGETHER = 8


@front_kernel
def reduce(work: Any, stride: int, width: int, rows: Any, starts: Any, count: int, slots: Any) -> float:
    left = 0
    for i in range(count):
        if slots[starts[i]] < 0 and work[rows[i] + starts[i]] != 0.0:
            slots[starts[i]] = rows[i]
        else:
            rows[left], starts[left] = rows[i], starts[i]
            left += 1
    turned, cosines, sines = local(_TOGETHER, 0), local(_TOGETHER, 0.0), local(_TOGETHER, 0.0)
    flops = 0.0
    for first in range(0, left, _TOGETHER):
        end = min(first + _TOGETHER, left)
        for j in range(starts[first], width):
            turns, pivot = 0, work[slots[j] + j] if slots[j] >= 0 else 0.0
            square = pivot * pivot
            for i in range(first, end):
                if starts[i] > j:
                    continue
                value = work[rows[i] + j]
                if abs(value) < 1e-145:  # its square would underflow
                    work[rows[i] + j] = 0.0
                elif slots[j] < 0:
                    slots[j], starts[i], pivot, square = rows[i], width, value, value * value
                else:
                    square += value * value
                    length = np.sqrt(square)
                    turned[turns], cosines[turns], sines[turns] = rows[i], pivot / length, value / length
                    pivot, turns = length, turns + 1
            if turns == 0:
                continue
            kept = pointer(work, slots[j])
            for k in range(0, turns, 2):
                one, c, s = pointer(work, turned[k]), cosines[k], sines[k]
                if k + 1 == turns:
                    for at in range(j & -4, stride, 4):
                        a, b = load4(kept, at), load4(one, at)
                        store(kept, at, c * a + s * b)
                        store(one, at, c * b - s * a)
                else:
                    two, c2, s2 = pointer(work, turned[k + 1]), cosines[k + 1], sines[k + 1]
                    for at in range(j & -4, stride, 4):
                        a, b, d = load4(kept, at), load4(one, at), load4(two, at)
                        middle = c * a + s * b
                        store(one, at, c * b - s * a)
                        store(two, at, c2 * d - s2 * middle)
                        store(kept, at, c2 * middle + s2 * d)
                    two[j] = 0.0
                one[j] = 0.0
            flops += 6.0 * turns * (width + 1 - j)
    return flops
