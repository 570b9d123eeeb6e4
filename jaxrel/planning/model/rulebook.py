"""What a plan does after each result, as a table of steps."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

UNNAMED_REPAIR = "repair"


class Step(NamedTuple):
    """One inspection or repair of a component, and the step that follows each of its results.

    Attributes:
        year: Of the life. The step is taken at its end.
        action: The name of a method, or of a repair; `repair` for one that has none.
        is_repair: Which of the two it is.
        then: For each result, the number of the next step, or None to leave the component as it is. A
            repair's results are `mended` and `too deep`, a measurement's the classes between its `edges`, and
            any other method's `none` and `found`.
        edges: The rising readings at which a measurement's classes part. The first class includes `none`.
    """

    year: int
    action: str
    is_repair: bool
    then: tuple[int | None, ...]
    edges: tuple[float, ...] = ()

    @property
    def results(self) -> list[dict[str, Any]]:
        """Each with the step that is `next`. A measurement's have the limits `from` and `below`, or None."""
        if not self.edges:
            names = ("mended", "too deep") if self.is_repair else ("none", "found")
            return [{"result": name, "next": then} for name, then in zip(names, self.then, strict=False)]
        classes = zip((None, *self.edges), (*self.edges, None), self.then, strict=True)
        return [
            {"result": "measured", "from": low, "below": high, "next": then} for low, high, then in classes
        ]


class Alert(NamedTuple):
    """Findings in some components' first step that change what is done with their neighbours.

    Attributes:
        watched: The components. Their first steps are in one year.
        needed: In how many of them damage must be found.
        first: The step with which each neighbour then begins, in place of its usual one; None for none.
    """

    watched: tuple[str, ...]
    needed: int
    first: Mapping[str, int | None]


class Rulebook(NamedTuple):
    """The rules of a plan. Each component follows its own way through the steps.

    Attributes:
        steps: By their numbers, from 1. Alike components share them.
        first: The step with which each component begins. One that is not named is left as it is.
        alerts: Where a finding calls for a look at the neighbours.
    """

    steps: Mapping[int, Step]
    first: Mapping[str, int]
    alerts: tuple[Alert, ...] = ()

    def if_nothing_is_found(self, component: str) -> Iterator[Step]:
        """The steps that a component goes through, if each has its first result.

        Args:
            component: Its name.
        """
        number = self.first.get(component)
        while number is not None:
            yield self.steps[number]
            number = self.steps[number].then[0]

    def to_dict(self) -> dict[str, Any]:
        """The `rules` and the `alerts`, as `jaxrel plan --json` prints them."""
        begin: dict[int, list[str]] = {number: [] for number in self.steps}
        for component, number in self.first.items():
            begin[number].append(component)
        rules = [
            {
                "step": number,
                "first_for": begin[number],
                "year": step.year,
                "action": step.action,
                "results": step.results,
            }
            for number, step in self.steps.items()
        ]
        alerts = [
            {"watched": list(alert.watched), "needed": alert.needed, "first": dict(alert.first)}
            for alert in self.alerts
        ]
        return {"rules": rules, "alerts": alerts}

    @staticmethod
    def from_dict(content: dict[str, Any]) -> "Rulebook":
        """The inverse of `to_dict`.

        Args:
            content: What `to_dict` gave.
        """
        steps = {
            int(rule["step"]): Step(
                year=int(rule["year"]),
                action=rule["action"],
                is_repair=rule["results"][0]["result"] == "mended",
                then=tuple(result["next"] for result in rule["results"]),
                edges=tuple(result["below"] for result in rule["results"] if result.get("below") is not None),
            )
            for rule in content["rules"]
        }
        first = {name: int(rule["step"]) for rule in content["rules"] for name in rule["first_for"]}
        alerts = (Alert(tuple(one["watched"]), one["needed"], one["first"]) for one in content["alerts"])
        return Rulebook(steps, first, tuple(alerts))
