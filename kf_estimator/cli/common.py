"""What several commands do alike."""

from __future__ import annotations

import argparse
import contextlib
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from kf_estimator.config import loading
from kf_estimator.config.document import Document, parse_value, read_document
from kf_estimator.config.loading import Source
from kf_estimator.files import InputError, write_keeping_old
from kf_estimator.fusion.frames import FrameTree, Transform
from kf_estimator.fusion.judging.charges import CAUSES
from kf_estimator.fusion.navsat import NavsatSettings
from kf_estimator.fusion.problems import Problem
from kf_estimator.fusion.settings import Settings
from kf_estimator.offline.capture import Capture
from kf_estimator.offline.replay import Replay, StaticTransform

if TYPE_CHECKING:
    from tqdm import tqdm

TRIAL_READINGS = 25_000  # from a bag's start; enough to find a delay, and quick


@dataclass
class Loaded:
    document: Document
    source: Source
    settings: Settings
    navsat: NavsatSettings | None

    @property
    def landmarks_path(self) -> Path | None:
        name = self.settings.landmarks_file
        return self.source.beside(name) if name else None


def warn(remarks: Iterable[str]) -> None:
    for remark in dict.fromkeys(remarks):
        print(f"warning: {remark}", file=sys.stderr)


def write_configuration(path: Path, text: str) -> None:
    if kept := write_keeping_old(path, text):
        print(f"kept the old {path} as {kept}")


def progress_bar(total: int | None, description: str, unit: str) -> tqdm:
    """Return a bar that shows only on a terminal."""
    from tqdm import tqdm  # only the work on bags needs it

    return tqdm(
        total=total,
        desc=description,
        unit=unit,
        disable=None,
        leave=False,
        unit_scale=unit == " messages",
    )


@contextlib.contextmanager
def pass_counter(description: str) -> Iterator[Callable[[], None]]:
    """Yield what tuning calls after each pass. Without a terminal, it prints now and then."""
    printed = time.monotonic()
    with progress_bar(None, description, " passes") as bar:
        count = 0

        def progress() -> None:
            nonlocal printed, count
            count += 1
            bar.update()
            if bar.disable and time.monotonic() - printed > 10:
                printed = time.monotonic()
                print(f"{description}: pass {count}", file=sys.stderr)

        yield progress


def bag_findings(
    replay: Replay, captured: Capture, transforms: Sequence[StaticTransform]
) -> list[str]:
    """Return what a whole recording shows beyond the estimator's own account."""
    from kf_estimator.offline.drafting.review import review

    estimator = replay.pipeline.estimator
    found = [*replay.bag.warnings, *replay.warnings]
    found += review(replay.bag, estimator.system, transforms)
    problems = {
        f.problem for s in estimator.health(overall=True).sensors.values() for f in s.findings
    }
    # A fit would lay the fault of one sensor to the delay or noise of the others.
    is_sound = problems.isdisjoint((*CAUSES, Problem.DISAGREES, Problem.IMPLAUSIBLE))
    return found + (_trial_findings(captured, estimator.settings) if is_sound else [])


def _trial_findings(captured: Capture, settings: Settings) -> list[str]:
    """Return the delays and the understated errors that a short fit finds."""
    if not len(captured):
        return []
    from kf_estimator.offline.drafting import trial  # scipy's optimiser is slow to import

    with pass_counter("trying it") as progress:
        found = trial.notable(*trial.try_out(captured, settings, progress), settings)
    return [
        f"{name}: {wording}; set {', '.join(f'{key}: {value:g}' for key, value in values.items())}"
        for name, wording, values in found
    ]


def changes(arguments: argparse.Namespace) -> dict[str, object]:
    found = {}
    for text in getattr(arguments, "set", []):
        key, equals, value = text.replace(":=", "=", 1).partition("=")
        if not (key and equals):
            raise InputError(f"--set {text}: write KEY=VALUE, such as filter=ukf")
        found[key] = parse_value(value, f"--set {key}")
    return found


def load(arguments: argparse.Namespace) -> Loaded:
    document = read_document(arguments.config)
    return load_block(document, loading.choose(document, arguments.node), arguments)


def load_block(document: Document, chosen: Source, arguments: argparse.Namespace) -> Loaded:
    source = chosen.changed(changes(arguments))
    if source.is_navsat:
        raise InputError(
            f"{document.path}: {source.block.name} is no filter; name one that it feeds"
        )
    settings = source.settings()
    warn(chosen.warnings + source.warnings)
    chains = [each for each in loading.sources(document) if each.is_navsat]
    return Loaded(document, source, settings, chains[0].navsat_settings() if chains else None)


def static_transforms(arguments: argparse.Namespace) -> list[StaticTransform]:
    found = []
    for *numbers, parent, child in arguments.static_tf:
        try:
            found.append((parent, child, Transform.from_xyz_rpy([float(n) for n in numbers])))
            FrameTree().add(*found[-1])
        except ValueError:
            raise InputError(
                f"--static-tf: {' '.join(numbers)} must be six numbers, then two frames"
            ) from None
    return found
