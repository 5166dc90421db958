"""Robots drawn from a seed: their readings, and the settings that are true of them."""

import numpy as np
from fleet_courses import driven, flown, gauss_markov, jolted
from scipy.spatial.transform import Rotation

from kf_estimator.fusion import readings
from kf_estimator.fusion.frames import Transform
from kf_estimator.fusion.geodesy import Datum

START, DATUM = 1_700_000_000, Datum(52.0, 5.0, 0.0)
SCALE_SIGMA, GYRO_BIAS_SIGMA, FORCE_BIAS_SIGMA = 0.02, 0.01, 0.1


def _stamp(seconds):
    return START * 10**9 + round(seconds * 1e9)


def _diagonal(sigmas):
    return tuple(np.diag(np.square(sigmas, dtype=float)).ravel().tolist())


class Robot:
    def __init__(self, seed):
        self.draw = np.random.default_rng(seed)
        self.messages, self.mounts, self.landmarks = [], {}, {}
        self.parameters = {"odom_frame": "map", "sensors": {}}
        self.kind = list(KINDS)[seed % len(KINDS)]
        self.axes = 2
        KINDS[self.kind](self)
        self.messages.sort(key=lambda message: message[:2])

    def between(self, low, high):
        return float(np.exp(self.draw.uniform(np.log(low), np.log(high))))

    def truth(self):
        times = np.arange(1, self.duration, 0.2)
        return np.column_stack([START + times, self.course.at(self.course.position, times)])

    def _times(self, *rates, has_outage=False):
        period = 1 / self.draw.choice(rates)
        times = np.arange(period * self.draw.uniform(1, 2), self.duration, period)
        if has_outage and self.draw.random() < 0.5:
            start = self.draw.uniform(0.3, 0.8) * self.duration
            length = self.draw.uniform(0.03, 0.15) * self.duration
            times = times[(times < start) | (times > start + length)]
        return times

    def _stated(self, sigmas):
        """Right, too small, too large or absent."""
        return np.multiply(sigmas, self.draw.choice([1.0, 0.2, 5.0, 0.0], p=[0.4, 0.15, 0.15, 0.3]))

    def _delay(self):
        delays = [0.0, self.draw.uniform(0.03, 0.3), self.draw.uniform(0.5, 1.2)]
        return float(self.draw.choice(delays, p=[0.5, 0.4, 0.1]))

    def _noisy(self, values, sigmas, outliers=0.0):
        errors = self.draw.normal(0, 1, values.shape) * sigmas
        errors[self.draw.random(len(errors)) < outliers] *= 15
        return values + errors

    def _mount(self, frame, reach, turns=False):
        angles = [self.draw.choice([0, np.pi]), 0, self.draw.integers(4) * np.pi / 2]
        rotation = Rotation.from_euler("xyz", angles if turns else [0, 0, 0])
        lever = self.draw.uniform(-reach, reach, 3)
        self.mounts[frame] = Transform(tuple(lever.tolist()), tuple(rotation.as_quat().tolist()))
        return lever, rotation

    def _add(self, name, kind, topic, made, delay=0.0, **keys):
        self.messages += [(each.stamp, f"/{topic}", each) for each in made]
        keys |= {"type": kind, "topic": topic, "time_offset": -delay}
        self.parameters["sensors"][name] = keys

    def on_wheels(self, speed):
        self.duration, slip = self.draw.uniform(80, 120), self.between(0.005, 0.03)
        briskness = speed * self.between(0.06, 0.15), self.between(0.08, 0.2)
        self.course = course = jolted(self.draw, self.duration, speed, briskness, slip)
        process = {"velocity": briskness[0], "angular_velocity": briskness[1], "position": slip}
        self.parameters |= {"model": "planar", "process_noise": {**process, "orientation": 1e-4}}
        times, is_averaged = self._times(4, 5), bool(self.draw.random() < 0.5)
        true = np.column_stack([course.velocity[:, 0], course.rates[:, 2]])
        true = course.averages(true, times) if is_averaged else course.at(true, times)
        sigmas = speed * self.between(0.01, 0.05), self.between(0.01, 0.05)
        twists = self._noisy(true * self.draw.normal(1, SCALE_SIGMA, 2), sigmas)
        steps = twists if is_averaged else (twists + np.vstack([twists[:1], twists[:-1]])) / 2
        steps = steps * (times[1] - times[0])
        yaws = steps[:, 1].cumsum()
        places = (steps[:, 0] * np.exp(1j * (yaws - steps[:, 1] / 2))).cumsum()
        covariance = _diagonal(self._stated([sigmas[0]] * 3 + [sigmas[1]] * 3))
        made = []
        for t, (vx, vyaw), place, yaw in zip(times, twists, places, yaws, strict=True):
            turn, stamp = (0.0, 0.0, np.sin(yaw / 2), np.cos(yaw / 2)), _stamp(t)
            position = place.real, place.imag, 0.0
            pose = readings.PoseReading(stamp, position, turn, None, "odom", "base_link")
            twist = readings.TwistReading(stamp, (vx, 0, 0), (0, 0, vyaw), covariance)
            made.append(readings.OdometryReading(stamp, pose, twist))
        self._add(
            *("wheels", "odometry", "odom", made),
            fields=["vx", "vyaw"],
            noise={"vx": sigmas[0], "vyaw": sigmas[1]},
            averaged=is_averaged,
            estimate=["scale"],
            calibration={f"{name}_scale": {"sigma": SCALE_SIGMA} for name in ("vx", "vyaw")},
        )
        if self.draw.random() < 0.6:
            self.gyro(has_compass=self.draw.random() < 0.3)
        return self

    def gyro(self, has_compass, is_enu=False, fields=("vyaw",)):
        times, (_, mount) = self._times(4, 5), self._mount("imu_link", 0.0, turns=True)
        sigma, angle_sigma = self.between(0.003, 0.015), self.between(0.005, 0.02)
        true = self.course.at(self.course.rates, times) + self.draw.normal(0, GYRO_BIAS_SIGMA, 3)
        rates = mount.inv().apply(self._noisy(true, sigma))
        errors = self.draw.normal(0, angle_sigma, (len(times), 3))
        errors[:, 2] += gauss_markov(self.draw, len(times), times[1] - times[0], 0.03, 40)
        offset = Rotation.from_rotvec([0, 0, 0 if is_enu else self.draw.uniform(-3, 3)])
        turns = offset * Rotation.from_rotvec(errors) * self.course.turned(times) * mount
        stated = self._stated([[sigma] * 3, [angle_sigma] * 3])
        made = [
            readings.ImuReading(
                *(_stamp(t), tuple(rate), None, tuple(turn) if has_compass else None),
                *(_diagonal(stated[0]), None, _diagonal(stated[1]), "imu_link"),
            )
            for t, rate, turn in zip(times, rates, turns.as_quat(), strict=True)
        ]
        priors = {f"{name}_bias": {"sigma": GYRO_BIAS_SIGMA} for name in fields if name[0] == "v"}
        if has_compass:
            priors["yaw_drift"] = {"sigma": 0.03, "time": 40.0}
        self._add(
            *("imu", "imu", "imu/data", made),
            fields=[*fields, *["yaw"] * has_compass],
            noise={"angular_velocity": sigma, "orientation": angle_sigma},
            estimate=[*priors, *["heading_offset"] * (has_compass and not is_enu)],
            calibration=priors,
        )

    def with_imu(self, course_of, size):
        self.duration = self.draw.uniform(50, 70)
        self.course = course = course_of(self.draw, self.duration, size)
        times, (_, mount) = self._times(20, 25), self._mount("imu_link", 0.0, turns=True)
        densities = np.array([self.between(5e-4, 3e-3), self.between(0.01, 0.06)])
        sigmas = densities / np.sqrt(times[1] - times[0])
        rates, forces = (
            mount.inv().apply(self._noisy(course.averages(true, times), sigma) + bias)
            for true, sigma, bias in (
                (course.rates, sigmas[0], self.draw.normal(0, GYRO_BIAS_SIGMA, 3)),
                (course.force, sigmas[1], self.draw.normal(0, FORCE_BIAS_SIGMA, 3)),
            )
        )
        stated = [_diagonal([each] * 3) for each in self._stated(sigmas)]
        made = [
            readings.ImuReading(_stamp(t), tuple(w), tuple(f), None, *stated, None, "imu_link")
            for t, w, f in zip(times, rates, forces, strict=True)
        ]
        priors = {f"v{name}_bias": {"sigma": GYRO_BIAS_SIGMA} for name in ("roll", "pitch", "yaw")}
        priors |= {f"a{name}_bias": {"sigma": FORCE_BIAS_SIGMA} for name in "xyz"}
        self._add("imu", "imu", "imu/data", made, calibration=priors)
        noise = dict(zip(("orientation", "velocity"), densities.tolist(), strict=True))
        self.parameters |= {"model": "inertial", "process_noise": noise}
        if course_of is driven:
            self.parameters["no_side_slip"] = 0.05
        else:
            self.axes = 3
        return self

    def gnss(self, is_rtk):
        times, (lever, _) = self._times(1, 2, has_outage=True), self._mount("gps_link", 0.5)
        white = self.between(0.01, 0.04) if is_rtk else self.between(0.1, 1.0)
        drift, time = 0.0 if is_rtk else self.between(0.3, 4), self.between(15, 300)
        shape, delay = np.array([1, 1, 2]), self._delay()
        points = self._noisy(self.course.point(lever, times), white * shape, outliers=0.01)
        for k in range(3):
            wander = gauss_markov(self.draw, len(self.course.times), 0.005, drift * shape[k], time)
            points[:, k] += np.interp(times, self.course.times, wander)
        covariance = _diagonal(self._stated(np.hypot(white, drift) * shape))
        made = [
            readings.GnssReading(_stamp(t + delay), *DATUM.to_geodetic(p), covariance, "gps_link")
            for t, p in zip(times, points, strict=True)
        ]
        axes = ["px", "py", "pz"][: 2 if self.parameters["model"] == "planar" else 3]
        priors = {
            f"{name}_drift": {"sigma": drift * float(shape[k]), "time": time}
            for k, name in enumerate(axes * (not is_rtk))
        }
        noise = {name: white * float(shape[k]) for k, name in enumerate(axes)}
        keys = {"estimate": list(priors), "calibration": priors} if priors else {}
        self._add("gps", "gnss", "gps/fix", made, delay, noise=noise, tail=5.0, **keys)
        self.parameters["datum"] = list(DATUM)
        return self

    def barometer(self):
        times, sigma = self._times(2, 4), self.between(0.1, 0.5)
        heights = self._noisy(self.course.at(self.course.position, times)[:, 2], sigma)
        heights += self.draw.uniform(0, 300)
        pressures = 101325 * (1 - 2.25577e-5 * heights) ** 5.25588
        variance = float(self._stated(12 * sigma)) ** 2
        pairs = zip(times, pressures, strict=True)
        made = [readings.PressureReading(_stamp(t), p, variance) for t, p in pairs]
        self._add("baro", "barometer", "baro", made, noise=sigma)

    def localiser(self):
        times, delay = self._times(1, 2, has_outage=True), self._delay()
        sigmas = [self.between(0.02, 0.2)] * 3 + [self.between(0.01, 0.05)] * 3
        is_flat = self.parameters["model"] == "planar"
        errors = self.draw.normal(0, sigmas, (len(times), 6))
        errors[:, 2:5] *= not is_flat
        places = self.course.at(self.course.position, times) + errors[:, :3]
        turns = (Rotation.from_rotvec(errors[:, 3:]) * self.course.turned(times)).as_quat()
        covariance = _diagonal(self._stated(sigmas))
        made = [
            readings.PoseReading(_stamp(t + delay), tuple(p), tuple(q), covariance, "map")
            for t, p, q in zip(times, places, turns, strict=True)
        ]
        noise = {"position": sigmas[0], "orientation": sigmas[3]}
        self._add("pose", "pose", "pose", made, delay, noise=noise)

    def _place_landmarks(self, count):
        low, high = self.course.position.min(axis=0) - 4, self.course.position.max(axis=0) + 4
        angles = 2 * np.pi * (np.arange(count) + self.draw.random(count) / 2) / count
        places = (low + high)[:2] / 2 + (high - low)[:2] / 2 * np.c_[np.cos(angles), np.sin(angles)]
        self.landmarks = {f"lm_{k}": [*each.tolist(), 0.0] for k, each in enumerate(places)}
        self.parameters["landmarks"] = self.landmarks
        return np.array(list(self.landmarks.values()))

    def ranges(self):
        beacons = self._place_landmarks(self.draw.integers(4, 7))
        times, sigma = self._times(3, 4, has_outage=True), self.between(0.03, 0.3)
        which, delay = np.arange(len(times)) % len(beacons), self._delay()
        true = np.linalg.norm(self.course.at(self.course.position, times) - beacons[which], axis=1)
        read = true * self.draw.normal(1, 0.01) + self.draw.normal(0, 0.2)
        variance = float(self._stated(sigma)) ** 2
        made = [
            readings.RangeReading(_stamp(t + delay), f"lm_{k}", abs(distance), variance)
            for t, k, distance in zip(times, which, self._noisy(read, sigma, 0.02), strict=True)
        ]
        priors = {"range_scale": {"sigma": 0.01}, "range_bias": {"sigma": 0.2}}
        keys = {"noise": sigma, "tail": 5.0, "estimate": list(priors), "calibration": priors}
        self._add("ranges", "range", "ranges", made, delay, **keys)

    def sightings(self):
        marks, (lever, _) = self._place_landmarks(4), self._mount("camera", 0.3)
        times, delay = self._times(2, 3, has_outage=True), self._delay()
        which = self.draw.integers(len(marks), size=len(times))
        seen = self.course.turned(times).inv().apply(marks[which] - self.course.point(lever, times))
        sigmas = self.between(0.02, 0.2), self.between(0.005, 0.03)
        polar = np.column_stack([np.hypot(*seen.T[:2]), np.arctan2(seen[:, 1], seen[:, 0])])
        for t, k, (r, b) in zip(times, which, self._noisy(polar, sigmas, 0.01), strict=True):
            point = r * np.cos(b), r * np.sin(b), -lever[2]
            reading = readings.PointReading(_stamp(t + delay), point, None, "camera")
            self.messages.append((reading.stamp, f"/landmarks/lm_{k}", reading))
        noise = dict(zip(("range", "bearing"), sigmas, strict=True))
        self._add("camera", "landmark", "", [], delay, fields=list(noise), noise=noise, tail=5.0)
        self.parameters["sensors"]["camera"]["topic"] = [f"landmarks/{n}" for n in self.landmarks]

    def under_water(self):
        self.duration, briskness = self.draw.uniform(80, 120), (0.05, 0.05)
        course = self.course = jolted(self.draw, self.duration, 0.7, briskness, 0.01, 1.0)
        course.position[:, 2] -= self.between(4, 30)
        process = {"velocity": 0.05, "angular_velocity": 0.05, "position": 0.01}
        self.parameters |= {"model": "rigid_body", "process_noise": process}
        times, sigma = self._times(1, 2), self.between(0.01, 0.05)
        _, mount = self._mount("dvl_link", 0.0, turns=True)
        speeds = mount.inv().apply(self._noisy(course.at(course.velocity, times), sigma))
        covariance = _diagonal(self._stated([sigma] * 6))
        made = [
            readings.TwistReading(_stamp(t), tuple(v), (0, 0, 0), covariance, "dvl_link")
            for t, v in zip(times, speeds, strict=True)
        ]
        self._add("dvl", "twist", "dvl/twist", made, fields=["vx", "vy", "vz"], noise=sigma)
        times, sigma = self._times(1, 2), self.between(0.01, 0.05)
        depths = self._noisy(-course.at(course.position, times)[:, 2], sigma)
        pairs = zip(times, 101325 + 1025 * 9.80665 * depths, strict=True)
        made = [readings.PressureReading(_stamp(t), pressure) for t, pressure in pairs]
        self._add("depth", "depth", "pressure", made, noise=sigma)
        self.gyro(True, is_enu=True, fields=("roll", "pitch", "vroll", "vpitch", "vyaw"))
        self.axes = 3


KINDS = {
    "rover, GNSS": lambda robot: robot.on_wheels(robot.between(1, 3)).gnss(is_rtk=False),
    "rover, RTK": lambda robot: robot.on_wheels(robot.between(0.7, 2)).gnss(is_rtk=True),
    "van, GNSS": lambda robot: robot.on_wheels(robot.between(4, 10)).gnss(is_rtk=False),
    "indoors, localiser": lambda robot: robot.on_wheels(robot.between(0.3, 1)).localiser(),
    "indoors, ranges": lambda robot: robot.on_wheels(robot.between(0.3, 1)).ranges(),
    "indoors, landmarks": lambda robot: robot.on_wheels(robot.between(0.3, 1)).sightings(),
    "car, IMU and RTK": lambda robot: robot.with_imu(driven, robot.between(3, 10)).gnss(True),
    "drone, GNSS": lambda robot: (
        robot.with_imu(flown, robot.between(8, 16)).gnss(False).barometer()
    ),
    "drone, pose": lambda robot: robot.with_imu(flown, robot.between(2, 5)).localiser(),
    "under water": Robot.under_water,
}
