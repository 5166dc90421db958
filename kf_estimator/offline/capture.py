"""A bag decoded once, so that it can be fused again and again under other settings."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass, field

from kf_estimator.fusion.estimator import Estimator
from kf_estimator.fusion.frames import FrameTree
from kf_estimator.fusion.geodesy import Datum
from kf_estimator.fusion.readings import Reading
from kf_estimator.fusion.settings import SECOND, Settings
from kf_estimator.fusion.timeline import Event
from kf_estimator.models.custom import Model
from kf_estimator.offline.replay import Replay

_NEW_STRETCH = 900 * SECOND


@dataclass
class Capture:
    """The readings that passed the checks on stamps. A jump of the clock starts a new stretch."""

    frames: FrameTree
    model: Model | None
    datum: Datum | None = None
    stretches: list[list[tuple[str, Reading]]] = field(default_factory=list)
    _last: int = 0

    @classmethod
    def attached_to(cls, replay: Replay, most: int | None = None) -> Capture:
        """Return a capture that fills while the replay runs, up to so many readings."""
        estimator = replay.pipeline.estimator
        capture, earlier = cls(estimator.frames, estimator.model), estimator.on_settled

        def keep(event: Event) -> None:
            if earlier is not None:
                earlier(event)
            if most is not None and len(capture) >= most:
                return
            if not capture.stretches or not 0 <= event.stamp - capture._last < _NEW_STRETCH:
                capture.stretches.append([])
            capture.stretches[-1].append((event.sensor, event.reading))
            capture._last, capture.datum = event.stamp, estimator.datum

        if most != 0:
            estimator.on_settled, estimator.frames.keeps_history = keep, True
        return capture

    def __len__(self) -> int:
        return sum(map(len, self.stretches))

    def estimator(self, settings: Settings) -> Estimator:
        settings = dataclasses.replace(settings, datum=self.datum or ())
        return Estimator(settings, model=self.model, frames=self.frames)


def capture(
    replay: Replay, progress: Callable[[int], object] = lambda count: None, most: int | None = None
) -> Capture:
    """Run a replay to its end, or until so many readings are in."""
    made = Capture.attached_to(replay)
    for _ in replay.run(progress):
        if most is not None and len(made) >= most:
            replay.pipeline.estimator.finish()
            break
    return made
