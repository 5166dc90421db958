"""Expected counts are by hand: 70 % of a cycle's time, over what one message costs."""

import pytest

from kf_estimator.messages.shedding import Budget, thinned

CYCLE, MESSAGES = 0.02, 20


def after(*costs):
    budget = Budget()
    for seconds in costs:
        budget.spend(seconds, MESSAGES)
    return budget


@pytest.mark.parametrize("stall", [0.08, 1.0, 40.0])
@pytest.mark.parametrize("before", [0, 1, 50])
def test_one_stalled_cycle_sheds_nothing(stall, before):
    for since in range(10):
        assert after(*[0.004] * before, stall, *[0.004] * since).allowance(CYCLE) >= 69


@pytest.mark.parametrize("before", [0, 50])
def test_lasting_overload_is_shed_from_its_second_cycle(before):
    assert after(*[0.004] * before, 0.1, 0.1).allowance(CYCLE) < MESSAGES
    assert after(*[0.004] * before, *[0.1] * 10).allowance(CYCLE) == 2


def test_overload_in_every_third_cycle_is_shed():
    assert after(*[0.004, 0.004, 0.1] * 10).allowance(CYCLE) < MESSAGES


def test_shedding_ends_with_the_overload():
    assert after(*[0.1] * 50, *[0.004] * 5).allowance(CYCLE) >= 69


def test_shedding_thins_the_busiest_sensor_and_keeps_the_newest():
    assert thinned([list(range(100)), ["fix"], []], 11) == [list(range(9, 100, 10)), ["fix"], []]
