"""SIMD operations on the same entry of several scenarios, each of which has a lane.

Entry i of a flat array is the `len(lanes)` numbers from i × len(lanes) on. The length of the tuple
`lanes` is part of its type, so it is known when a kernel is compiled. Numba would not vectorise
such short loops by itself, since it cannot tell that two arrays do not overlap.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, types

from gridhedge.kernels.base.arrays import Floats

Lanes = tuple[int, ...]
intrinsic: Callable[[Any], Callable[..., None]] = extending.intrinsic
LINE = 64  # bytes of a cache line


def aligned_zeros(*shape: int) -> Floats:
    """An array that starts on a cache line, so that no entry straddles two."""
    spare = np.zeros((size := math.prod(shape)) + LINE // 8)
    start = -spare.ctypes.data % LINE // 8
    return spare[start : start + size].reshape(shape)


def _entry(context: Any, builder: Any, call: Any, place: int) -> Any:
    """The address of the entry that the array at `place` and the index after it name."""
    signature, arguments = call
    array = context.make_array(signature.args[place])(context, builder, arguments[place])
    index = context.cast(builder, arguments[place + 1], signature.args[place + 1], types.intp)
    vector = ir.VectorType(ir.DoubleType(), signature.args[0].count)
    start = builder.gep(array.data, [builder.mul(index, index.type(vector.count))])
    return builder.bitcast(start, vector.as_pointer())


def _subtract(builder: Any, target: Any, first: Any, second: Any) -> None:
    product = builder.fmul(first, second, flags=["contract"])
    rest = builder.fsub(builder.load(target, align=8), product, flags=["contract"])
    builder.store(rest, target, align=8)


@intrinsic
def subtract_product(_: Any, lanes: Any, out: Any, i: Any, a: Any, j: Any, b: Any, k: Any) -> Any:
    """out[i] −= a[j] × b[k]."""

    def generate(context: Any, builder: Any, *call: Any) -> None:
        target, first, second = (_entry(context, builder, call, place) for place in (1, 3, 5))
        _subtract(builder, target, builder.load(first, align=8), builder.load(second, align=8))

    return types.void(lanes, out, i, a, j, b, k), generate


@intrinsic
def set_product(_: Any, lanes: Any, out: Any, i: Any, a: Any, j: Any, b: Any, k: Any) -> Any:
    """out[i] = a[j] × b[k]."""

    def generate(context: Any, builder: Any, *call: Any) -> None:
        target, first, second = (_entry(context, builder, call, place) for place in (1, 3, 5))
        product = builder.fmul(builder.load(first, align=8), builder.load(second, align=8))
        builder.store(product, target, align=8)

    return types.void(lanes, out, i, a, j, b, k), generate


@intrinsic
def subtract_multiple(_: Any, lanes: Any, out: Any, i: Any, a: Any, j: Any, factor: Any) -> Any:
    """out[i] −= a[j] × factor, where all lanes share the factor."""

    def generate(context: Any, builder: Any, *call: Any) -> None:
        target, first = (_entry(context, builder, call, place) for place in (1, 3))
        entry = builder.load(first, align=8)
        spread = entry.type(None)
        for lane in range(entry.type.count):
            spread = builder.insert_element(spread, call[1][5], ir.IntType(32)(lane))
        _subtract(builder, target, entry, spread)

    return types.void(lanes, out, i, a, j, types.float64), generate


@intrinsic
def move(_: Any, lanes: Any, out: Any, i: Any, a: Any, j: Any) -> Any:
    """out[i] = a[j], and then a[j] = 0."""

    def generate(context: Any, builder: Any, *call: Any) -> None:
        target, source = (_entry(context, builder, call, place) for place in (1, 3))
        entry = builder.load(source, align=8)
        builder.store(entry.type(None), source, align=8)
        builder.store(entry, target, align=8)

    return types.void(lanes, out, i, a, j), generate
