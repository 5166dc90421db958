"""The report's figures, as PNG. Long series are drawn by bins, so an hour stays legible."""

from __future__ import annotations

import io
import math
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Ellipse
from matplotlib.ticker import NullFormatter
from PIL import Image

from kf_estimator.core.arrays import Array
from kf_estimator.core.consistency import chi_square_bounds
from kf_estimator.models import fields
from kf_estimator.offline.report.log import ChannelLog, RunLog
from kf_estimator.offline.report.truth import ELLIPSE_NEES, Comparison
from kf_estimator.offline.report.verdicts import autocorrelation

_BLUE, _RED, _GREY, _GREEN = "#1f5fa8", "#c8372d", "#9a9a9a", "#3b9b55"
_MOST_POINTS, _BINS, _LAGS = 4000, 120, 20
_UNITS = {
    "position": "m",
    "orientation": "rad",
    "velocity": "m/s",
    "angular_velocity": "rad/s",
    "acceleration": "m/s²",
}


def _literal(text: str) -> str:
    return text.replace("$", r"\$")  # else matplotlib reads a user's name as a formula


def _grid(count: int, columns: int = 3, height: float = 2.0) -> tuple[Figure, list[Axes]]:
    rows = -(-count // columns)
    figure = Figure(figsize=(11, height * rows + 0.2), layout="constrained")
    panels = [figure.add_subplot(rows, columns, k + 1) for k in range(count)]
    for panel in panels:
        panel.tick_params(labelsize=8)
        panel.grid(alpha=0.25)
    return figure, panels


def _title(panel: Axes, text: str, x: str = "time (s)") -> None:
    panel.set_title(_literal(text), fontsize=9, loc="left")
    panel.set_xlabel(x, fontsize=8, labelpad=1)


def _png(figure: Figure) -> bytes:
    drawn, small = io.BytesIO(), io.BytesIO()
    figure.savefig(drawn, format="png", dpi=100)
    Image.open(drawn).convert("RGB").quantize(128).save(small, format="png")
    return small.getvalue()


def _thinned(rows: Array, most: int = _MOST_POINTS) -> Array:
    return rows[:: max(1, len(rows) // most)]


def _binned(rows: Array) -> list[Array]:
    return np.array_split(rows, max(1, min(_BINS, len(rows) // 10)))


def track(log: RunLog, comparison: Comparison | None) -> bytes:
    figure, (panel,) = _grid(1, 1, 6.0)
    rows = log.states.rows
    rows = rows[rows[:, -9] < 1e5] if (rows[:, -9] < 1e5).any() else rows  # once it is located
    if comparison is not None:
        panel.plot(
            *_thinned(comparison.truth)[:, 1:3].T,
            color=_GREEN,
            linewidth=3,
            alpha=0.4,
            label="truth",
        )
    measured = [channel for channel in log.channels.values() if len(channel.places.rows)]
    for channel, colour in zip(
        measured, [_GREY, "#d9a441", "#8e6bb8"] * len(measured), strict=False
    ):
        accepted = _thinned(channel.places.rows[channel.places.rows[:, 2] > 0])
        panel.plot(
            *accepted[:, :2].T,
            ".",
            color=colour,
            markersize=3,
            label=_literal(f" {channel.sensor}"),
        )
    panel.plot(*_thinned(rows, 20_000)[:, 1:3].T, color=_BLUE, linewidth=1.2, label="estimate")
    panel.plot(*rows[0, 1:3], "o", color=_BLUE, label="start")
    for k, row in enumerate(_thinned(rows, 30)[1:]):
        variances, axes = np.linalg.eigh(row[-9:].reshape(3, 3)[:2, :2])
        width, height = 2 * np.sqrt(ELLIPSE_NEES * np.maximum(variances, 0))
        angle, label = math.degrees(math.atan2(axes[1, 0], axes[0, 0])), "95 % ellipse" * (k == 0)
        panel.add_patch(
            Ellipse(
                (row[1], row[2]),
                width,
                height,
                angle=angle,
                fill=False,
                color=_BLUE,
                alpha=0.5,
                label=label,
            )
        )
    rejected = np.vstack(
        [np.zeros((0, 3)), *(c.places.rows[c.places.rows[:, 2] == 0] for c in measured)]
    )
    if len(rejected):  # they must not set the scale, so far ones are drawn at the edge
        low, high = rows[:, 1:3].min(axis=0), rows[:, 1:3].max(axis=0)
        margin = 0.15 * (high - low).max() + 1
        near = np.clip(_thinned(rejected)[:, :2], low - margin, high + margin)
        panel.plot(*near.T, "x", color=_RED, markersize=5, label="rejected (far ones at the edge)")
    if places := list(log.estimator.settings.landmarks.values()):
        panel.plot(*np.array([place[:2] for place in places]).T, "^", color="k", label="landmarks")
    panel.set(xlabel="x (m)", ylabel="y (m)", aspect="equal", adjustable="datalim")
    panel.legend(fontsize=8)
    return _png(figure)


def states(log: RunLog, names: Sequence[str]) -> bytes:
    figure, panels = _grid(len(names))
    rows = _thinned(log.states.rows)
    times, settled = rows[:, 0] - rows[0, 0], slice(len(rows) // 10, None)
    for panel, name in zip(panels, names, strict=True):
        column = 1 + log.names.index(name)
        values, sigmas = rows[:, column], rows[:, column + len(log.names)]
        low, high = values - 2 * sigmas, values + 2 * sigmas
        panel.fill_between(times, low, high, color=_BLUE, alpha=0.2, linewidth=0)
        panel.plot(times, values, color=_BLUE, linewidth=0.8)
        bottom, top = low[settled].min(), high[settled].max()
        if top > bottom:  # the start's uncertainty would flatten all the rest
            panel.set_ylim(bottom - 0.15 * (top - bottom), top + 0.15 * (top - bottom))
        unit = _UNITS.get(fields.GROUP_OF.get(name, ""))
        _title(
            panel, f"{name} ({unit})" if unit else f"{name}: {values[-1]:.4g} ± {sigmas[-1]:.2g}"
        )
    return _png(figure)


def sensor(log: RunLog, name: str) -> bytes:
    channels = [channel for channel in log.channels.values() if channel.sensor == name]
    figure, panels = _grid(2 + 2 * len(channels), 4 if len(channels) == 1 else 2)
    start, arrivals = log.states.rows[0, 0], log.arrivals[name].rows
    times = np.unique(arrivals[:, 0]) - start
    gaps = np.column_stack([times[1:], np.diff(times)])
    for panel, rows in zip(panels, (gaps, arrivals - [start, 0]), strict=False):
        bins = _binned(rows) if len(rows) else []
        middles = [each[:, 0].mean() for each in bins]
        panel.plot(
            middles,
            [1000 * each[:, 1].max() for each in bins],
            color=_RED,
            linewidth=0.8,
            label="longest",
        )
        panel.plot(
            middles, [1000 * np.median(each[:, 1]) for each in bins], color=_BLUE, label="median"
        )
        panel.set_ylim(min(0, panel.get_ylim()[0]), 1.3 * max(panel.get_ylim()[1], 1))
    rate = f": {1 / np.median(gaps[:, 1]):.3g} Hz" if len(gaps) else ""
    _title(panels[0], f"interval (ms){rate}")
    _title(panels[1], "lateness (ms)")
    panels[0].legend(fontsize=7, ncol=2, loc="upper left")
    for channel, left, right in zip(channels, panels[2::2], panels[3::2], strict=True):
        _nis(left, channel, start)
        _memory(right, channel)
    return _png(figure)


def _nis(panel: Axes, channel: ChannelLog, start: float) -> None:
    bins = [each for each in _binned(channel.updates.rows) if each[:, 2].sum()]
    times = [each[:, 0].mean() - start for each in bins]
    bounds = [chi_square_bounds(1, int(each[:, 2].sum())) for each in bins]
    if bins:
        panel.fill_between(times, *np.transpose(bounds), color=_GREEN, alpha=0.25, linewidth=0)
    means = [max(each[:, 1].sum() / each[:, 2].sum(), 1e-3) for each in bins]
    panel.semilogy(times, means, ".-", color=_BLUE, markersize=2, linewidth=0.6)
    panel.set_ylim(min([0.1, *means]), max([10, *means]))
    panel.yaxis.set_minor_formatter(NullFormatter())
    _title(panel, f"NIS of {', '.join(channel.names)}")


def _memory(panel: Axes, channel: ChannelLog) -> None:
    rows = channel.updates.rows
    bound = 1.96 / math.sqrt(len(rows))
    panel.axhspan(-bound, bound, color=_GREEN, alpha=0.25, linewidth=0)
    for name, scaled in zip(channel.names, rows[:, 4:].T, strict=True):
        panel.plot(
            range(1, _LAGS + 1),
            autocorrelation(scaled, _LAGS),
            ".-",
            markersize=3,
            linewidth=0.8,
            label=_literal(f" {name}"),
        )
    panel.set(ylim=(-1, 1), xticks=range(0, _LAGS + 1, 5))
    panel.legend(fontsize=7, ncol=3, loc="lower right")
    _title(panel, "innovations' autocorrelation", "lag (readings)")


def errors(comparison: Comparison) -> bytes:
    figure, (left, right) = _grid(2, 2, 2.6)
    sizes = np.linalg.norm(comparison.errors, axis=1)
    rows = _thinned(
        np.column_stack([comparison.truth[:, 0] - comparison.truth[0, 0], sizes, comparison.nees])
    )
    left.plot(rows[:, 0], rows[:, 1], color=_BLUE, linewidth=0.8)
    left.set_ylim(0, 1.3 * sizes[comparison.is_scored > 0].max() + 1e-6)
    right.axhspan(1e-3, ELLIPSE_NEES, color=_GREEN, alpha=0.25, linewidth=0)
    right.semilogy(rows[:, 0], np.maximum(rows[:, 2], 1e-2), color=_BLUE, linewidth=0.8)
    right.set_ylim(1e-2, None)
    _title(left, "position error (m)")
    _title(right, "NEES of the horizontal position; 95 % belong in the band")
    return _png(figure)
