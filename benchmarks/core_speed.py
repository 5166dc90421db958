"""The core beside its Python peers. Each row first checks that the results agree."""

import math
from functools import partial

import numpy as np
from measuring import against_the_fastest
from numpy.testing import assert_allclose

from kf_estimator import core

STATES, OUTPUTS, DT = 15, 6, 0.02
Q, R = 1e-3 * np.eye(STATES), 0.1 * np.eye(OUTPUTS)
MEAN, COVARIANCE = np.linspace(0.1, 1, STATES), np.eye(STATES)
READINGS = np.random.default_rng(0).normal(0.3, 0.3, (2000, OUTPUTS))


# Five swinging masses, each with an angle, a rate and a torque; written as a user would.
def move(x):
    out = x.copy()
    for i in range(5):
        out[i] += DT * x[i + 5]
        out[i + 5] += DT * (x[i + 10] - math.sin(x[i]))
    return out


def move_jacobian(x):
    jacobian = np.eye(15)
    for i in range(5):
        jacobian[i, i + 5] = jacobian[i + 5, i + 10] = DT
        jacobian[i + 5, i] = -DT * math.cos(x[i])
    return jacobian


def sense(x):
    return np.array([x[0], x[1], x[2], x[3], x[4], x[5] * x[6]])


def sense_jacobian(x):
    jacobian = np.eye(6, 15)
    jacobian[5, 5], jacobian[5, 6] = x[6], x[5]
    return jacobian


PROCESS = core.ProcessModel(move, Q, jacobian=move_jacobian)
SENSOR = core.MeasurementModel(sense, R, jacobian=sense_jacobian)


def steps():
    import filterpy.kalman

    class PeerEkf(filterpy.kalman.ExtendedKalmanFilter):
        def predict_x(self, u=0):
            self.F, self.x = move_jacobian(self.x), move(self.x)

    readings = list(READINGS[:300])

    def ours(kind):
        each = kind(PROCESS, MEAN, COVARIANCE)
        for z in readings:
            each.predict(DT)
            each.update(SENSOR, z)
        return each.mean

    def peer(each, *arguments):
        each.x, each.P, each.Q, each.R = MEAN.copy(), COVARIANCE.copy(), Q, R
        for z in readings:
            each.predict()
            each.update(z, *arguments)
        return each.x

    points = filterpy.kalman.MerweScaledSigmaPoints(STATES, 1.0, 2.0, 0.0)
    peer_ukf = filterpy.kalman.UnscentedKalmanFilter(
        STATES, OUTPUTS, DT, sense, lambda x, dt: move(x), points
    )
    # filterpy's UKF does not draw its points again after adding Q, so it agrees only nearly.
    for name, kind, theirs, tolerance in (
        (
            "EKF",
            core.ExtendedKalmanFilter,
            lambda: peer(PeerEkf(STATES, OUTPUTS), sense_jacobian, sense),
            1e-9,
        ),
        ("UKF", core.UnscentedKalmanFilter, lambda: peer(peer_ukf), 0.02),
    ):
        contenders = {"ours": lambda kind=kind: ours(kind), "filterpy": theirs}
        assert_allclose(ours(kind), theirs(), atol=tolerance)
        yield against_the_fastest(
            f"{name} predict and update from Python", contenders, len(readings), "µs"
        )


def compared(work, contenders, count, tolerance=1e-6):
    expected = contenders["ours"]()
    for name, function in contenders.items():
        assert_allclose(function(), expected, atol=tolerance, err_msg=f"{work}: {name}")
    return against_the_fastest(work, contenders, count, "µs")


