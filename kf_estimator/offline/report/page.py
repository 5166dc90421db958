"""The page: findings first, then the figures. It loads nothing and runs no script."""

from __future__ import annotations

import base64
from collections.abc import Iterable, Sequence
from html import escape

from kf_estimator.fusion.health import Health
from kf_estimator.offline.report import plots
from kf_estimator.offline.report.log import RunLog
from kf_estimator.offline.report.truth import Comparison
from kf_estimator.offline.report.verdicts import hints, verdicts

_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #1c1c1c; background: #fff;
       max-width: 1100px; margin: 1.5em auto; padding: 0 1em }
h1 { font-size: 1.5em; margin-bottom: 0; overflow-wrap: anywhere }
h2 { font-size: 1.15em; border-bottom: 1px solid #ddd; margin: 1.3em 0 .5em }
h3 { font-size: 1em; margin: 1em 0 0 }
img { max-width: 100% }
p { margin: .3em 0 } .note { color: #5c5c5c } li { margin: .2em 0 }
table { border-collapse: collapse } td, th { padding: .15em 1.4em .15em 0; text-align: left }
"""


def _image(png: bytes, description: str) -> str:
    source = f"data:image/png;base64,{base64.b64encode(png).decode()}"
    return f'<img alt="{escape(description)}" src="{source}">'


def _note(text: str) -> str:
    return f'<p class="note">{escape(text)}</p>'


def _table(head: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = ["".join(f"<th>{escape(cell)}</th>" for cell in head)]
    lines += ["".join(f"<td>{escape(str(cell))}</td>" for cell in row) for row in rows]
    return "<table>" + "".join(f"<tr>{line}</tr>" for line in lines) + "</table>"


def _account(health: Health) -> str:
    rows = [
        (
            *(name, sensor.received, sensor.fused),
            ", ".join(f"{count} {label}" for label, count in sensor.dropped.items()) or 0,
            "-" if sensor.mean_nis is None else f"{sensor.mean_nis:.2f}",
        )
        for name, sensor in health.sensors.items()
    ]
    return _table(["sensor", "received", "fused", "dropped", "mean NIS (1 is right)"], rows)


def render(
    title: str,
    log: RunLog,
    comparison: Comparison | None,
    remarks: Sequence[str],
    tuned: Sequence[tuple[str, str, str]] = (),
) -> str:
    """`remarks` are findings from elsewhere; `tuned` lists each changed key, before and after."""
    estimator, times = log.estimator, log.states.rows[:, 0]
    settings, health = estimator.settings, estimator.health(overall=True)
    found = "".join(
        f"<li>{escape(text)}</li>" for text in dict.fromkeys([*remarks, *verdicts(health)])
    )
    parts = [
        f"<h1>{escape(title)}</h1>",
        _note(f"{times.max() - times.min():.0f} s through {settings.filter} on {settings.model}"),
        "<h2>Findings</h2>",
        f"<ul>{found}</ul>" if found else "<p>Nothing looks wrong.</p>",
        _account(health),
    ]
    if estimator.model is None:
        parts += ["<h2>Track</h2>", _image(plots.track(log, comparison), "The track from above")]
    if comparison is not None:
        parts += ["<h2>Against the truth</h2>", _note(str(comparison))]
        parts.append(_image(plots.errors(comparison), "Error and NEES over time"))
    added = [
        f"{name}.{state}"
        for name, sensor in estimator.system.sensors.items()
        for state in sensor.priors
    ]
    own = [name for name in log.names if name not in added and "_travel_" not in name]
    for heading, names in (("States", own), ("Calibration", added)):
        if names:
            parts += [f"<h2>{heading}</h2>", _note("Bands are two sigmas.")]
            parts.append(_image(plots.states(log, names), f"{heading} over time"))
    parts += [
        "<h2>Sensors</h2>",
        _note("Where the noise is right, NIS and autocorrelation keep to the green bands."),
    ]
    for name in (name for name in settings.sensors if len(log.arrivals[name].rows)):
        parts += [
            f"<h3>{escape(name)}</h3>",
            *map(_note, hints(log, name)),
            _image(plots.sensor(log, name), f"Timing and innovations of {name}"),
        ]
    if tuned:
        parts += ["<h2>What tuning changed</h2>", _table(["key", "before", "after"], tuned)]
    head = '<meta charset="utf-8"><meta name="viewport" content="width=device-width">'
    head += f"<title>{escape(title)}</title>"
    return "\n".join(
        ['<!doctype html><html lang="en">', head, f"<style>{_STYLE}</style>", *parts, "</html>\n"]
    )
