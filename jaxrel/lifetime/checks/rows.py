"""The log-likelihood of each finding at any standard normals, apart from the rest of the structure."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxrel.lifetime.model.components import Components
from jaxrel.lifetime.model.lives import BLOCK, LifeKernel, Seen
from jaxrel.lifetime.model.record import Life, life_table
from jaxrel.lifetime.model.system import System, dimension
from jaxrel.lifetime.model.unrolled import unrolled
from jaxrel.observations import Method, Observation, Outcome
from jaxrel.observations.observation import FINDINGS, NOT_FOUND

LEAST_LOG_LIKELIHOOD = -1e6  # stands for a finding that cannot be


class FindingRows(NamedTuple):
    """The findings of single components, sorted by component."""

    observations: list[Observation]
    lives: list[Life]
    components: Components
    kernel: LifeKernel
    method_names: list[str]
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

    @property
    def own_share(self) -> Float[np.ndarray, "random components"]:
        """The standard deviation of each variable's residual."""
        factors = self.components.variables.factors
        ones = np.ones(len(self.components.names))
        own = [
            ones * (np.asarray(factors[name].own) if name in factors else 1)
            for name in self.components.random
        ]
        return np.reshape(own, (-1, len(ones)))

    def evaluate(
        self,
        numbers: Int[np.ndarray, " some"],
        normals: Float[np.ndarray, "points some random"],
        of_campaign: Float[np.ndarray, "points some campaign"],
    ) -> tuple[Float[np.ndarray, "points some"], Float[np.ndarray, "points some"]]:
        """Each of these rows' log-likelihood, and the damage that it saw. The points fill whole blocks."""
        results = np.zeros((2, *normals.shape[:2]))
        campaign = np.zeros((len(normals), len(numbers), self.kernel.campaign_dimension))
        campaign[..., : of_campaign.shape[-1]] = of_campaign
        for number, method in enumerate(self.methods):
            own = np.flatnonzero(self.method[numbers] == number)
            row = numbers[own]
            # The points of a row share a block, unless each has its own values of the method's variables.
            alone = method.campaign_variables is not None
            points = normals[:, own].T
            points = points[..., None].repeat(BLOCK, -1) if alone else points[:, :, None]
            outcome: Any = (part[None, row, None] for part in (self.found, self.measured, self.value))
            seen = Seen(
                np.array([self.kernel.methods.index(self.method_names[number])]),
                self.age[None, row, None],
                Outcome(*outcome),
                campaign[: points.shape[2], own].swapaxes(0, 1)[None],
            )
            terms = self.kernel(self.component[row, None], self.start[row, None], points, seen)[1:]
            results[:, :, own] = [(part[0, ..., 0] if alone else part[0, :, 0]).T for part in terms]
        return np.fmax(results[0], LEAST_LOG_LIKELIHOOD), results[1]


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
        kernel=LifeKernel.of(system, rows),
        method_names=names.tolist(),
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