def linear_sequences():
    import jax
    import kalman_py
    from dynamax.linear_gaussian_ssm import LinearGaussianSSM, lgssm_filter, lgssm_smoother
    from statsmodels.tsa.statespace.kalman_smoother import KalmanSmoother

    jax.config.update("jax_enable_x64", True)
    a, c = np.kron([[1, 0.1], [0, 1]], np.eye(2)), np.eye(2, 4)
    q, r = np.kron([[1e-3 / 3, 5e-3], [5e-3, 0.1]], np.eye(2)), 0.25 * np.eye(2)
    zs = np.random.default_rng(0).normal(size=(10_000, 2)).cumsum(axis=0) * 0.1
    process, sensor = core.LinearProcess(a, q), core.LinearMeasurement(c, r)
    first = a @ a.T + q  # for the peers whose prior is on the first state

    def ours():
        return core.KalmanFilter(process, np.zeros(4), 1.0)

    model = LinearGaussianSSM(4, 2, has_dynamics_bias=False, has_emissions_bias=False)
    given = {
        "initial_mean": np.zeros(4),
        "initial_covariance": first,
        "dynamics_weights": a,
        "dynamics_covariance": q,
        "emission_weights": c,
        "emission_covariance": r,
    }
    parameters, properties = model.initialize(
        **{key: jax.numpy.array(value) for key, value in given.items()}
    )
    on_device, dynamax_filter, dynamax_smoother = (
        jax.numpy.array(zs),
        jax.jit(lgssm_filter),
        jax.jit(lgssm_smoother),
    )
    peer = kalman_py.KalmanFilter(a, c, q, r, np.zeros(4), np.eye(4))
    # Its tolerance of zero keeps it from switching to a steady gain, which is other work.
    statistical = KalmanSmoother(
        2, 4, transition=a, design=c, obs_cov=r, state_cov=q, selection=np.eye(4), tolerance=0
    )
    statistical.bind(zs)
    statistical.initialize_known(np.zeros(4), first)

    yield compared(
        "linear filter, 4 states",
        {
            "ours": lambda: ours().run(sensor, zs).means,
            "dynamax": lambda: np.asarray(dynamax_filter(parameters, on_device).filtered_means),
            "kalman-py": lambda: np.asarray(peer.filter(on_device, backend="jax").means),
            "statsmodels": lambda: statistical.filter().filtered_state.T,
        },
        len(zs),
    )
    yield compared(
        "linear filter and smoother",
        {
            "ours": lambda: ours().smooth(sensor, zs).means,
            "dynamax": lambda: np.asarray(dynamax_smoother(parameters, on_device).smoothed_means),
            "kalman-py": lambda: np.asarray(
                peer.smooth(peer.filter(on_device, backend="jax")).means
            ),
            "statsmodels": lambda: statistical.smooth().smoothed_state.T,
        },
        len(zs),
        1e-4,
    )

    @jax.jit
    def dynamax_iteration(parameters):
        statistics, log_likelihood = jax.vmap(lambda each: model.e_step(parameters, each))(
            on_device[None]
        )
        return model.m_step(parameters, properties, statistics, None)[0], log_likelihood[0]

    # dynamax learns A and C too, so it is the likelihood before the step that can be compared.
    yield compared(
        "EM iteration",
        {
            "ours": lambda: core.expectation_maximization(
                ours(), sensor, zs, iterations=1
            ).log_likelihoods[0],
            "dynamax": lambda: float(jax.block_until_ready(dynamax_iteration(parameters))[1]),
        },
        len(zs),
        1e-2,
    )


