"""Seeded robots with one lying sensor each, crossed over kinds of fault, sensors and models.

python benchmarks/faults.py [--runs N] [--seed N] [--verbose]

A run holds if its largest error is within three times that of the same run without the fault, or
if the sensor is named within 10 s of the fault showing. It never holds if a sound sensor is set
aside or called frozen. Each run without its fault must have no finding at all.
"""

import argparse
import math
import sys
from collections import defaultdict
from typing import NamedTuple

from kf_estimator.startup import limit_blas_threads

limit_blas_threads()

import numpy as np  # noqa: E402
from lies import LIES, SECOND, STOP, told  # noqa: E402

from kf_estimator import Estimator, make_settings  # noqa: E402
from kf_estimator.fusion.judging.charges import CAUSES  # noqa: E402
from kf_estimator.offline.simulation import courses  # noqa: E402
from kf_estimator.offline.simulation.instruments import Instruments  # noqa: E402
from kf_estimator.offline.simulator import DATUM, START  # noqa: E402

DURATION, SETTLED, PATIENCE = 70, 15, 10
BEACONS = {"a": [-30.0, 10, 2], "b": [30.0, -25, 3], "c": [10.0, 40, 1], "d": [-25.0, -30, 4]}
# By name: its settings, and what makes its readings.
SENSORS = {
    "wheels": (
        {"type": "odometry", "fields": ["vx", "vyaw"]},
        lambda make, u: make.wheels(noise=u(0.005, 0.03)),
    ),
    "gyro": (
        {"type": "imu", "fields": ["vyaw"], "estimate": ["bias"]},
        lambda make, u: make.imu(50, gyro_bias=u(-0.02, 0.02)),
    ),
    "imu": (
        {"type": "imu"},
        lambda make, u: make.imu(50, gyro_bias=u(-0.02, 0.02), force_bias=u(-0.1, 0.1)),
    ),
    "camera": (
        {"type": "twist", "fields": ["vx", "vyaw"]},
        lambda make, u: make.twist(noise=u(0.01, 0.03)),
    ),
    "compass": ({"type": "heading"}, lambda make, u: make.imu(10, attitude_noise=u(0.01, 0.04))),
    "gps": ({"type": "gnss"}, lambda make, u: make.fixes(noise=math.exp(u(-4, 0)))),
    "doppler": ({"type": "gnss_velocity"}, lambda make, u: make.ground_velocity()),
    "map": ({"type": "pose"}, lambda make, u: make.poses(noise=u(0.02, 0.1))),
    "prism": ({"type": "position"}, lambda make, u: make.positions()),
    "ranges": ({"type": "range"}, lambda make, u: make.ranges(BEACONS, 8)),
    "sightings": (
        {"type": "landmark", "noise": {"others": 0.05, "bearing": 0.01}},
        lambda make, u: make.sightings(BEACONS, 8),
    ),
    "depth": ({"type": "depth"}, lambda make, u: make.depths()),
}
RIGS = [
    *("wheels gyro", "wheels gyro gps", "wheels gyro compass gps", "wheels gyro map"),
    *("wheels gyro camera", "wheels gyro ranges", "wheels gyro sightings", "wheels gps"),
    *("camera gyro prism", "wheels gyro gps doppler", "wheels gyro compass depth"),
]


class Outcome(NamedTuple):
    errors: np.ndarray
    sigmas: np.ndarray
    named: dict
    """By sensor, the second at which a finding first named it."""
    blamed: set
    health: object


