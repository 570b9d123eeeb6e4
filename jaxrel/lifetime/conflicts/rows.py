"""The log-likelihood of each finding at any standard normals, apart from the rest of the structure."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from jaxrel.core.kernel import Kernel
from jaxrel.deterioration.changing import with_start
from jaxrel.lifetime.model.components import Components
from jaxrel.lifetime.model.history import condition_of
from jaxrel.lifetime.model.record import Life, life_table
from jaxrel.lifetime.model.system import System, dimension
from jaxrel.lifetime.model.unrolled import unrolled
from jaxrel.observations import Method, Observation, Outcome
from jaxrel.observations.observation import FINDINGS, NOT_FOUND

LEAST_LOG_LIKELIHOOD = -1e6  # stands for a finding that cannot be
_CHUNK = 4096  # findings in one call, so that a kernel is compiled only once


class FindingRows(NamedTuple):
    """The findings of single components, sorted by component."""

    observations: list[Observation]
    lives: list[Life]
    components: Components
    methods: list[Method]
    method: Int[np.ndarray, " rows"]
    component: Int[np.ndarray, " rows"]
    life: Int[np.ndarray, " rows"]
    start: Float[np.ndarray, " rows"]  # of the life
    age: Float[np.ndarray, " rows"]
    found: Bool[np.ndarray, " rows"]
    measured: Bool[np.ndarray, " rows"]
    value: Float[np.ndarray, " rows"]

    @property
    def campaign_dimension(self) -> int:
        """The most normals that any method has of its own."""
        return max(dimension(method.campaign_variables) for method in self.methods)

    def evaluate(
        self,
        numbers: Int[np.ndarray, " some"],
        normals: Float[np.ndarray, "points some random"],
        of_campaign: Float[np.ndarray, "points some campaign"],
    ) -> tuple[Float[np.ndarray, "points some"], Float[np.ndarray, "points some"]]:
        """The log-likelihood of each of these rows, and the damage that it saw."""
        row = np.tile(numbers, len(normals))
        normals, of_campaign = (part.reshape(len(row), part.shape[-1]) for part in (normals, of_campaign))
        results = np.zeros((2, len(row)))
        for number, method in enumerate(self.methods):
            own = np.flatnonzero(self.method[row] == number)
            for start in range(0, len(own), _CHUNK):
                places = np.resize(own[start : start + _CHUNK], _CHUNK)
                at = row[places]
                outcome = Outcome(self.found[at], self.measured[at], self.value[at])
                times = self.start[at], self.age[at]
                arguments = self.component[at], normals[places], *times, of_campaign[places], outcome
                results[:, places] = jax.device_get(_terms(self.components, method, *arguments))
        log_likelihood, damage = results.reshape(2, -1, len(numbers))
        return np.fmax(log_likelihood, LEAST_LOG_LIKELIHOOD), damage


def rows_of(system: System, observations: Sequence[Observation]) -> FindingRows | None:
    """The findings of single components as arrays; None if none was inspected."""
    system = unrolled(system)
    lives, life_of = life_table(system, observations)
    local = [
        (row, life)
        for row, life in zip(observations, life_of, strict=True)
        if row.component is not None and row.result in FINDINGS and np.asarray(row.value).size == 1
    ]
    if not local:
        return None
    local.sort(key=lambda item: (lives[item[1]].component, item[1]))
    rows = [row for row, _ in local]
    names, method = np.unique([str(row.method) for row in rows], return_inverse=True)
    return FindingRows(
        observations=rows,
        lives=lives,
        components=system.components,
        methods=[system.methods[name] for name in names],  # type: ignore[misc]
        method=method,
        component=np.array([lives[life].component for _, life in local], "int32"),
        life=np.array([life for _, life in local]),
        start=np.array([lives[life].start for _, life in local], float),
        age=np.array([row.year - lives[life].start for row, life in local], float),
        found=np.array([row.result not in NOT_FOUND for row in rows]),
        measured=np.array([row.result == "measured" for row in rows]),
        value=np.array([0 if row.value is None else np.asarray(row.value).item() for row in rows], float),
    )


@Kernel
def _terms(components: Components, method: Method, *arguments: Any) -> tuple[Array, Array]:
    """The log-likelihood and the damage for a chunk of findings by one `method`, each at its own normals."""

    def one(
        component: Array, normals: Array, start: Array, age: Array, of_campaign: Array, outcome: Outcome
    ) -> tuple[Array, Array]:
        values = with_start(components.law, components.values(normals, component), start)
        condition = condition_of(components.law, values, age)
        if (own := method.campaign_variables) is not None:
            condition = condition._replace(
                variables=condition.variables | own.from_normal(of_campaign[: own.dimension])
            )
        return method.log_likelihood(condition, outcome), condition.damage

    return jax.vmap(one)(*arguments)