def nonlinear_sequences():
    import jax
    import jax.numpy as jnp
    import kalman_py
    from dynamax import nonlinear_gaussian_ssm as nonlinear

    jax.config.update("jax_enable_x64", True)

    def f(x, dt=DT):
        return jnp.concatenate(
            [x[:5] + DT * x[5:10], x[5:10] + DT * (x[10:] - jnp.sin(x[:5])), x[10:]]
        )

    def h(x):
        return jnp.append(x[:5], x[5] * x[6])

    zs = jnp.array(READINGS)
    for name, kind, peer_kind, options, dynamax_filter in (
        (
            "EKF",
            core.ExtendedKalmanFilter,
            kalman_py.ExtendedKalmanFilter,
            {},
            nonlinear.extended_kalman_filter,
        ),
        (
            "UKF",
            core.UnscentedKalmanFilter,
            kalman_py.UnscentedKalmanFilter,
            {},
            lambda p, z: nonlinear.unscented_kalman_filter(
                p, z, nonlinear.UKFHyperParams(1.0, 2.0, 0.0)
            ),
        ),
        (
            "square-root UKF",
            core.SquareRootUnscentedKalmanFilter,
            kalman_py.UnscentedKalmanFilter,
            {"square_root": True},
            None,
        ),
    ):
        start, peer = (
            kind(PROCESS, MEAN, COVARIANCE),
            peer_kind(f, h, Q, R, MEAN, COVARIANCE, **options),
        )
        contenders = {
            "ours": lambda start=start: start.copy().run(SENSOR, READINGS, dt=DT).means,
            "kalman-py": lambda peer=peer: np.asarray(peer.filter(zs, dt=DT, backend="jax").means),
        }
        if dynamax_filter:
            first = start.copy()
            first.predict(DT)
            parameters = nonlinear.ParamsNLGSSM(
                jnp.array(first.mean), jnp.array(first.covariance), f, Q, h, R
            )
            jitted = jax.jit(lambda z, run=dynamax_filter, p=parameters: run(p, z).filtered_means)
            contenders["dynamax"] = lambda jitted=jitted: np.asarray(jitted(zs))
        yield compared(f"{name} sequence, 15 states", contenders, len(READINGS), 1e-4)


BEACONS = np.array([[-10.0, 0.0], [10.0, 5.0], [0.0, 15.0], [5.0, -10.0]])
SIGMAS, RANGE_SIGMA = np.array([0.02, 0.02, 0.01]), 0.3


def drive(x):
    return x[0] + 0.1 * math.cos(x[2]), x[1] + 0.1 * math.sin(x[2]), x[2] + 0.02


def ranges(x):
    def to(k):
        return math.sqrt((x[0] - BEACONS[k, 0]) ** 2 + (x[1] - BEACONS[k, 1]) ** 2)

    return to(0), to(1), to(2), to(3)


UNICYCLE, RANGES = (
    core.ProcessModel(drive, SIGMAS**2),
    core.MeasurementModel(ranges, [RANGE_SIGMA**2] * 4),
)


def unicycle_readings(count):
    generator, state, readings = np.random.default_rng(0), np.zeros(3), []
    for _ in range(count):
        state = generator.normal(drive(state), SIGMAS)
        readings.append(generator.normal(ranges(state), RANGE_SIGMA))
    return np.array(readings)


def numpy_particles(count, readings):
    generator = np.random.default_rng(1)
    points, log_weights = generator.normal(0, 0.1, (count, 3)), np.zeros(count)
    for z in readings:
        points += np.column_stack(
            [0.1 * np.cos(points[:, 2]), 0.1 * np.sin(points[:, 2]), np.full(count, 0.02)]
        )
        points += generator.standard_normal((count, 3)) * SIGMAS
        distances = np.sqrt(
            (points[:, :1] - BEACONS[:, 0]) ** 2 + (points[:, 1:2] - BEACONS[:, 1]) ** 2
        )
        log_weights -= 0.5 * np.sum(((z - distances) / RANGE_SIGMA) ** 2, axis=1)
        weights = np.exp(log_weights - log_weights.max())
        weights /= weights.sum()
        mean = weights @ points
        deviations = points - mean
        covariance = (deviations.T * weights) @ deviations
        if 1 / np.sum(weights**2) < count / 2:
            chosen = np.searchsorted(
                np.cumsum(weights), (np.arange(count) + generator.random()) / count
            )
            points, log_weights = points[np.minimum(chosen, count - 1)], np.zeros(count)
    return np.append(mean, covariance)


def our_particles(count, readings):
    result = core.ParticleFilter(UNICYCLE, np.zeros(3), 0.01, particles=count).run(RANGES, readings)
    return np.append(result.means[-1], result.covariances[-1])


def particles():
    for count, length in ((10_000, 100), (100_000, 20)):
        readings = unicycle_readings(length)
        contenders = {
            "ours": partial(our_particles, count, readings),
            "numpy": partial(numpy_particles, count, readings),
        }
        assert_allclose(contenders["ours"](), contenders["numpy"](), atol=0.02)
        yield against_the_fastest(f"particle filter, {count:,}", contenders, count * length, "ns")
