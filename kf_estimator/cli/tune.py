from __future__ import annotations

import argparse
import math
from pathlib import Path

from kf_estimator.cli import common
from kf_estimator.config import schema
from kf_estimator.config.editing import with_values
from kf_estimator.config.writing import spell
from kf_estimator.files import InputError, check_output, write_text
from kf_estimator.offline.bags import Bag
from kf_estimator.offline.capture import Capture, capture, with_few_outputs
from kf_estimator.offline.drafting.trial import notable
from kf_estimator.offline.replay import Replay
from kf_estimator.offline.report.log import RunLog
from kf_estimator.offline.tuning.knobs import parameter_knobs
from kf_estimator.offline.tuning.outages import HORIZONS
from kf_estimator.offline.tuning.tuner import Tuning, summary, tune


def run(arguments: argparse.Namespace) -> None:
    loaded = common.load(arguments)
    inputs = [*arguments.bags, arguments.config, loaded.landmarks_path]
    check_output(arguments.output, inputs)
    if arguments.report:
        check_output(arguments.report, [*inputs, arguments.output])
    with loaded.source.locating_errors():
        list(parameter_knobs(loaded.settings, arguments.learn))  # fails before the bags are read
    captures = [_capture(path, loaded, arguments) for path in arguments.bags]
    with common.pass_counter("tune") as progress, loaded.source.locating_errors():
        tuning = tune(captures, loaded.settings, progress, arguments.learn)

    _print(tuning)
    text = with_values(loaded.document, loaded.source, tuning.values, arguments.output)
    if arguments.report:
        _write_report(arguments, loaded, tuning)
    common.write_configuration(arguments.output, text)
    print(f"wrote {arguments.output}" + ("" if tuning.values else ", the same as the input"))


def _capture(path: Path, loaded: common.Loaded, arguments: argparse.Namespace) -> Capture:
    with Bag(path) as bag, loaded.source.locating_errors():
        # navsat_transform reads the outputs, so only without it may they be few.
        settings = loaded.settings if loaded.navsat else with_few_outputs(loaded.settings)
        replay = Replay(bag, settings, common.static_transforms(arguments), loaded.navsat)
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
        for name, text, _ in notable(tuning.turned, tuning.values, loaded.settings)
    ]
    remarks += [*tuning.implausible, *tuning.assumed]
    starts = {
        key: f"{start:.3g}" for knob, _ in tuning.turned for key, start in knob.starts.items()
    }
    changed = [(key, starts.get(key, ""), spell(value)) for key, value in tuning.values.items()]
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
    _print_verdict(tuning)
    for knob, _ in tuning.turned:
        key, start = next(iter(knob.starts.items()))
        if not knob.is_delay:
            kind = " (times the stated)" if ".noise_scale." in key else ""
            print(f"  {knob.label}{kind}: {start:.3g} -> {tuning.values[key]:.3g}")
        for key in [key for key in knob.times if key in tuning.values][:1]:
            print(f"    its correlation time: {knob.times[key]:.3g} -> {tuning.values[key]:.3g} s")
        if knob.label in tuning.widened:
            factor = tuning.widened[knob.label]
            print(f"    that is {factor:.1f} times its scatter, since its errors repeat")
    for key, value in tuning.values.items():
        if key.endswith(("time_offset", ".value", ".tail")):
            name = key.removeprefix("sensors.").removesuffix(".value").replace(".calibration", "")
            print(f"  {name}: {value:g}")
    if (factor := tuning.inflation[0]) > 1:
        which = "every noise" + " but the rates'" * tuning.spares_rates
        print(f"{which} is made {factor:.2g} times as wide, to cover {tuning.inflation[1]}")
    for remark in tuning.remarks:
        print(remark)
    for heading, lines in (
        ("kept, since withheld readings do not bear out the fit:", tuning.refused),
        ("kept, since the data cannot determine a better value:", tuning.undetermined),
        ("assumed, not measured:", tuning.assumed),
    ):
        if lines:
            print("\n  ".join([heading, *lines]))
    common.warn(tuning.implausible)


def _print_verdict(tuning: Tuning) -> None:
    if tuning.verdict is None:
        print("no noise or delay beat the input's on the readings that were kept from the fit")
        return
    for horizon, rise in tuning.verdict.rises.items():
        least, most = HORIZONS[horizon - 1], min(HORIZONS[horizon], tuning.longest_outage)
        length = f"up to {most:3.0f}" if most > least else f"over  {least:3.0f}"
        change = f"{100 * math.expm1(rise.size):+.0f} % ± {100 * rise.scatter:.0f}"
        print(f"error after {length} s without a position: {change}")
    gain, scatter = tuning.verdict.gain
    print(f"on readings kept from the fit, the log-likelihood rose by {gain:.0f} ± {scatter:.0f}:")
