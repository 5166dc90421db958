"""Monte Carlo runs of the simulator, judged by chi-square bounds and by the injected values."""

import math

import numpy as np
import pytest
from helpers import at, follow, position_errors, rms, simulated_estimator

from kf_estimator import core
from kf_estimator.core.rotations import wrap
from kf_estimator.offline.simulator import Scenario, Simulation

SCENARIO = Scenario(duration=30, imu_rate=50, wheel_rate=25)


def run(name, seed, scenario=SCENARIO, **changes):
    simulation = Simulation(scenario, seed)
    return simulation, follow(
        simulated_estimator({"filter": name, **changes}), simulation.readings(), 2
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", ["ekf", "ukf"])
def test_nees_is_inside_the_chi_square_bounds(name):
    runs, values = 40, []
    for seed in range(runs):
        simulation, estimates = run(name, seed)
        for estimate in estimates[20::10]:
            k = simulation.index(estimate.stamp)
            truth = [
                simulation.x[k],
                simulation.y[k],
                simulation.yaw[k],
                simulation.speed[k],
                simulation.turn[k],
            ]
            used = [0, 1, 2, 3, 5]
            error = estimate.values[used] - truth
            error[2] = wrap(error[2])
            values.append(core.nees(error, np.zeros(5), estimate.covariance[np.ix_(used, used)]))
    low, high = core.chi_square_bounds(5, runs, 0.99)
    averages = np.reshape(values, (runs, -1)).mean(axis=0)
    assert ((low < averages) & (averages < high)).all(), (low, averages, high)


@pytest.mark.slow
def test_the_particle_filters_error_is_within_one_and_a_half_times_the_ekfs():
    def error(name):
        runs = [run(name, seed) for seed in range(4)]
        return rms([position_errors(estimates[10:], simulation) for simulation, estimates in runs])

    assert error("pf") < 1.5 * error("ekf") < 0.5


@pytest.mark.parametrize("name", ["ekf", "ukf", "srukf"])
@pytest.mark.parametrize("process_noise", [0.1, 1.0], ids=["true noise", "wrong noise"])
def test_bias_and_scale_are_recovered_within_three_of_their_sigmas(name, process_noise):
    scenario = Scenario(duration=90, wheel_scale=0.93, gyro_bias=-0.04)
    end = run(name, 1, scenario, **{"process_noise.vx": process_noise})[1][-1]
    for state, truth, most in (
        ("wheels.vx_scale", 0.93, 0.005),
        ("wheels.vyaw_scale", 1, 0.01),
        ("gyro.vyaw_bias", -0.04, 0.001),
    ):
        assert abs(end[state] - truth) < 3 * end.sigma(state) < 3 * most, state


def test_a_scale_that_nothing_can_reveal_stays_at_its_prior():
    ours = simulated_estimator({"process_noise.vx": 1.0, "sensors.gps.enabled": False})
    end = follow(ours, Simulation(SCENARIO).readings())[-1]
    assert (end["wheels.vx_scale"], end.sigma("wheels.vx_scale")) == pytest.approx(
        (1.0, 0.1), abs=1e-3
    )


@pytest.mark.slow
@pytest.mark.parametrize("model", ["planar", "rigid_body", "inertial"])
def test_a_robot_parked_for_twenty_minutes_with_a_biased_gyro_turns_under_half_a_degree(model):
    scenario = Scenario(
        duration=1200, imu_rate=25, wheel_rate=10, gps_rate=0, gyro_bias=0.02, parked=(-9, 2000)
    )
    changes = {
        "model": model,
        "process_noise": None,
        "sensors.gps": None,
        "sensors.gyro.fields": None,
    }
    ours = simulated_estimator(changes)
    follow(ours, Simulation(scenario).readings(), 1)
    end = ours.estimate_at(at(1200))
    assert abs(math.degrees(end.yaw)) < 0.5
    assert math.hypot(*end.position) < 0.02
    assert end["gyro.vyaw_bias"] == pytest.approx(0.02, abs=3e-4)
