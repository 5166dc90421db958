"""A user's own model in the Estimator, against the core's own filters and closed forms."""

import numpy as np
import pytest
from helpers import Peer, at, feed, twist
from numpy.testing import assert_allclose
from scipy import stats

from kf_estimator import ConfigError, Estimator, Model, ValuesReading, core, make_settings
from kf_estimator.messages.pipeline import Pipeline

outputs = Peer("kf_estimator.offline.outputs")

GAUGE = {"type": "generic", "fields": ["data"], "measurement": "gauge"}
OTHER = {"type": "generic", "fields": ["data"], "inputs": ["unused"]}
WALK = core.LinearProcess(0, 1.0, states=["level"], continuous=True)
READINGS = np.random.default_rng(0).normal(size=30).cumsum()


def own(process, sensor=None, prior=(0.0, 1.0), gauge=None, other=False, **keys):
    sensor = sensor or core.LinearMeasurement(1, 1.0, outputs=["level"])
    sensors = {"gauge": GAUGE | (gauge or {}), **({"other": OTHER} if other else {})}
    model = Model(process, *prior, {"gauge": sensor}, ["unused"])
    return Estimator(make_settings({"sensors": sensors, **keys}), model=model)


def after(target, readings, seconds=None):
    for k, z in enumerate(readings):
        target.add("gauge", ValuesReading(at(k / 10), (z,)))
    return target.estimate_at(at((len(readings) - 1) / 10 if seconds is None else seconds))


def in_core(estimator, sensor, readings=READINGS):
    return estimator.run(sensor, readings, dt=0.1, predict_first=False)


@pytest.mark.parametrize(
    "process",
    [
        core.LinearProcess(0.9, 0.0),
        core.LinearProcess(1, 0.1),
        core.ProcessModel(lambda x, u: x + u, 0.0, compiled=False),
        core.ProcessModel(lambda x, dt, w: x + dt * w, 1.0, compiled=False),
    ],
)
def test_a_process_that_counts_steps_is_refused_beside_another_sensor(process):
    with pytest.raises(ConfigError, match="model_period"):
        own(process, other=True)
    with pytest.warns(UserWarning, match="model_period"):
        own(process)


def test_a_process_of_dt_serves_as_it_is():
    def move(x, dt):
        return x[0] + dt * x[1], x[1] - dt * np.sin(x[0])

    process = core.ProcessModel(move, lambda dt: [0, dt], states=["a", "b"], compiled=False)
    target = own(process, core.LinearMeasurement([1, 0], 1.0), ([1, 1], 1.0), other=True)
    assert after(target, [1.0]).sigma("a") == pytest.approx(0.5**0.5)


@pytest.mark.parametrize("rate", [1, 7, 100])
def test_with_a_period_a_second_means_the_same_at_any_rate(rate):
    decay = core.LinearProcess(0.9, 0.0, states=["level"])
    target = own(decay, prior=(1.0, 0.0), other=True, model_period=0.1)
    for k in range(1, rate):
        target.add("other", ValuesReading(at(k / rate), (0.0,)))
    assert after(target, [1.0], 1)["level"] == pytest.approx(0.9**10)


def test_a_key_for_part_of_a_noise_function_keeps_the_rest():
    process = core.LinearProcess(
        np.zeros((2, 2)), lambda: [1.0, 9.0], states=["a", "b"], continuous=True, compiled=False
    )
    sensor = core.LinearMeasurement([1, 0], lambda: 4.0, compiled=False)
    start = process, sensor, ([0, 0], [1e12, 0])
    found = after(own(*start, gauge={"noise_scale": 3}, process_noise={"a": 2}), [0.0], 1)
    assert_allclose(found.covariance.diagonal(), [36 + 4, 9])
    assert after(own(*start, gauge={"noise_floor": 5}), [0.0]).sigma("a") == pytest.approx(5)


