"""What all measurement models of a robot share: their parameters, u, and picking the outputs."""

from __future__ import annotations

from kf_estimator.core.native import Matrix, Vector, inner
from kf_estimator.core.rotations import Triple
from kf_estimator.models.layouts import NO_STATE, Build, ImuSample

MOST_OUTPUTS = 6


class Selection(Build):
    axes: tuple[int, int, int, int, int, int]
    """For each output, its place among the routine's axes."""
    scales: tuple[int, int, int, int, int, int]
    """For each output, the state that multiplies it, or NO_STATE."""
    own_slip: int
    travel: int
    """The first of a run of the sensor's own states, such as those that sum up the twist."""
    inner_model: int
    """For a user's sensor, the address of its function's model."""


class Mounted(ImuSample):
    """The start of a measurement's u. The message's own arguments follow."""

    mount: Triple


@inner
def select(chosen: Selection, x: Vector, first: Triple, second: Triple, out: Vector) -> None:
    values = first + second
    for k in range(len(out)):
        value, scale = values[chosen.axes[k]], chosen.scales[k]
        out[k] = value * x[scale] if scale != NO_STATE else value


@inner
def select_change(
    chosen: Selection,
    x: Vector,
    d: Vector,
    values: tuple[Triple, Triple],
    changes: tuple[Triple, Triple],
    out: Matrix,
    column: int,
) -> None:
    """Differentiate `select` along d, into a column of the Jacobian."""
    all_values, all_changes = values[0] + values[1], changes[0] + changes[1]
    for k in range(len(out)):
        axis, scale = chosen.axes[k], chosen.scales[k]
        change = all_changes[axis]
        out[k, column] = (
            change if scale == NO_STATE else change * x[scale] + all_values[axis] * d[scale]
        )
