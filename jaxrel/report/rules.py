"""A plan's rules as one table."""

import itertools

from jaxrel.files import Case
from jaxrel.planning import Rulebook, Step
from jaxrel.report.wording import Rows, counted, when, year_cell


def _follows_at_once(rules: Rulebook, step: Step, number: int | None) -> bool:
    """Such a repair is written into the row of the step before it."""
    return number is not None and rules.steps[number].is_repair and rules.steps[number].year == step.year


def _next(rules: Rulebook, step: Step, number: int | None) -> str:
    if number is None:
        return "leave it"
    later = rules.steps[number]
    if _follows_at_once(rules, step, number):
        return f"{later.action}, {_after_repair(rules, later)}"
    wait = later.year - step.year
    return f"step {number} " + (f"in {counted(wait, 'year')}" if wait else "at once")


def _after_repair(rules: Rulebook, repair: Step) -> str:
    mended, *too_deep = (_next(rules, repair, number) for number in repair.then)
    return f"then {mended}" + "".join(f" (if it is too deep for that: {what})" for what in too_deep)


def _results(rules: Rulebook, step: Step) -> str:
    if step.is_repair:
        return _after_repair(rules, step)
    names = ["none", "found"]
    if step.edges:
        edges = [f"{edge:.3g}" for edge in step.edges]
        between = [f"{low} to {high}" for low, high in itertools.pairwise(edges)]
        names = [f"none, or under {edges[0]}", *between, f"{edges[-1]} or more"]
    return "; ".join(
        f"{name}: {_next(rules, step, then)}" for name, then in zip(names, step.then, strict=True)
    )


def table(case: Case, rules: Rulebook) -> Rows:
    begin: dict[int | None, list[str]] = {}
    for component, number in rules.first.items():
        begin.setdefault(number, []).append(component)
    named = {
        *begin,
        *(number for alert in rules.alerts for number in alert.first.values()),
        *(
            then
            for step in rules.steps.values()
            for then in step.then
            if not _follows_at_once(rules, step, then)
        ),
    }
    return ("step", "year", "first for", "action", "what follows"), [
        (
            str(number),
            year_cell(case, step.year),
            ", ".join(begin.get(number, ())),
            step.action,
            _results(rules, step),
        )
        for number, step in rules.steps.items()
        if number in named
    ]


def alerts(case: Case, rules: Rulebook) -> list[str]:
    """A sentence for each."""
    said = []
    for alert in rules.alerts:
        year = rules.steps[rules.first[alert.watched[0]]].year
        among = (
            ""
            if len(alert.watched) == 1
            else "any of "
            if alert.needed == 1
            else f"{alert.needed} or more of "
        )
        by_step: dict[int | None, list[str]] = {}
        for component, number in alert.first.items():
            by_step.setdefault(number, []).append(component)
        instead = "; ".join(
            f"leave {', '.join(names)}"
            if number is None
            else f"begin with step {number} for {', '.join(names)}"
            for number, names in by_step.items()
        )
        said.append(
            f"If damage is found in {among}{', '.join(alert.watched)} in {when(case, year)}, {instead}."
        )
    return said
