"""Householder reflections, four columns at a time, on a batch of rows that fits the cache.

A row whose slot in the triangle is still empty drops into it at no cost, so a child's triangle is mostly just taken
over. The other rows are absorbed a batch at a time, and each joins in only when the staircase reaches it.

Joint elimination relies on two things that other kernels need not offer. The slots may all come filled, with a
triangle that then stays in its place. And `width` may be any multiple of 4 short of the rows' end: the columns beyond
it are transformed in place, as the right-hand side is.
"""

from typing import Any

import numpy as np

from bundle.factor.kernels import front_kernel
from bundle.factor.kernels.panel import apply4, apply12
from bundle.numerics.simd import helper, load4, local, pointer, store, zero

BATCH = 76
_LIST = BATCH + 4
_PANELS = 6  # so many are factored before the columns to their right are visited, while those lie in the first cache
# What a run of panels keeps on the stack. `local` takes only constants, so the products are worked out here.
_ROOM_FOR_LISTS = _PANELS * _LIST
_ROOM_FOR_V = 4 * _ROOM_FOR_LISTS
_ROOM_FOR_G = 16 * _PANELS
COLUMN, WAITING, END, BUSY, ACTIVE = range(5)
"""How far a batch is: its next column; the span of its rows that the staircase has not reached yet; how many have
joined in, and from ACTIVE on where those lie.
"""
PROGRESS = ACTIVE + _LIST


@helper
def _factor_panel(columns: Any, rows: Any, count: int, v: Any, g: Any) -> None:
    """Reflect four columns of the listed rows to a triangle. The v are left unscaled, with tau = 2 / vᵀv."""
    lanes, triangle = local(4, 0.0), local(16, 0.0)
    for i in range(count):
        store(v, 4 * i, load4(columns, rows[i]))
    for i in range(16):
        g[i] = 0.0
    for c in range(min(4, count)):
        even = odd = zero(load4(v, 0))
        for i in range(c + 1, count - 1, 2):
            even += v[4 * i + c] * load4(v, 4 * i)
            odd += v[4 * i + 4 + c] * load4(v, 4 * i + 4)
        if (count - c) % 2 == 0:
            even += v[4 * count - 4 + c] * load4(v, 4 * count - 4)
        store(lanes, 0, even + odd)
        alpha, below = v[5 * c], lanes[c]
        beta, head, tau = alpha, 0.0, 0.0
        if below > 1e-290:
            beta = -np.copysign(np.sqrt(alpha * alpha + below), alpha)
            head = alpha - beta
            tau = -1.0 / (beta * head)
        for lane in range(4):
            product = lanes[lane] + head * v[4 * c + lane]
            lanes[lane] = tau * product if lane > c else 0.0
            g[4 * c + lane] = product if lane < c else tau
            triangle[4 * c + lane] = v[4 * c + lane] - head * lanes[lane] if lane > c else beta if lane == c else 0.0
            v[4 * c + lane] = v[4 * c + lane] if lane < c else head if lane == c else 0.0
        if c < 3:
            y = load4(lanes, 0)
            for i in range(c + 1, count):
                store(v, 4 * i, load4(v, 4 * i) - v[4 * i + c] * y)
        store(columns, rows[c], load4(triangle, 4 * c))


@helper
def fill_slots(rows: Any, starts: Any, count: int, slots: Any) -> int:
    """Let rows drop into empty slots. The others move to the head of the lists, and their number is returned."""
    left = 0
    for i in range(count):
        if slots[starts[i]] < 0:
            slots[starts[i]] = rows[i]
        else:
            rows[left], starts[left] = rows[i], starts[i]
            left += 1
    return left


@helper
def advance(work: Any, stride: int, width: int, rows: Any, starts: Any, slots: Any, progress: Any, limit: int) -> float:
    """Move a batch along the triangle, as far as it can go with the slots before `limit`. Returns the flops.

    It stops only between two runs of panels, so where it stops has no effect on the numbers. Its COLUMN is at least
    `width` once it is through.
    """
    lists, sizes = local(_ROOM_FOR_LISTS, 0), local(_PANELS, 0)
    vs, gs = local(_ROOM_FOR_V, 0.0), local(_ROOM_FOR_G, 0.0)
    column, waiting, end, busy = progress[COLUMN], progress[WAITING], progress[END], progress[BUSY]
    active, flops = pointer(progress, ACTIVE), 0.0
    while column < width:
        if busy == 0:
            column = starts[waiting] & -4 if waiting < end else width
        far = min(column + 4 * _PANELS - (column - stride) % 12, stride)  # leaves a multiple of 12 to its right
        if column >= width or min(far, width) > limit:
            break
        panels = 0
        while column < min(far, width):
            while waiting < end and starts[waiting] < column + 4:
                active[busy] = rows[waiting]
                busy, waiting = busy + 1, waiting + 1
            if busy:
                listed, v, g = (
                    pointer(lists, panels * _LIST),
                    pointer(vs, 4 * panels * _LIST),
                    pointer(gs, 16 * panels),
                )
                size = 0
                for j in range(column, column + 4):
                    if slots[j] >= 0:
                        listed[size] = slots[j]
                        size += 1
                for i in range(busy):
                    listed[size + i] = active[i]
                size += busy
                _factor_panel(pointer(work, column), listed, size, v, g)
                for j in range(4):
                    slots[column + j] = listed[j] if j < size else -1
                if size - 4 < busy:  # some of the batch have filled empty slots
                    busy = max(size - 4, 0)
                    for i in range(busy):
                        active[i] = listed[4 + i]
                for j in range(column + 4, far - (far - column - 4) // 12 * 12, 4):
                    apply4(pointer(work, j), listed, size, v, g)
                if far - column >= 16:
                    apply12(pointer(work, far - 12), listed, size, v, g)
                sizes[panels] = size
                panels += 1
                flops += 16.0 * max(size - 4, 1) * (stride - column)
            column += 4
        for j in range(far, stride, 12):
            for k in range(panels):
                apply12(
                    pointer(work, j),
                    pointer(lists, k * _LIST),
                    sizes[k],
                    pointer(vs, 4 * k * _LIST),
                    pointer(gs, 16 * k),
                )
    progress[COLUMN], progress[WAITING], progress[BUSY] = column, waiting, busy
    return flops


@front_kernel
def reduce(work: Any, stride: int, width: int, rows: Any, starts: Any, count: int, slots: Any) -> float:
    left, progress = fill_slots(rows, starts, count, slots), local(PROGRESS, 0)
    flops, batches = 0.0, (left + BATCH - 1) // BATCH
    for batch in range(batches):
        progress[WAITING], progress[END] = batch * left // batches, (batch + 1) * left // batches
        progress[COLUMN] = progress[BUSY] = 0
        flops += advance(work, stride, width, rows, starts, slots, progress, width)
    return flops
