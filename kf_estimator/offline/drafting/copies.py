"""Whether one topic is made from another. Two real sensors each have noise of their own."""

from __future__ import annotations

import numpy as np

from kf_estimator.core.arrays import Array
from kf_estimator.messages import names
from kf_estimator.models import fields
from kf_estimator.offline.drafting.survey import FIXES, Signal, TopicSurvey

_FEWEST, _MOST = 50, 3000  # readings
_MOSTLY = 0.8
_RUN = 5  # steps that must be the same, since sensors of one make share their single values
_LAGS = range(-1, 9)  # of the source, that a filter may draw on
_LEAST_OWN_NOISE = 0.02
_KIN = {names.ODOMETRY, names.TWIST, names.TWIST_WITH_COVARIANCE}, {*FIXES}


def is_copy(first: TopicSurvey, second: TopicSurvey) -> bool:
    """Say whether either of two topics of one type is the other, republished or filtered."""
    is_same_type = any({first.type, second.type} <= kin for kin in (*_KIN, {first.type}))
    if not is_same_type or (first.type == names.POINT and first.frame == second.frame):
        return False
    shared = second.live(first.live(first.signals))
    # A turn rate may be the gyro's in two odometries that are otherwise their own.
    telling = [name for name in shared if name not in fields.ORIENTATION][:1] or shared[:1]
    telling += [name for name in ("vx", "vyaw") if name in shared][:1]
    return any(shares_values(first, second, name) for name in dict.fromkeys(telling))


def shares_values(first: TopicSurvey, second: TopicSurvey, name: str) -> bool:
    return (
        _repeats(first.signals[name], second.signals[name])
        or _is_made_from(first, second.signals[name], name)
        or _is_made_from(second, first.signals[name], name)
    )


def _repeats(first: Signal, second: Signal) -> bool:
    """The same run of values, whatever their stamps."""
    weights = np.sqrt(np.arange(2.0, 2 + _RUN))
    a, b = (
        np.unique(np.convolve(np.diff(each.values[:_MOST]), weights).round(9))
        for each in (first, second)
    )
    fewer = min(len(a), len(b))
    return fewer >= _FEWEST and len(np.intersect1d(a, b)) > _MOSTLY * fewer


def _is_made_from(source: TopicSurvey, copy: Signal, name: str) -> bool:
    """Say whether the source explains all that the copy's own past does not."""
    signal, times, values = source.signals[name], copy.times[2:_MOST], copy.values[:_MOST]
    nearest = np.searchsorted((signal.times[1:] + signal.times[:-1]) / 2, times)
    is_used = (nearest >= max(_LAGS)) & (nearest < len(signal.times) + min(_LAGS))
    is_used &= np.diff(values)[1:] != 0
    if is_used.sum() < _FEWEST:
        return False
    nearest, wanted = nearest[is_used], values[2:][is_used]
    own = [np.ones(len(wanted)), values[1:-1][is_used], values[:-2][is_used]]
    drawn = [signal.values[nearest - lag] for lag in _LAGS]
    for axis in source.live(fields.GROUPS.get(fields.GROUP_OF.get(name, ""), ())):  # if turned
        other = source.signals[axis]
        drawn.append(np.interp(signal.times[nearest], other.times, other.values))
    return _unexplained(wanted, own + drawn) < _LEAST_OWN_NOISE * _unexplained(wanted, own)


def _unexplained(wanted: Array, columns: list[Array]) -> float:
    table, kept = np.transpose(columns), np.ones(len(wanted), bool)
    for _ in range(2):  # the second time without spikes
        errors = np.abs(wanted - table @ np.linalg.lstsq(table[kept], wanted[kept], rcond=None)[0])
        kept = errors <= np.quantile(errors, 0.9)
    return float(np.median(errors))
