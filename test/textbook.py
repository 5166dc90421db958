"""Plain numpy versions of the algorithms, as books print them: the tests' independent answers."""

import numpy as np


def kalman(a, c, q, r, mean, covariance, measurements, b=None, inputs=None):
    """Return means, covariances and the log-likelihood; NaN components are left out."""
    means, covariances, log_likelihood = [], [], 0.0
    for k, z in enumerate(measurements):
        mean = a @ mean + (0 if b is None else b @ inputs[k])
        covariance = a @ covariance @ a.T + q
        seen = ~np.isnan(z)
        h, innovation = c[seen], z[seen] - c[seen] @ mean
        s = h @ covariance @ h.T + r[np.ix_(seen, seen)]
        gain = covariance @ h.T @ np.linalg.inv(s)
        mean, covariance = mean + gain @ innovation, covariance - gain @ s @ gain.T
        log_likelihood -= 0.5 * innovation @ np.linalg.solve(s, innovation)
        log_likelihood -= 0.5 * np.linalg.slogdet(2 * np.pi * s)[1]
        means.append(mean)
        covariances.append(covariance)
    return np.array(means), np.array(covariances), log_likelihood


def unscented_step(f, h, q, r, mean, covariance, z, kappa=0.0):
    """One predict and update with Julier's points."""
    n = len(mean)
    weights = np.array([kappa] + [0.5] * (2 * n)) / (n + kappa)

    def transform(function, mean, covariance):
        root = np.linalg.cholesky((n + kappa) * covariance).T
        points = np.vstack([mean, mean + root, mean - root])
        images = np.array([function(point) for point in points])
        average = weights @ images
        deviations = images - average
        return (
            average,
            (deviations.T * weights) @ deviations,
            ((points - mean).T * weights) @ deviations,
        )

    mean, covariance, _ = transform(f, mean, covariance)
    covariance = covariance + q
    expected, s, cross = transform(h, mean, covariance)
    gain = cross @ np.linalg.inv(s + r)
    return mean + gain @ (z - expected), covariance - gain @ (s + r) @ gain.T


def batch_least_squares(a, c, q, r, mean, covariance, measurements):
    """Solve for the prior state and all later ones at once; return means and joint covariance."""
    n, count = len(mean), len(measurements)
    information, vector = np.zeros((n * (count + 1),) * 2), np.zeros(n * (count + 1))

    def add(blocks, target, noise):
        row = np.zeros((len(target), len(vector)))
        for index, block in blocks.items():
            row[:, n * index : n * index + n] = block
        information[:] += row.T @ np.linalg.solve(noise, row)
        vector[:] += row.T @ np.linalg.solve(noise, target)

    add({0: np.eye(n)}, mean, covariance)
    for k, z in enumerate(measurements):
        add({k: -a, k + 1: np.eye(n)}, np.zeros(n), q)
        add({k + 1: c}, z, r)
    joint = np.linalg.inv(information)
    return (joint @ vector).reshape(-1, n), joint


def simulate_linear(a, c, q, r, state, count, generator):
    states, measurements = [], []
    for _ in range(count):
        state = a @ state + generator.multivariate_normal(np.zeros(len(q)), q)
        states.append(state)
        measurements.append(c @ state + generator.multivariate_normal(np.zeros(len(r)), r))
    return np.array(states), np.array(measurements)


def rmse(errors):
    return float(np.sqrt(np.mean(np.sum(np.reshape(errors, (len(errors), -1)) ** 2, axis=1))))


def exact_two_state_kalman(a, c, q, r, mean, covariance, measurements, smooths):
    """Filter or smooth two states and one output, in the arrays' own kind of number."""
    filtered, predicted = [], []
    for z in measurements:
        mean, covariance = a @ mean, a @ covariance @ a.T + q
        predicted.append((mean, covariance))
        gain = covariance @ c.T / (c @ covariance @ c.T + r)[0, 0]
        mean, covariance = mean + gain @ (z - c @ mean), covariance - gain @ c @ covariance
        filtered.append((mean, covariance))
    for k in range(len(filtered) - 2, -1, -1) if smooths else ():
        (mean, covariance), (ahead, spread), later = filtered[k], predicted[k + 1], filtered[k + 1]
        (e, f), (g, h) = spread
        gain = covariance @ a.T @ np.array([[h, -f], [-g, e]]) / (e * h - f * g)
        mean = mean + gain @ (later[0] - ahead)
        filtered[k] = mean, covariance + gain @ (later[1] - spread) @ gain.T
    return (np.array(each, float) for each in zip(*filtered, strict=True))


def discretized(a, q, dt):
    """Return exp(A dt), its integral and that of Φ Q Φᵀ, in closed form from A's eigenvectors."""
    values, vectors = np.linalg.eig(a.astype(complex))
    inverse = np.linalg.inv(vectors)

    def integral(rates):
        return np.where(rates == 0, dt, np.expm1(rates * dt) / np.where(rates == 0, 1, rates))

    noise = inverse @ q @ inverse.conj().T * integral(values[:, None] + values.conj())
    return (
        (vectors * np.exp(values * dt) @ inverse).real,
        (vectors * integral(values) @ inverse).real,
        (vectors @ noise @ vectors.conj().T).real,
    )
