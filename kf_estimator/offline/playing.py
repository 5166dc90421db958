"""Where the time must come from when a bag is played to live nodes."""

from __future__ import annotations

import itertools
from pathlib import Path
from typing import NamedTuple

from kf_estimator.messages import decoding, names
from kf_estimator.offline.bags import Bag
from kf_estimator.offline.clock import PRIMING_MESSAGES, BagClock, stamp_in


class TimeSource(NamedTuple):
    is_player: bool
    """Whether the player is to publish the times of recording."""
    topic: str = ""
    """If the bag has no clock either: the topic whose stamps tell the time."""
    type: str = ""


def time_source(path: Path) -> TimeSource:
    with Bag(path) as bag:
        topics = {name: topic for name, topic in bag.topics.items() if topic.count}
        if "/clock" in topics:
            return TimeSource(is_player=False)
        stamped = [
            name
            for name, topic in topics.items()
            if topic.type in decoding.DECODERS and topic.type != names.UNSTAMPED_TWIST
        ]
        clock, first = BagClock(), itertools.islice(bag.messages(stamped), PRIMING_MESSAGES)
        clock.prime([(time, stamp_in(data)) for _, time, data in first])
    if not clock.follows_headers:
        return TimeSource(is_player=True)
    busiest = max(stamped, key=lambda name: topics[name].count)
    return TimeSource(False, busiest, topics[busiest].type)
