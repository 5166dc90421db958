"""Comparing an accelerometer's first readings with what a robot on its wheels would feel."""

from __future__ import annotations

import math
from collections.abc import Iterator

import numpy as np

from kf_estimator.core.arrays import Array
from kf_estimator.fusion.problems import Finding, Problem
from kf_estimator.fusion.rows import Row
from kf_estimator.fusion.sensors.parts import Channel
from kf_estimator.fusion.systems.base import System
from kf_estimator.models.layouts import ImuSample

_SAMPLES = 20


class GravityCheck:
    def __init__(self, system: System) -> None:
        self._gravity = system.config.gravity
        self._parts = [part for part in system.parts if part.levels]
        self._first = {part.index: np.zeros((0, 4)) for part in self._parts}
        """By part: the force, and the gravity that it should hold."""

    def add(self, rows: Array) -> None:
        self._first = self._extended(rows)

    def _extended(self, rows: Array) -> dict[int, Array]:
        first = dict(self._first)
        for part in (part for part in self._parts if len(first[part.index]) < _SAMPLES):
            own = rows[
                (Row.column(rows, "part") == part.index) & (Row.column(rows, "problem") == 0)
            ]
            force, held = part.values_of(own), part.arguments_of(own)
            if not isinstance(part, Channel):
                force, held = (
                    ImuSample.column(force, "force"),
                    np.full((len(own), 1), self._gravity),
                )
            felt = np.hstack([force, held])[(np.abs(force) < 1e3).all(axis=1)]
            first[part.index] = np.vstack([first[part.index], felt])[:_SAMPLES]
        return first

    def findings(self, recent_rows: Array) -> Iterator[tuple[str, Finding]]:
        for part, felt in zip(self._parts, self._extended(recent_rows).values(), strict=True):
            if len(felt) == _SAMPLES:
                mean, expected = felt[:, :3].mean(axis=0), felt[-1, 3]
                if math.dist(mean, (0.0, 0.0, expected)) > 0.6 * self._gravity:
                    force = ", ".join(f"{value:.1f}" for value in mean)
                    detail = f"at the start it felt ({force}) m/s² on the base"
                    detail += f", not (0, 0, {expected:.1f})"
                    yield part.sensor, Finding(Problem.GRAVITY, detail)
