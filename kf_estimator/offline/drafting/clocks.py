"""Topics whose stamps are not on the recorder's clock, and the setting that makes each usable."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Mapping

import numpy as np

from kf_estimator.fusion.settings import SECOND
from kf_estimator.messages import decoding, names
from kf_estimator.offline.bags import Bag
from kf_estimator.offline.drafting.survey import TopicSurvey
from kf_estimator.offline.replay import transform_topics

_OFFSET, _OTHER_CLOCK = 1.5, 60.0  # seconds; a delay is less, and a clock set by hand no more
_RATE_ERROR = 1e-3  # of a crystal, at most


def _lags(topics: Mapping[str, TopicSurvey]) -> dict[str, float]:
    stamped = (t for t in topics.values() if t.readings and t.rate)
    return {topic.name: topic.lag for topic in stamped}


def is_simulated(bag: Bag, topics: Mapping[str, TopicSurvey]) -> bool:
    """Say whether all stamps are on one clock that is not the recorder's, nor a sensor's own."""
    lags = _lags(topics)
    if (
        not lags
        or min(map(abs, lags.values())) < _OTHER_CLOCK
        or np.ptp([*lags.values()]) > _OFFSET
    ):
        return False
    if any(topic.type == names.CLOCK for topic in bag.topics.values()):
        return True
    moving = [name for name, is_static in transform_topics(bag).items() if not is_static]
    for _, time, data in itertools.islice(bag.messages(moving), 1):
        try:
            return all(
                abs(time - tf[3]) > _OTHER_CLOCK * SECOND for tf in decoding.transforms(data)
            )
        except decoding.MalformedMessageError:
            break
    busiest = max((topics[name] for name in lags), key=lambda topic: len(topic.lags))
    early, late = (np.min(half) for half in np.array_split(busiest.lags, 2))
    return bool(abs(late - early) / SECOND > 0.01 + _RATE_ERROR * len(busiest.lags) / busiest.rate)


def clock_settings(bag: Bag, topics: Mapping[str, TopicSurvey]) -> dict[str, dict[str, float]]:
    """Return, by topic, the keys that put its stamps on the others' clock."""
    lags = _lags(topics)
    if is_simulated(bag, topics):
        return {}
    own = {name for name, lag in lags.items() if abs(lag) >= _OTHER_CLOCK}
    usual = min((lags[name] for name in lags.keys() - own), key=abs, default=0.0)
    return {
        name: {"own_clock": True} if name in own else {"time_offset": round(lag - usual, 3)}
        for name, lag in lags.items()
        if name in own or abs(lag - usual) > _OFFSET
    }


def clock_faults(
    bag: Bag, topics: Mapping[str, TopicSurvey]
) -> Iterator[tuple[str, str, dict[str, float]]]:
    """Yield each topic, what was measured of its stamps, and the keys that allow for it."""
    if is_simulated(bag, topics):
        yield "", "the stamps are on a simulation's clock; run the node with use_sim_time", {}
    for name, keys in clock_settings(bag, topics).items():
        if "own_clock" in keys:
            found = f"its stamps are {topics[name].lag:.0f} s behind the recorder's clock"
            yield name, f"{found}, as if they counted from its boot", keys
        else:
            yield name, f"its stamps are {keys['time_offset']:+.2f} s off the others'", keys
