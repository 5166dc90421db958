"""Write docs/core-api.md from the docstrings of kf_estimator.core's public names."""

import inspect
import re
from pathlib import Path

from kf_estimator import core

PAGE = Path(__file__).parents[1] / "docs" / "core-api.md"
INTRODUCTION = """# The core's API

Every public name of `kf_estimator.core`; [the core](core.md) shows them at work.
`python tools/write_core_api.py` makes this page from the docstrings.

Shapes use n for states, m for a measurement's outputs and N for rows. A point that holds a rotation
has one number more for it than its covariance has rows. Times are in seconds and angles in radians,
and noise is a covariance, in the square of its component's unit.
"""
SECTIONS = {
    "Spaces": ["spaces"],
    "Models": ["models", "simulation"],
    "Filters": ["filters"],
    "Results": ["results"],
    "Learning and checking": ["learning", "consistency"],
    "Errors and warnings": ["errors"],
}
# What the filters and the fusion layer ask of each other, and users need not.
INTERNAL = frozenset(
    {
        *("changed", "check_at", "evaluate", "gaussian_noise", "has_own_function", "ignores_input"),
        *("is_guarded", "is_like", "keep_in", "linearize", "link", "longest_step", "merged"),
        *("method", "native", "parameter_index", "predict_for_smoothing", "record", "record_size"),
        *("restart", "restart_routine", "roles", "set_hypotheses", "set_moments", "settings"),
        *(
            "smooth_rows",
            "with_checked_noise",
            "with_noise_adjusted",
            "borrow",
            "give_back",
            "follow",
        ),
    }
)


def prose(thing):
    """Return a docstring as Markdown, with its Args or Attributes as a list."""
    text = inspect.cleandoc(thing.__doc__ or "")
    if not text:
        raise ValueError(f"{getattr(thing, 'fget', thing).__qualname__} needs a docstring")
    text = re.sub(r"^(Args|Attributes):\n", "", text, flags=re.M)
    return re.sub(r"^    (\w[\w, ]*): ", r"- `\1`: ", text, flags=re.M).replace(
        "\n        ", "\n  "
    )


def signature(name, function):
    found = inspect.signature(function)
    kept = [p.replace(annotation=p.empty) for p in found.parameters.values() if p.name != "self"]
    return f"{name}{found.replace(parameters=kept, return_annotation=found.empty)}"


def members(kind, described):
    """Give what a class has, but for what is described under a class that came before it."""
    owners = [each for each in kind.__mro__ if each.__module__.startswith(core.__name__)]
    for name in sorted({name for owner in owners for name in vars(owner)}):
        first = next(owner for owner in reversed(owners) if name in vars(owner))
        member = vars(first)[name]
        is_refusal = isinstance(member, property) and "Refused" in member.fget.__qualname__
        is_offered = isinstance(member, property) or inspect.isfunction(member)
        if is_offered and not (name[0] == "_" or name in INTERNAL or is_refusal):
            title = name if isinstance(member, property) else signature(name, member)
            if (place := described.setdefault((first, name), kind)) is kind:
                yield f"**`{title}`** {prose(member)}"
            else:
                yield place


def entry(name, described):
    thing = getattr(core, name)
    is_built = inspect.isfunction(thing) or not (
        issubclass(thing, Exception | core.Update)
        or thing is core.Filter
        or "Attributes:" in thing.__doc__
    )
    parts = [f"### {name}", *([f"`{signature(name, thing)}`"] if is_built else [])]
    found = list(members(thing, described)) if inspect.isclass(thing) else []
    parts += [prose(thing), *(each for each in found if isinstance(each, str))]
    if others := sorted({each.__name__ for each in found if not isinstance(each, str)}):
        links = " and ".join(f"[{each}](#{each.lower()})" for each in others)
        parts.append(f"It shares its other members with {links}.")
    return "\n\n".join(parts)


def page():
    def rank(name):  # base classes first, so that their members are described there
        thing = getattr(core, name)
        return (
            not inspect.isclass(thing),
            "Points" in name,
            len(getattr(thing, "__mro__", ())),
            name,
        )

    parts, described, left = [INTRODUCTION.rstrip()], {}, set(core.__all__)
    for title, homes in SECTIONS.items():
        names = {name for name in left if getattr(core, name).__module__.split(".")[2] in homes}
        parts += [f"## {title}", *(entry(name, described) for name in sorted(names, key=rank))]
        left -= names
    if left:
        raise ValueError(f"{sorted(left)} belong to no section")
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page())
