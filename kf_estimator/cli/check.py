from __future__ import annotations

import argparse

from kf_estimator.cli import common
from kf_estimator.config import loading
from kf_estimator.config.document import read_document
from kf_estimator.files import InputError
from kf_estimator.fusion.health import Finding
from kf_estimator.fusion.health.assessment import unobserved
from kf_estimator.fusion.problems import Problem
from kf_estimator.messages.pipeline import Pipeline
from kf_estimator.offline.bags import Bag
from kf_estimator.offline.capture import Capture
from kf_estimator.offline.drafting.review import counted_twice
from kf_estimator.offline.replay import Replay


def run(arguments: argparse.Namespace) -> None:
    document = read_document(arguments.config)
    found = [each for each in loading.sources(document) if each.is_filter or each.is_navsat]
    if arguments.node or not found:
        found = [loading.choose(document, arguments.node)]
    for source in found:
        if source.is_navsat:
            source.navsat_settings()
            common.warn(source.warnings)
            print(f"{source.block.name}: ok, for navsat_transform_node")
        else:
            _check_filter(common.load_block(document, source, arguments), arguments)
    if document.ros_objections:
        reason = f"ROS's own parser would refuse it ({document.ros_objections[0]})"
        common.warn(
            [f"{document.path}: {reason}; give it to the node as the parameter config_file"]
        )


def _check_filter(loaded: common.Loaded, arguments: argparse.Namespace) -> None:
    settings = loaded.settings
    with loaded.source.locating_errors():
        estimator = Pipeline(settings).estimator
        if estimator.model is not None:
            estimator.prepare()
        remarks = list(counted_twice(estimator.system))
        if names := unobserved(estimator.system):
            remarks.append(str(Finding(Problem.UNOBSERVED, ", ".join(names))))
        common.warn(remarks)
        if arguments.bag:
            _check_bag(loaded, arguments)
    sensors = ", ".join(settings.sensors)
    print(
        f"{loaded.source.block.name}: ok, {settings.filter} on {settings.model}, fusing {sensors}"
    )


def _check_bag(loaded: common.Loaded, arguments: argparse.Namespace) -> None:
    transforms = common.static_transforms(arguments)
    with Bag(arguments.bag) as bag:
        replay = Replay(bag, loaded.settings, transforms, loaded.navsat)
        captured = Capture.attached_to(replay, common.TRIAL_READINGS)
        with common.progress_bar(replay.message_count, "check", " messages") as bar:
            for _ in replay.run(bar.update):
                pass
        common.warn(common.bag_findings(replay, captured, transforms))
    health = replay.pipeline.estimator.health(overall=True)
    print(health)
    if not health.started:
        raise InputError(f"{arguments.bag}: nothing was fused; the account above says why")