def test_a_key_replaces_an_added_states_walk_and_correlates_the_models_own_sigmas():
    system = core.Augmentation(WALK, 0.0, 4.0)
    system.add_state("bias", sigma=3.0, walk=5.0)
    keys = {"process_noise": {"bias": 2.0}, "initial_correlation": {"level": {"bias": 0.5}}}
    vague = core.LinearMeasurement(1, 1e15)
    found = after(own(system.process, vague, (system.mean, system.covariance), **keys), [0.0], 1)
    assert_allclose(found.covariance, [[4 + 1, 3], [3, 9 + 4]])


def test_a_distribution_is_not_quietly_made_gaussian_and_a_gate_keeps_the_tail():
    uniform = core.LinearMeasurement(1, stats.uniform(-1, 2))
    with pytest.raises(ConfigError, match="distribution"):
        own(WALK, uniform, gauge={"noise_scale": 2}, filter="pf")
    target = own(WALK, core.LinearMeasurement(1, 3.0, tail=5), gauge={"gate": 0.99999})
    assert after(target, [10.0])["level"] == pytest.approx(10 / (1 + 3 / 0.2))  # Student's weight


def test_a_change_to_the_model_reaches_a_running_estimator():
    process = WALK.with_noise(1.0)
    target = own(process, prior=(0.0, 0.0))
    assert after(target, [0.0], 0.5).sigma("level") == pytest.approx(0.5**0.5)
    process.noise = 8.0
    assert target.estimate_at(at(0.5)).sigma("level") == pytest.approx(2)


def chain(n=1, rate=0.5):
    return (
        Model(WALK, n, rate, {"gauge": core.LinearMeasurement(1, 1.0)}) if type(n) is int else None
    )


def test_a_whole_number_reaches_the_model_as_one():
    keys = {"model": f"{__name__}:chain", "model_parameters": {"n": 3, "rate": 2.0}}
    settings = make_settings({**keys, "sensors": {"gauge": GAUGE}})
    assert Estimator(settings).model.mean[0] == 3
    assert type(settings.model_parameters["rate"]) is float


def test_the_keys_for_added_states_are_the_cores_augmentation():
    sensor = core.MeasurementModel(
        lambda x, p: p[0] * x, 0.5, outputs=["level"], parameters={"gain": 1.0}, compiled=False
    )
    process = core.LinearProcess(0.9, 2.0, states=["level"])
    keys = {"estimate_parameters": {"gain": {"value": 1.2, "sigma": 0.1}}, "model_period": 0.1}
    keys |= {"coloured_noise": {"level": {"sigma": 0.3, "time": 2.0}}, "sigma_points": "simplex"}
    gauge = {"correlation": {"level": {"level": 0.4}}}
    found = after(own(process, sensor, gauge=gauge, filter="ukf", **keys), READINGS)

    system = core.Augmentation(process, 0.0, 1.0)
    system.estimate_parameter("gain", 0.1, of=sensor.with_parameters(gain=1.2))
    system.colour_process_noise(0.09, correlation_time=2.0)
    sensor = system.correlate_noise(sensor, 0.4)
    start = system.process, system.mean, system.covariance
    expected = in_core(core.UnscentedKalmanFilter(*start, points=core.SimplexPoints()), sensor)
    assert_allclose(found.mean, expected.means[-1], atol=1e-8)


def test_the_keys_for_particles_are_the_cores():
    keys = {"resampling": "residual", "roughening": 0.3, "particles": 200}
    found = after(own(WALK, filter="pf", resample_below=0.9, **keys), READINGS)
    alike = core.ParticleFilter(WALK, 0, 1, threshold=0.9, **keys)
    assert_allclose(found.mean, in_core(alike, core.LinearMeasurement(1, 1.0)).means[-1])


@pytest.mark.parametrize(
    "keys", [{"filter": "imm"}, {"model_period": 0.1}, {"filter": "pf", "smoothing_lag": 1.0}]
)
def test_what_a_robot_cannot_use_is_refused(keys):
    with pytest.raises(ConfigError, match=f"^{list(keys)[-1]}:"):
        Estimator(make_settings({"sensors": {"wheels": {"type": "twist"}}, **keys}))


