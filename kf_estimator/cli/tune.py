from __future__ import annotations

import argparse
import math
from pathlib import Path

from kf_estimator.cli import common
from kf_estimator.config import schema
from kf_estimator.config.editing import with_values
from kf_estimator.files import InputError, check_output, write_text
from kf_estimator.offline.bags import Bag
from kf_estimator.offline.capture import Capture, capture
from kf_estimator.offline.drafting.trial import notable
from kf_estimator.offline.replay import Replay
from kf_estimator.offline.report.log import RunLog
from kf_estimator.offline.tuning.tuner import Tuning, summary, tune


def run(arguments: argparse.Namespace) -> None:
    loaded = common.load(arguments)
    inputs = [*arguments.bags, arguments.config, loaded.landmarks_path]
    check_output(arguments.output, inputs)
    if arguments.report:
        check_output(arguments.report, [*inputs, arguments.output])
    captures = [_capture(path, loaded, arguments) for path in arguments.bags]
    with common.pass_counter("tune") as progress, loaded.source.locating_errors():
        tuning = tune(captures, loaded.settings, progress)

    _print(tuning)
    text = with_values(loaded.document, loaded.source, tuning.values, arguments.output)
    if arguments.report:
        _write_report(arguments, loaded, tuning)
    common.write_configuration(arguments.output, text)
    print(f"wrote {arguments.output}" + ("" if tuning.values else ", the same as the input"))


def _capture(path: Path, loaded: common.Loaded, arguments: argparse.Namespace) -> Capture:
    with Bag(path) as bag, loaded.source.locating_errors():
        replay = Replay(bag, loaded.settings, common.static_transforms(arguments), loaded.navsat)
        replay.pipeline.estimator.prepare()
        with common.progress_bar(replay.message_count, "read", " messages") as bar:
            captured = capture(replay, bar.update)
    common.warn(bag.warnings + replay.warnings)
    health = replay.pipeline.estimator.health(overall=True)
    if not any(sensor.fused for sensor in health.sensors.values()):
        raise InputError(f"{path}: nothing was fused, so nothing can be learnt:\n{health}")
    return captured


def _write_report(arguments: argparse.Namespace, loaded: common.Loaded, tuning: Tuning) -> None:
    """Report on the first bag, under the tuned settings."""
    from kf_estimator.offline.report.page import render  # matplotlib is slow to import

    settings = schema.with_changes(loaded.settings, tuning.values)
    with Bag(arguments.bags[0]) as bag:
        replay = Replay(bag, settings, common.static_transforms(arguments), loaded.navsat)
        log = RunLog(replay.pipeline.estimator)
        log.estimator.batch_listeners.append(log.add_batch)
        for output in replay.run():
            log.add_estimate(output.estimate)
    remarks = [
        f"{name}: {text}; the tuned file allows for it"
        for name, text, _ in notable(tuning, loaded.settings)
    ]
    starts = {
        key: f"{start:.3g}" for knob, _ in tuning.turned for key, start in knob.starts.items()
    }
    changed = [(key, starts.get(key, ""), f"{value:g}") for key, value in tuning.values.items()]
    write_text(arguments.report, render(bag.path.resolve().name, log, None, remarks, changed))
    print(f"wrote {arguments.report}")


def _print(tuning: Tuning) -> None:
    before, after = summary(tuning.before), summary(tuning.after)
    print(
        f"{'innovations':26}{'RMS before':>12}{'after':>10}{'RMS/expected before':>22}{'after':>7}"
    )
    for name, (size, ratio) in before.items():
        new_size, new_ratio = after.get(name, (math.nan, math.nan))
        print(f"  {name:24}{size:12.3g}{new_size:10.3g}{ratio:22.2f}{new_ratio:7.2f}")
    if not tuning.values:
        print("nothing beat the input on the readings that were kept from the fit")
    else:
        print(
            f"on readings kept from the fit, the log-likelihood rose by {tuning.held_out_gain:.0f}:"
        )
    for knob, _ in tuning.turned:
        key, start = next(iter(knob.starts.items()))
        if not knob.is_delay:
            kind = " (times the stated)" if ".noise_scale." in key else ""
            print(f"  {knob.label}{kind}: {start:.3g} -> {tuning.values[key]:.3g}")
        if knob.label in tuning.widened:
            factor = tuning.widened[knob.label]
            print(f"    that is {factor:.1f} times its scatter, since its errors repeat")
    for key, value in tuning.values.items():
        if key.endswith(("time_offset", ".value", ".tail")):
            name = key.removeprefix("sensors.").removesuffix(".value").replace(".calibration", "")
            print(f"  {name}: {value:g}")
    if tuning.undetermined:
        print("kept, since the data cannot determine a better value:")
        print("\n".join(f"  {label}" for label in tuning.undetermined))
