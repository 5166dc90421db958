from __future__ import annotations

import argparse
import contextlib
from collections.abc import Iterator
from pathlib import Path

from kf_estimator.cli import common
from kf_estimator.config.tables import read_tum
from kf_estimator.files import InputError, check_output, write_text
from kf_estimator.messages.pipeline import Output
from kf_estimator.offline.bags import Bag
from kf_estimator.offline.capture import Capture
from kf_estimator.offline.outputs import writing
from kf_estimator.offline.replay import Replay
from kf_estimator.offline.report.log import RunLog
from kf_estimator.offline.report.truth import compare
from kf_estimator.offline.smoothing import require_smoothable, smoothed


def run(arguments: argparse.Namespace) -> None:
    loaded, inputs = common.load(arguments), [arguments.bag, arguments.config, arguments.truth]
    check_output(arguments.output, [*inputs, loaded.landmarks_path])
    if arguments.report:
        check_output(arguments.report, [*inputs, loaded.landmarks_path, arguments.output])
    truth = read_tum(arguments.truth) if arguments.truth else None
    with (
        Bag(arguments.bag) as bag,
        loaded.source.locating_errors(),
        contextlib.ExitStack() as stack,
    ):
        if arguments.smooth:
            require_smoothable(loaded.settings)
        transforms, is_bag = (
            common.static_transforms(arguments),
            arguments.output.suffix.lower() == ".mcap",
        )
        replay = Replay(bag, loaded.settings, transforms, loaded.navsat, needs_transforms=is_bag)
        if truth is not None and not replay.pipeline.is_robot:
            raise InputError("--truth: only a robot model has a position to compare")
        write = stack.enter_context(writing(arguments.output, replay.pipeline))
        estimator, count = replay.pipeline.estimator, 0
        estimator.prepare()
        log = RunLog(estimator) if arguments.report or arguments.truth else None
        if log and arguments.report:
            estimator.batch_listeners.append(log.add_batch)
        captured = Capture.attached_to(
            replay, None if arguments.smooth else common.TRIAL_READINGS * bool(arguments.report)
        )
        for output in _smoothed(replay, captured) if arguments.smooth else _filtered(replay):
            write(output)
            count += 1
            if log:
                log.add_estimate(output.estimate)
        common.warn(bag.warnings + replay.warnings)
        print(estimator.health(overall=True))
        if not count:
            raise InputError(f"{arguments.bag}: nothing was fused; the account above says why")
        remarks = common.bag_findings(replay, captured, transforms) if arguments.report else []
        comparison = compare(log, truth) if log and truth is not None else None
    print(f"wrote {count} estimates to {arguments.output}")
    if comparison:
        print(comparison)
    if log and arguments.report:
        from kf_estimator.offline.report.page import render  # matplotlib is slow to import

        write_text(
            arguments.report, render(Path(arguments.bag).resolve().name, log, comparison, remarks)
        )
        print(f"wrote {arguments.report}")


def _filtered(replay: Replay) -> Iterator[Output]:
    with common.progress_bar(replay.message_count, "replay", " messages") as bar:
        yield from replay.run(bar.update)


def _smoothed(replay: Replay, captured: Capture) -> Iterator[Output]:
    for _ in _filtered(replay):
        pass
    previous = None
    with common.progress_bar(len(captured), "smooth", " messages") as bar:
        for estimate in smoothed(captured, replay.pipeline.settings, bar.update):
            yield replay.pipeline.output_of(estimate, previous)
            previous = estimate
