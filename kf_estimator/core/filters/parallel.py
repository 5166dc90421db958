"""Sharing many particles among the cores."""

from __future__ import annotations

import functools
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

Result = TypeVar("Result")

_LEAST_SHARE, _MOST_SHARES = 5000, 16  # a smaller share costs more to hand over than to do


def shares(count: int) -> list[slice]:
    """Split by the count alone, so that a seed gives the same result on any machine."""
    parts = max(1, min(count // _LEAST_SHARE, _MOST_SHARES))
    return [slice(k * count // parts, (k + 1) * count // parts) for k in range(parts)]


@functools.cache
def _pool() -> tuple[ThreadPoolExecutor, int]:
    cores = (
        len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    )
    return ThreadPoolExecutor(max(1, cores - 1)), cores


os.register_at_fork(after_in_child=_pool.cache_clear)


def in_parallel(work: Callable[[int, slice], Result], count: int) -> list[Result]:
    """Call `work` with each share's number and rows. Kernels release the interpreter's lock."""
    numbered = list(enumerate(shares(count)))
    if len(numbered) == 1:
        return [work(*numbered[0])]
    pool, cores = _pool()

    def every(first: int) -> list[Result]:
        return [work(*each) for each in numbered[first::cores]]

    others = [pool.submit(every, first) for first in range(1, min(cores, len(numbered)))]
    return every(0) + [result for other in others for result in other.result()]
