"""The node's ticks with the estimator, in the order of the node's cycle."""

import pytest
from helpers import SECOND, at, estimator, findings, times, twist

from kf_estimator.ros.clock import Ticker


@pytest.mark.parametrize(
    ("frequency", "history", "stall"), [(2, 2, 3), (30, 0.1, 0.2), (0.2, 2, 9)]
)
def test_catching_up_after_a_stall_is_no_jump_of_the_clock(frequency, history, stall):
    ours = estimator(history=history, sensors={"wheels": {"type": "twist"}})
    ticker = Ticker(round(SECOND / frequency))
    for t in times(10, 50) + times(6, 50, 10 + stall):
        ours.add("wheels", twist(t, 1.0), at(t))
        for tick in ticker.due(at(t)):
            estimate = ours.estimate_at(tick)
    assert estimate["px"] > 11
    assert "clock jumped" not in findings(ours)
