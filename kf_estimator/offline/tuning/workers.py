"""Passes on all cores."""

from __future__ import annotations

import contextlib
import gc
import multiprocessing
import os
import signal
from collections.abc import Callable, Iterator, Sequence

from kf_estimator.fusion.settings import ConfigError, Settings
from kf_estimator.offline.tuning.scoring import Pass, Scorer

Passes = Callable[[Sequence[Settings]], list[Pass]]
Progress = Callable[[], object]

_MOST_WORKERS = 8
_job: tuple[Scorer, bool] | None = None


def _run(settings: Settings) -> Pass:
    assert _job is not None
    scorer, is_gated = _job
    try:
        return scorer.run(settings, has_outages=True, is_gated=is_gated)
    except ConfigError:  # a candidate that cannot be built, as by a model's parameter, is no good
        return Pass({}, {})


def _leave_signals_to_the_parent() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    gc.freeze()  # else each collection walks the whole decoded bag, and copies its pages


@contextlib.contextmanager
def workers(scorer: Scorer, progress: Progress, *, is_gated: bool = False) -> Iterator[Passes]:
    """Fork when first needed, so that the workers have the rows and compiled code at no cost."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else 1
    with contextlib.ExitStack() as stack:
        pool = None

        def passes(candidates: Sequence[Settings]) -> list[Pass]:
            global _job
            nonlocal pool
            _job = scorer, is_gated
            if pool is None and cores > 1 and len(candidates) > 1:
                pool = stack.enter_context(
                    multiprocessing.get_context("fork").Pool(
                        min(cores, _MOST_WORKERS), _leave_signals_to_the_parent
                    )
                )
            results = pool.imap(_run, candidates) if pool else map(_run, candidates)
            return [(progress(), each)[1] for each in results]

        yield passes
