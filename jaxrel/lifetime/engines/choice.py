"""The engines behind `assess`, and the choice among them."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from jaxrel.core.errors import InputError, require, unknown
from jaxrel.deterioration import Process
from jaxrel.lifetime.engines.dbn import engine as dbn
from jaxrel.lifetime.engines.hierarchical import engine as hierarchical
from jaxrel.lifetime.engines.job import Answer, Draws, Job
from jaxrel.lifetime.engines.sampling import engine as sampling
from jaxrel.lifetime.engines.stages.solve import TARGET_COV as HIERARCHICAL_TARGET_COV
from jaxrel.lifetime.engines.weighting import engine as weighting
from jaxrel.lifetime.model.history import LifetimeModel
from jaxrel.lifetime.model.record import Window, windows
from jaxrel.lifetime.model.system import System
from jaxrel.observations import Observation

Question = tuple[System, Sequence[Observation], Sequence[Window]]
explain = sampling.explain  # it takes any model with a law, and so looks at a doubtful record for all


class Engine(NamedTuple):
    """An engine, as `assess` sees it."""

    name: str
    solve: Callable[[Job], Answer]
    obstacle: Callable[[*Question], str | None]  # why it cannot take a model, if so
    merit: str  # why `auto` takes it, when it does
    target_cov: float
    one_pass: bool = False  # whether a job may have many windows
    splits_at_repairs: bool = False
    draw: Callable[[Job, LifetimeModel, int], Draws] | None = None
    # In evaluations of the law. Without one, `auto` comes to it only if no other can take the model.
    cost: Callable[[*Question], float] | None = None

    def windows(self, system: System, observations: Sequence[Observation], smooth: bool) -> list[Window]:
        """The stretches of years for which this engine needs a posterior of its own."""
        return windows(system.years, observations, smooth, at_repairs=self.splits_at_repairs)


def _no_process(system: System, *_: object) -> str | None:
    """The obstacle of an engine that needs the damage as a function of age."""
    return "the deterioration is a random process" if isinstance(system.components.law, Process) else None


ENGINES = [
    Engine(
        "hierarchical",
        hierarchical.solve,
        lambda *question: _no_process(*question) or hierarchical.obstacle(*question),
        "the components are independent given their common factors",
        HIERARCHICAL_TARGET_COV,
        one_pass=True,
        draw=hierarchical.draw,
        cost=hierarchical.cost,
    ),
    Engine(
        "sampling",
        sampling.solve,
        _no_process,
        "it takes any dependence and any likelihood",
        sampling.TARGET_COV,
        splits_at_repairs=True,
        draw=sampling.draw,
        cost=sampling.cost,
    ),
    Engine("dbn", dbn.solve, dbn.obstacle, "it follows the damage from year to year", dbn.TARGET_COV),
    # It takes what sampling takes, so `auto` never comes to it.
    Engine("weighting", weighting.solve, _no_process, "", weighting.TARGET_COV),
]


def choose_engine(
    name: str, system: System, observations: Sequence[Observation], *, smooth: bool = False
) -> tuple[Engine, str]:
    """The engine, and why it is the one. `auto` takes the cheapest that can take the model."""
    names = ["auto", *(engine.name for engine in ENGINES)]
    require(name in names, unknown("engine", name, names))

    def question(engine: Engine) -> Question:
        return system, observations, engine.windows(system, observations, smooth)

    def obstacle(engine: Engine) -> str | None:
        return engine.obstacle(*question(engine))

    if name != "auto":
        asked = ENGINES[names.index(name) - 1]
        if (reason := obstacle(asked)) is None:
            return asked, "it was asked for"
        able = next((engine for engine in ENGINES if obstacle(engine) is None), None)
        remedy = f"Use the {able.name} engine" if able else "Nor can another"
        raise InputError(f"the {name} engine cannot take this model: {reason}. {remedy}")

    reasons: dict[str, str] = {}
    costs: dict[Engine, float] = {}
    for engine in ENGINES:
        if engine.cost is None and costs:
            break
        if (reason := obstacle(engine)) is not None:
            reasons[engine.name] = reason
        else:
            costs[engine] = engine.cost(*question(engine)) if engine.cost else 0
    if not costs:
        raise InputError(
            "no engine can take this model. " + "; ".join(f"{n}: {r}" for n, r in reasons.items())
        )
    best = min(costs, key=costs.__getitem__)
    for engine in list(costs)[: list(costs).index(best)]:
        reasons[engine.name] = f"it would take about {costs[engine] / costs[best]:.2g} times as long"
    return best, "; ".join([best.merit, *(f"not {name}: {reason}" for name, reason in reasons.items())])