class Trial:
    def __init__(self, seed):
        draw = np.random.default_rng(seed)
        self.seed, self.name = seed, list(LIES)[seed % len(LIES)]
        self.lie = lie = LIES[self.name]
        self.model, self.sensors, self.victim = self._cast(draw)
        self.size = lie.sizes[draw.integers(len(lie.sizes))]
        may_start = not lie.stops and lie.kind != "relocalised"
        self.onset = 0.0 if may_start and draw.random() < 0.3 else round(draw.uniform(20, 40), 2)
        times = courses.seconds(DURATION)
        stops = [(-1, 3), *[(self.onset, self.onset + STOP)] * lie.stops]
        going, rest = courses.under_way(times, *stops), np.zeros(len(times))
        speed = draw.uniform(0.5, 1.5) * (1 + courses.waves(draw, times, 0.3, 15))
        turn = courses.waves(draw, times, 0.35, 25)
        heading = draw.uniform(-3, 3) * self._has("gps map prism ranges sightings compass")
        self.course = courses.driven([going * speed, rest, rest], going * turn, heading)
        make = Instruments(self.course, draw)
        self.readings = {name: SENSORS[name][1](make, draw.uniform) for name in self.sensors}
        self.has_scale = self._has("gps map prism") and draw.random() < 0.5

    def _has(self, names):
        return not set(names.split()).isdisjoint(self.sensors)

    def _cast(self, draw):
        """Draw a model, a rig and a victim, such that some other sensor could show the lie."""
        while True:
            model, rig = draw.choice(["planar", "rigid_body", "inertial"]), draw.choice(RIGS)
            sensors = rig.replace("gyro", "imu" if model == "inertial" else "gyro").split()
            victims = [name for name in sensors if name in self.lie.victims.split()]
            measures_speed = rig not in ("wheels gyro", "wheels gyro compass depth")
            is_hidden = self.name in ("speed's scale", "slip") and not measures_speed
            is_hidden |= self.name == "compass's offset" and "gps" not in sensors
            is_possible = ("imu" in sensors) == (model == "inertial") and (model, rig) != (
                "planar",
                RIGS[-1],
            )
            if victims and is_possible and not is_hidden:
                return str(model), sensors, str(draw.choice(victims))

    def __str__(self):
        size = "" if self.size is None else f" {self.size}"
        rig = f"{self.model} with {' '.join(self.sensors)}"
        return f"seed {self.seed}: {self.name}{size} of {self.victim} at {self.onset} s; {rig}"

    def settings(self):
        sensors = {name: dict(SENSORS[name][0]) for name in self.sensors}
        if self.has_scale and "wheels" in sensors:
            sensors["wheels"]["estimate"] = ["scale"]
        given = {
            "model": self.model,
            "sensors": sensors,
            "datum": list(DATUM),
            "landmarks": BEACONS,
        }
        return make_settings(given | ({"no_side_slip": 0.05} if self.model == "inertial" else {}))

    def run(self, is_faulty):
        readings = dict(self.readings)
        if is_faulty:
            readings[self.victim] = told(readings[self.victim], self.lie, self.size, self.onset)
        due = defaultdict(list)
        for name, found in readings.items():
            for each in found:
                due[-((START - each.stamp) // SECOND)].append((name, each))
        ours, errors, sigmas, named, blamed = Estimator(self.settings()), [], [], {}, set()
        for second in range(1, DURATION + 1):
            for name, each in due[second]:
                ours.add(name, each)
            estimate = ours.estimate_at(stamp := START + second * SECOND)
            truth = self.course.positions[self.course.index(stamp)]
            errors.append(math.dist(estimate.position[:2], truth[:2]))
            sigmas.append(math.hypot(estimate.sigma("px"), estimate.sigma("py")))
            for name, sensor in ours.health().sensors.items():
                for problem, detail in sensor.findings:
                    named = {n: second for n in self.sensors if n == name or n in detail} | named
                    blamed |= {name} if problem in CAUSES else set()
        return Outcome(np.array(errors), np.array(sigmas), named, blamed, ours.health(overall=True))


class Verdict(NamedTuple):
    holds: bool
    is_accurate: bool
    is_named_at_once: bool
    """Within 10 s of the onset, which may be long before anything shows."""
    blames_another: bool
    is_sound_quiet: bool
    story: str


def judge(trial):
    sound, faulty = trial.run(False), trial.run(True)
    seconds = np.arange(1, DURATION + 1)
    # A localiser that is wrong is all that there is to go by, until a few messages after its jump.
    start = trial.onset + 2 if trial.lie.kind == "relocalised" else SETTLED
    is_off = (faulty.errors > 3 * sound.errors[SETTLED:].max()) & (seconds > start)
    shows = seconds[is_off].min(initial=10**6)
    named, blamed = faulty.named.get(trial.victim, math.inf), faulty.blamed - {trial.victim}
    holds = not blamed and (not is_off.any() or named <= shows + PATIENCE)
    worst = SETTLED + faulty.errors[SETTLED:].argmax()
    story = f"{trial}\n  error {faulty.errors[worst]:.2f} m, sigma {faulty.sigmas[worst]:.2f}"
    story += f", without it {sound.errors[SETTLED:].max():.2f}"
    story += f", shows at {shows}, named at {named}\n{faulty.health}"
    story += f"\nwithout the fault:\n{sound.health}" * bool(sound.named)
    is_prompt = named <= max(trial.onset, 4) + PATIENCE
    return Verdict(holds, not is_off.any(), is_prompt, bool(blamed), not sound.named, story)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=12 * len(LIES))
    parser.add_argument(
        "--seed", type=int, default=100_000, help="the first; lower ones guided the design"
    )
    parser.add_argument("--verbose", action="store_true", help="tell of each run that fails")
    options, by_kind = parser.parse_args(), defaultdict(list)
    for trial in map(Trial, range(options.seed, options.seed + options.runs)):
        verdict = judge(trial)
        by_kind[trial.lie.kind].append(verdict)
        if options.verbose and not (verdict.holds and verdict.is_sound_quiet):
            print(verdict.story, end="\n\n", flush=True)
    by_kind["all"] = everything = [each for found in by_kind.values() for each in found]
    print("| fault | runs | hold | accurate | or named 10 s from the onset | another blamed |")
    print("|---" * 6 + "|")
    for kind, found in by_kind.items():
        marks = [
            (v.holds, v.is_accurate, v.is_accurate or v.is_named_at_once, v.blames_another)
            for v in found
        ]
        print(
            f"| {kind} | {len(found)} | "
            + " | ".join(f"{100 * m:.1f} %" for m in np.mean(marks, axis=0))
            + " |"
        )
    alarms = sum(not each.is_sound_quiet for each in everything)
    print(f"{alarms} of {len(everything)} runs without a fault had a finding")
    holds = sum(each.holds for each in everything)
    sys.exit(int(holds < 0.95 * len(everything) or alarms >= 0.01 * len(everything)))


if __name__ == "__main__":
    main()
