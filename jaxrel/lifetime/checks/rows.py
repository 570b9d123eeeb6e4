"""The log-likelihood of each finding at any standard normals, apart from the rest of the structure."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxrel.lifetime.model.components import Components
from jaxrel.lifetime.model.lives import BLOCK, LifeKernel, Seen
from jaxrel.lifetime.model.record import Life, Rows, as_rows, life_table
from jaxrel.lifetime.model.system import System, dimension
from jaxrel.lifetime.model.unrolled import unrolled
from jaxrel.observations import Method, Observation, Outcome
from jaxrel.observations.observation import FINDINGS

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
    start: Float[np.ndarray, " rows"]  # of the life
    arrays: Rows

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
            outcome = (part[None, row, None] for part in self.arrays.outcome)
            seen = Seen(
                np.array([self.kernel.methods.index(self.method_names[number])]),
                self.arrays.age[None, row, None].astype(float),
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
    numbers = [
        number
        for number, row in enumerate(observations)
        if row.component is not None
        and row.result in FINDINGS
        and np.asarray(row.value).size == 1
        and lives[life_of[number]].wall_from is None  # such a life cannot be judged by its own normals
    ]
    if not numbers:
        return None
    numbers.sort(key=lambda number: (lives[life_of[number]].component, life_of[number]))
    rows = [observations[number] for number in numbers]
    arrays = as_rows(system, observations, numbers)
    names, method = np.unique([str(row.method) for row in rows], return_inverse=True)
    return FindingRows(
        observations=rows,
        lives=lives,
        components=system.components,
        kernel=LifeKernel.of(system, rows),
        method_names=names.tolist(),
        methods=[system.methods[name] for name in names],  # type: ignore[misc]
        method=method,
        component=np.array([lives[life].component for life in arrays.life], "int32"),
        start=(arrays.year - arrays.age).astype(float),
        arrays=arrays,
    )
