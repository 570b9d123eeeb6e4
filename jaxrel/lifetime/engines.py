"""The engines behind `assess`, and the choice among them."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from jaxrel.core.errors import InputError, require, unknown
from jaxrel.deterioration import Process
from jaxrel.lifetime import weighting
from jaxrel.lifetime.conditional.solve import TARGET_COV as CONDITIONAL_TARGET_COV
from jaxrel.lifetime.dbn import engine as dbn
from jaxrel.lifetime.hierarchical import engine as hierarchical
from jaxrel.lifetime.history import Model
from jaxrel.lifetime.job import Answer, Draws, Job
from jaxrel.lifetime.sampling import engine as sampling
from jaxrel.lifetime.system import System
from jaxrel.observations import Observation


class Engine(NamedTuple):
    name: str
    solve: Callable[[Job], Answer]
    obstacle: Callable[[System, Sequence[Observation]], str | None]  # why it cannot take a model, if so
    merit: str  # why `auto` takes it, when it can
    target_cov: float
    splits_at_repairs: bool = False
    draw: Callable[[Job, Model, int], Draws] | None = None
    # Why `auto` passes it by, though it could take the model.
    drawback: Callable[[System, Sequence[Observation]], str | None] = lambda *_: None


def _no_process(system: System, observations: Sequence[Observation]) -> str | None:
    return "the deterioration is a random process" if isinstance(system.components.law, Process) else None


# In the order in which `auto` tries them.
ENGINES = [
    Engine(
        "hierarchical",
        hierarchical.solve,
        lambda *model: _no_process(*model) or hierarchical.obstacle(*model),
        "the components are independent given a few shared factors",
        CONDITIONAL_TARGET_COV,
        draw=hierarchical.draw,
        drawback=hierarchical.drawback,
    ),
    Engine(
        "sampling",
        sampling.solve,
        _no_process,
        "it takes any dependence and any likelihood",
        sampling.TARGET_COV,
        splits_at_repairs=True,
        draw=sampling.draw,
    ),
    Engine("dbn", dbn.solve, dbn.obstacle, "it follows the damage from year to year", dbn.TARGET_COV),
    # It takes what sampling takes and stands behind it, so `auto` never comes to it.
    Engine("weighting", weighting.solve, _no_process, "", weighting.TARGET_COV),
]


def choose_engine(name: str, system: System, observations: Sequence[Observation]) -> tuple[Engine, str]:
    """The engine, and why it is the one."""
    names = ["auto", *(engine.name for engine in ENGINES)]
    require(name in names, unknown("engine", name, names))
    obstacles = {engine.name: engine.obstacle(system, observations) for engine in ENGINES}
    if name == "auto":
        obstacles = {e.name: obstacles[e.name] or e.drawback(system, observations) for e in ENGINES}
    able = [engine for engine in ENGINES if obstacles[engine.name] is None]
    if name == "auto" and able:
        passed = ENGINES[: ENGINES.index(able[0])]
        return able[0], "; ".join([able[0].merit, *(f"not {e.name}: {obstacles[e.name]}" for e in passed)])
    if name == "auto":
        raise InputError(
            "no engine can take this model. " + "; ".join(f"{n}: {o}" for n, o in obstacles.items())
        )
    if obstacles[name] is not None:
        remedy = f"Use the {able[0].name} engine" if able else "Nor can another"
        raise InputError(f"the {name} engine cannot take this model: {obstacles[name]}. {remedy}")
    return ENGINES[names.index(name) - 1], "it was asked for"
