"""What a plan does at once, and why."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

from jaxrel.core.errors import first_few
from jaxrel.lifetime import System
from jaxrel.lifetime.model.unrepaired import in_words, named_components, open_findings
from jaxrel.observations import Observation
from jaxrel.planning.model.rulebook import Rulebook


class Action(NamedTuple):
    """A step that is taken now.

    Attributes:
        component: Its name.
        action: The name of a repair or of a method.
        reason: Why, as a sentence.
    """

    component: str
    action: str
    reason: str


def actions_now(
    system: System,
    rows: Sequence[Observation],
    rules: Rulebook,
    now: int,
    is_past: Bool[np.ndarray, " components"],
) -> tuple[Action, ...]:
    """Those with an open finding come first. `is_past` marks where the next year would miss the target."""
    findings = {
        name: row for row in open_findings(system, rows)[::-1] for name in named_components(system, row)
    }
    actions = []
    for name, misses in zip(system.components.names, is_past, strict=True):
        if name in rules.first and (step := rules.steps[rules.first[name]]).year == now:
            reason = "Waiting would cost more."
            if misses:
                reason = f"With nothing done now, the target is missed in year {now + 1}."
            if name in findings:
                reason = f"Open finding of year {findings[name].year}: {in_words(findings[name])}. {reason}"
            actions.append(Action(name, step.action, reason))
    return tuple(sorted(actions, key=lambda action: action.component not in findings))


def in_brief(actions: Sequence[Action]) -> str:
    """Each kind of action, with its first few components."""
    names: dict[str, list[str]] = {}
    for action in actions:
        names.setdefault(action.action, []).append(action.component)
    return "; ".join(f"{action} of {first_few(own)}" for action, own in names.items())
