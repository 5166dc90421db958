from __future__ import annotations

import argparse
import dataclasses
import re
from collections.abc import Sequence

from kf_estimator.cli import common
from kf_estimator.config.tables import read_landmarks
from kf_estimator.files import InputError, check_output
from kf_estimator.models.fields import POSE
from kf_estimator.offline.bags import Bag
from kf_estimator.offline.capture import Capture, capture, with_few_outputs
from kf_estimator.offline.drafting.contest import Contest
from kf_estimator.offline.drafting.draft import Draft, Drafter
from kf_estimator.offline.drafting.rehearsal import rehearse
from kf_estimator.offline.replay import Replay, StaticTransform
from kf_estimator.startup import command_line

_MOST_LISTED_LANDMARKS = 100


def run(arguments: argparse.Namespace) -> None:
    check_output(arguments.output, [arguments.bag, arguments.landmarks])
    landmarks = {}
    if arguments.landmarks:
        landmarks = read_landmarks(arguments.landmarks, lambda remark: common.warn([remark]))
    transforms = common.static_transforms(arguments)
    with Bag(arguments.bag) as bag:
        drafter = Drafter(bag, arguments.topics, landmarks, transforms)
        candidates = drafter.candidates(arguments.datum)
        for draft in candidates:
            if len(landmarks) > _MOST_LISTED_LANDMARKS or not all(
                re.fullmatch(r"\w+", n) for n in landmarks
            ):
                draft.set("landmarks_file", str(arguments.landmarks.resolve()))
            elif landmarks:
                draft.set("landmarks", {name: list(place) for name, place in landmarks.items()})
        with common.pass_counter("trying it") as progress:
            contest = Contest(_readings(bag, candidates[-1], transforms), progress)
            draft = contest.run(candidates)
        replay = Replay(bag, with_few_outputs(draft.settings()), transforms)
        with common.progress_bar(replay.message_count, "running it", " messages") as bar:
            rehearsal = rehearse(replay, bar.update)
    failures = [f"the draft does not work on this bag: {each}" for each in rehearsal.failures]
    warnings = [*failures, *drafter.warnings]
    common.warn([*failures, *bag.warnings, *warnings, *contest.findings, *rehearsal.findings])
    common.write_configuration(arguments.output, draft.text(warnings))
    for topic, reason in draft.left_out.items():
        print(f"left out {topic}: {reason}")
    sensors = ", ".join(draft.sensors)
    print(f"wrote {arguments.output}: {draft.parameters['model']}, fusing {sensors}. Next:")
    tuned = arguments.output.with_suffix(".tuned.yaml")
    print(" ", command_line("tune", arguments.bag, "-c", arguments.output, "-o", tuned))


def _readings(bag: Bag, draft: Draft, transforms: Sequence[StaticTransform]) -> Capture:
    # Only the readings are wanted here, so a start is given to spare the search for one.
    start = ("px", "py", "yaw") if draft.parameters["model"] == "planar" else POSE
    settings = with_few_outputs(draft.settings())
    settings = dataclasses.replace(
        settings, initial_state=dict.fromkeys(start, 0.0), recovery_time=1e6
    )
    replay = Replay(bag, settings, transforms)
    captured = capture(replay, most=common.TRIAL_READINGS)
    if not len(captured):
        health = replay.pipeline.estimator.health(overall=True)
        raise InputError(f"{bag.path}: nothing can be fused:\n{health}")
    return captured
