"""The record grouped by component: what the engines need to treat components that are alike only once."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxrel.lifetime.model.record import Life, life_table
from jaxrel.lifetime.model.system import System
from jaxrel.observations import Observation


class Finding(NamedTuple):
    """An observation of one component, apart from whose it is."""

    year: int
    method: str
    life: int  # counted within its chain
    age: int
    result: str
    value: float


class LifeChain(NamedTuple):
    """Successive lives of one component that pass variables on. Most chains are a single life."""

    component: int
    lives: tuple[int, ...]
    findings: tuple[Finding, ...]  # in the order of the years

    def known(self, until: int) -> tuple[Finding, ...]:
        """The findings up to the year `until`."""
        return tuple(finding for finding in self.findings if finding.year <= until)


def chains(system: System, observations: Sequence[Observation]) -> tuple[list[Life], list[LifeChain]]:
    """The lives under the checked `observations`, and their chains."""
    lives, life_of = life_table(system, observations)
    linked: dict[int, list[int]] = {}
    for number, life in enumerate(lives):
        linked.setdefault(life.first_of_chain, []).append(number)
    findings: dict[int, list[Finding]] = {first: [] for first in linked}
    for row, number in zip(observations, life_of, strict=True):
        if row.component is not None and row.result != "repaired":
            life = lives[number]
            place = linked[life.first_of_chain].index(number)
            value = 0.0 if row.value is None else np.asarray(row.value, float).item()
            finding = Finding(row.year, str(row.method), place, row.year - life.start, row.result, value)
            findings[life.first_of_chain].append(finding)
    return lives, [
        LifeChain(lives[first].component, tuple(linked[first]), tuple(findings[first])) for first in linked
    ]


def peers(system: System, observations: Sequence[Observation]) -> np.ndarray:
    """A number for each component, equal where two have the same model and the same record."""
    lives, linked = chains(system, observations)
    keys: list[list[Any]] = [[kind] for kind in system.components.kinds()]
    for chain in linked:
        spans = [
            (lives[n].start, lives[n].ground, *map(chain.lives.index, lives[n].origin)) for n in chain.lives
        ]
        keys[chain.component].append((*spans, chain.findings))
    numbers: dict[Any, int] = {}
    return np.array([numbers.setdefault(tuple(key), len(numbers)) for key in keys])
