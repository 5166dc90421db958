"""A lone IMU, and the magnetometer. The simulated course is the truth."""

import numpy as np
import pytest
from helpers import estimator, findings
from numpy.testing import assert_allclose
from scipy.spatial.transform import Rotation
from simulating import between, run, winding

from kf_estimator import ConfigError
from kf_estimator.models import sensing
from kf_estimator.offline.simulation import courses
from kf_estimator.offline.simulation.instruments import Instruments

IMU, MAG = {"imu": {"type": "imu"}}, {"mag": {"type": "magnetometer"}}
GROUND = {
    "wheels": {"type": "odometry", "fields": ["vx", "vyaw"]},
    "imu": {"type": "imu", "estimate": ["bias"]},
    **MAG,
}
BIAS = (0.01, -0.02, 0.015)


def tilts(result):
    return np.degrees(np.linalg.norm(result.errors[:, 3:5], axis=1))


def shifted(microteslas):
    return lambda each: each._replace(field=tuple(each.field + np.multiply(microteslas, 1e-6)))


@pytest.mark.parametrize("model", ["attitude", "inertial"])
@pytest.mark.parametrize("turn", [0.0, 0.25])
def test_the_tilt_holds_through_sustained_acceleration_and_a_fast_bend(model, turn):
    times = courses.seconds(40)
    speed, rest = np.clip(2 * (times - 8), 0, 20), 0 * times
    course = courses.driven([speed, rest, rest], turn * (times > 20), 0.0)
    readings = Instruments(course, np.random.default_rng(0)).imu(gyro_bias=BIAS)
    result = run(course, {"imu": readings}, model=model, sensors=IMU)
    # The force leans by 11.5° while it speeds up, and by 27° in the bend.
    assert tilts(result).max() < 1.5
    end = result.estimates[-1]
    assert_allclose(
        [end[f"imu.{axis}_bias"] for axis in ("vroll", "vpitch", "vyaw")], BIAS, atol=1e-3
    )
    assert not end.is_located
    assert end.sigma("px") >= 1000
    assert ("unobserved state" in findings(result.estimator)) == (model == "inertial")


def test_a_tilt_that_a_saturated_gyro_has_lost_is_found_again():
    make = winding(20, speed=0.0)
    readings = between(make.imu(), 8, 9, lambda r: r._replace(angular_velocity=(0.8, 0.0, 0.0)))
    assert (
        tilts(run(make.course, {"imu": readings}, model="attitude", sensors=IMU))[-3:].max() < 1.5
    )


@pytest.mark.parametrize("model", ["planar", "rigid_body", "inertial", "attitude"])
@pytest.mark.parametrize("heading", [-2.0, 3.0])
def test_a_magnetometer_gives_every_model_its_heading_at_once(model, heading):
    make = winding(12, heading=heading)
    sensors = IMU | MAG if model == "attitude" else GROUND
    made = {"wheels": make.wheels(), "imu": make.imu(), "mag": make.fields(declination=0.2)}
    sensors = sensors | {"mag": {**MAG["mag"], "declination": 0.2}}
    result = run(make.course, {name: made[name] for name in sensors}, model=model, sensors=sensors)
    assert np.abs(result.errors[:, 5]).max() < 0.04
    assert not result.found()


@pytest.mark.parametrize("name", ["ekf", "srukf", "pf"])
def test_hard_iron_is_found_once_the_robot_has_turned(name):
    make = winding(50, heading=1.0)
    readings = {
        "wheels": make.wheels(),
        "imu": make.imu(50),
        "mag": make.fields(20, hard_iron=(2e-5, -1e-5, 0)),
    }
    result = run(make.course, readings, filter=name, particles=10, sensors=GROUND)
    end = result.estimates[-1]
    assert (end["mag.mx_bias"], end["mag.my_bias"]) == pytest.approx((2e-5, -1e-5), abs=5e-7)
    assert abs(result.errors[-1, 5]) < 0.04


def test_the_declination_is_learnt_against_gnss():
    make = winding(60, heading=1.0)
    readings = {
        "wheels": make.wheels(),
        "imu": make.imu(50),
        "mag": make.fields(20, declination=-0.25),
    }
    readings["gps"] = make.fixes(noise=0.1)
    end = run(make.course, readings, sensors=GROUND | {"gps": {"type": "gnss"}}).estimates[-1]
    assert end["mag.declination"] == pytest.approx(-0.25, abs=3 * end.sigma("mag.declination"))
    assert end.sigma("mag.declination") < 0.03


@pytest.mark.parametrize("disturbance", [(15, 0, 0), (0, 0, 25), (-30, 30, -30)])
def test_a_disturbed_field_is_named_and_bends_neither_heading_nor_tilt(disturbance):
    make = winding(40, speed=0.2, stops=[(10, 35)])
    sound = {"imu": make.imu(gyro_bias=BIAS), "mag": make.fields()}
    bent = sound | {"mag": between(sound["mag"], 12, 32, shifted(disturbance))}
    results = [
        run(make.course, each, model="attitude", sensors=IMU | MAG) for each in (sound, bent)
    ]
    assert {name: [*told] for name, told in results[1].found().items()} == {
        "mag": ["disturbed field"]
    }
    assert np.abs(results[1].errors[:, 5]).max() < 0.03
    assert_allclose(tilts(results[1]), tilts(results[0]), atol=0.05)


def test_a_field_in_other_units_is_refused_with_the_remedy():
    make = winding(3)
    microteslas = [
        each._replace(field=tuple(np.multiply(each.field, 1e6))) for each in make.fields()
    ]
    readings = {"imu": make.imu(), "mag": microteslas}
    result = run(make.course, readings, model="attitude", sensors=IMU | MAG)
    assert "must be in tesla" in result.found()["mag"]["impossible value"]
    scaled = {"mag": {**MAG["mag"], "soft_iron": (1e-6 * np.eye(3)).ravel().tolist()}}
    assert not run(make.course, readings, model="attitude", sensors=IMU | scaled).found()


def test_the_attitude_model_refuses_what_it_cannot_use():
    with pytest.raises(ConfigError, match="use model: inertial"):
        estimator(model="attitude", sensors=IMU | {"gps": {"type": "gnss"}})


@pytest.mark.parametrize("model", ["planar", "rigid_body", "attitude"])
def test_the_fields_jacobian_is_the_numerical_one_and_has_no_tilt(model):
    system = estimator(model=model, sensors=IMU | MAG).system
    space, generator = system.space, np.random.default_rng(0)
    state = space.plus(system.mean, generator.normal(size=space.dimension))
    up = Rotation.from_quat(system.robot.pose(state)[1]).inv().apply([0, 0, 1])
    analytic = next(each.model for each in system.channels if each.kind is sensing.FIELD)
    numerical = analytic.without_jacobian().reading_only(range(space.dimension))
    given = system.process.domain, state, np.array([*np.zeros(13), *up, 0.3, -0.2, 0.5])
    assert_allclose(*(each.linearize(*given)[1] for each in (analytic, numerical)), atol=1e-6)
