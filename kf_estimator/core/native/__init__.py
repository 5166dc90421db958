"""The only code that knows how numba works inside.

Filters reach models through function addresses (`routine`, `call`). So each filter is compiled
once for all models and cached on disk, and a model that cannot be compiled runs under the same
filter code through a callback. Kernels never touch the heap: temporaries are `scratch`.
"""

from kf_estimator.core.native.compiling import (
    Routine,
    direct,
    inlined,
    inner,
    kernel,
    routine,
    shared,
)
from kf_estimator.core.native.layout import Layout, Stamp
from kf_estimator.core.native.memory import Matrix, Struct, Vector, as_row, call, flat, scratch

__all__ = [
    "Layout",
    "Matrix",
    "Routine",
    "Stamp",
    "Struct",
    "Vector",
    "as_row",
    "call",
    "direct",
    "flat",
    "inlined",
    "inner",
    "kernel",
    "routine",
    "scratch",
    "shared",
]
