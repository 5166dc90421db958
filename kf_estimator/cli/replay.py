from __future__ import annotations

import argparse

from kf_estimator.cli import common
from kf_estimator.files import InputError, check_output
from kf_estimator.offline.bags import Bag
from kf_estimator.offline.outputs import writing
from kf_estimator.offline.replay import Replay


def run(arguments: argparse.Namespace) -> None:
    loaded = common.load(arguments)
    inputs = [arguments.bag, arguments.config, arguments.truth]
    check_output(arguments.output, inputs)
    with Bag(arguments.bag) as bag, loaded.source.locating_errors():
        replay = Replay(bag, loaded.settings, common.static_transforms(arguments), loaded.navsat)
        replay.pipeline.estimator.prepare()
        with (
            writing(arguments.output, replay.pipeline) as write,
            common.progress_bar(replay.message_count, "replay", " messages") as bar,
        ):
            count = 0
            for output in replay.run(bar.update):
                write(output)
                count += 1
            common.warn(bag.warnings + replay.warnings)
            print(replay.pipeline.estimator.health(overall=True))
            if not count:
                raise InputError(f"{arguments.bag}: nothing was fused; the account above says why")
    print(f"wrote {count} estimates to {arguments.output}")