def switching():
    sensor = core.LinearMeasurement(1, 1.0, outputs=["level"])
    return Model(
        {"calm": WALK.with_noise(0.01), "wild": WALK.with_noise(50)}, 0, 1, {"gauge": sensor}
    )


def decoded(pipeline, output, topic):
    kind, encode = pipeline.topics()[topic]
    data = encode(output)
    return data and outputs.standard_types().deserialize_cdr(data, kind)


def test_the_imm_is_the_cores_and_publishes_its_modes():
    keys = {"filter": "imm", "model": f"{__name__}:switching", "dwell": {"calm": 4, "wild": 2}}
    pipeline = Pipeline(make_settings({**keys, "sensors": {"gauge": GAUGE | {"topic": "z"}}}))
    pipeline.estimator.prepare()
    pipeline.reconfigure(pipeline.settings)
    found, model = after(pipeline.estimator, READINGS), switching()
    modes = [core.KalmanFilter(each, 0, 1) for each in model.modes.values()]
    imm = core.InteractingMultipleModel(modes, dwell=[4, 2])
    expected = in_core(imm, model.measurements["gauge"])
    assert_allclose(found.mean, expected.means[-1])
    message = decoded(pipeline, pipeline.step(found.stamp), "~/modes")
    assert message.name == ["calm", "wild"]
    assert_allclose(message.position, expected.mode_probabilities[-1])


@pytest.mark.parametrize("kind", ["kf", "srukf"])
@pytest.mark.parametrize("late", [0, 3])
def test_the_lagged_output_is_the_cores_smoother_of_what_has_arrived(kind, late):
    """Every other reading arrives some outputs late."""
    target, sensor = own(WALK, filter=kind, smoothing_lag=0.5), core.LinearMeasurement(1, 1.0)
    arrived = np.full(len(READINGS), np.nan)
    for k in range(len(READINGS)):
        for j in (j for j in range(k + 1) if j + late * (j % 2) == k):
            arrived[j] = READINGS[j]
            target.add("gauge", ValuesReading(at(j / 10), (READINGS[j],)))
        target.estimate_at(at(k / 10))
        assert (target.smoothed is None) == (k < 5)
        if k >= 5:
            start = core.KalmanFilter(WALK, 0, 1)
            expected = start.smooth(sensor, arrived[: k + 1], dt=0.1, predict_first=False)
            assert target.smoothed.stamp == at((k - 5) / 10)
            assert_allclose(target.smoothed.mean, expected.means[k - 5])
            assert_allclose(target.smoothed.covariance, expected.covariances[k - 5])


def test_a_robots_lagged_odometry_is_published_and_beats_the_filtered():
    wheels = {"type": "twist", "topic": "wheels", "fields": ["vx", "vyaw"]}
    pipeline = Pipeline(make_settings({"sensors": {"wheels": wheels}, "smoothing_lag": 1.0}))
    pipeline.estimator.prepare()
    generator, errors = np.random.default_rng(0), {"odometry/filtered": [], "odometry/smoothed": []}
    for k in range(300):
        speed = 1 + 0.5 * np.sin(k / 20) + generator.normal(0, 0.2)
        feed(pipeline.estimator, "wheels", [twist(k / 20, speed, variance=0.04)])
        output = pipeline.step(at(k / 20))
        for topic, found in errors.items():
            if message := decoded(pipeline, output, topic):
                stamp = message.header.stamp.sec * 10**9 + message.header.stamp.nanosec
                assert at(k / 20) - stamp == (10**9 if "smoothed" in topic else 0)
                found.append(message.twist.twist.linear.x - 1 - 0.5 * np.sin((stamp - at(0)) / 1e9))
    assert len(errors["odometry/smoothed"]) == 280
    assert np.std(errors["odometry/smoothed"]) < 0.8 * np.std(errors["odometry/filtered"])
