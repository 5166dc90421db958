from __future__ import annotations

import argparse
import re
from collections.abc import Mapping
from typing import Any

from kf_estimator.cli import common
from kf_estimator.config import schema
from kf_estimator.config.loading import make_settings
from kf_estimator.config.tables import read_landmarks
from kf_estimator.files import InputError, check_output
from kf_estimator.offline.bags import Bag
from kf_estimator.offline.capture import capture
from kf_estimator.offline.drafting import trial
from kf_estimator.offline.drafting.draft import Draft, Drafter
from kf_estimator.offline.replay import Replay
from kf_estimator.startup import command_line

_MOST_LISTED_LANDMARKS = 100


def run(arguments: argparse.Namespace) -> None:
    check_output(arguments.output, [arguments.bag, arguments.landmarks])
    landmarks = {}
    if arguments.landmarks:
        landmarks = read_landmarks(arguments.landmarks, lambda remark: common.warn([remark]))
    transforms = common.static_transforms(arguments)
    with Bag(arguments.bag) as bag:
        draft = Drafter(bag, arguments.topics, landmarks, transforms).run(arguments.datum)
        if len(landmarks) > _MOST_LISTED_LANDMARKS or not all(
            re.fullmatch(r"\w+", n) for n in landmarks
        ):
            draft.set("landmarks_file", str(arguments.landmarks.resolve()))
        elif landmarks:
            draft.set("landmarks", {name: list(place) for name, place in landmarks.items()})
        _try_out(draft, Replay(bag, make_settings(draft.parameters), transforms))
    common.warn([*bag.warnings, *draft.warnings])
    common.write_configuration(arguments.output, draft.text())
    for topic, reason in draft.left_out.items():
        print(f"left out {topic}: {reason}")
    sensors = ", ".join(draft.parameters["sensors"])
    print(f"wrote {arguments.output}: {draft.parameters['model']}, fusing {sensors}. Next:")
    tuned = arguments.output.with_suffix(".tuned.yaml")
    print(" ", command_line("tune", arguments.bag, "-c", arguments.output, "-o", tuned))


def _try_out(draft: Draft, replay: Replay) -> None:
    captured = capture(replay, most=common.TRIAL_READINGS)
    if not len(captured):
        health = replay.pipeline.estimator.health(overall=True)
        raise InputError(f"{replay.bag.path}: nothing can be fused:\n{health}")
    settings = make_settings(draft.parameters)
    with common.pass_counter("trying it") as progress:
        tuning = trial.try_out(captured, settings, progress)
        for name in (
            name for name, sensor in settings.sensors.items() if sensor.type == "position"
        ):
            timed = schema.with_changes(settings, tuning.values)
            if frame := trial.likeliest_frame(captured, timed, name, draft.spare_frames):
                _change(draft, {f"sensors.{name}.frame": frame})
                draft.explain(name, f"It fits the frame {frame} best.")
                settings = make_settings(draft.parameters)
                tuning = trial.try_out(captured, settings, progress)
    for name, wording, values in trial.notable(tuning, settings):
        _change(draft, values)
        draft.explain(name, f"In a trial, {wording}.")
        draft.warnings.append(f"{name}: {wording}; the draft allows for it")


def _change(draft: Draft, values: Mapping[str, Any]) -> None:
    draft.parameters = schema.nest({**schema.flatten(draft.parameters), **values})
