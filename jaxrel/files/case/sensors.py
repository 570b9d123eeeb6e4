"""Sensors in a case file: readings that change in proportion to each component's loss or damage."""

from typing import Any

import equinox as eqx
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxrel.core.errors import require, unknown
from jaxrel.core.special import as_float
from jaxrel.files.case.schema import Context, Section, at
from jaxrel.observations import Condition, Sensors


class _LinearResponse(eqx.Module):
    intact: Float[Array, " sensors"]
    if_lost: Float[Array, "components sensors"]
    per_damage: Float[Array, "components sensors"]

    def __call__(self, condition: Condition) -> Array:
        return self.intact + as_float(condition.failed) @ self.if_lost + condition.damage @ self.per_damage


class SensorsSection(Section):
    intact: list[float]
    if_lost: dict[str, list[float]] = {}  # noqa: RUF012 (pydantic copies it)
    per_damage: dict[str, list[float]] = {}  # noqa: RUF012
    std: list[float] | None = None
    covariance: list[list[float]] | None = None

    def build(self, context: Context) -> Sensors:
        count = len(self.intact)
        require(count > 0, "intact needs a reading for each sensor")
        require(bool(self.if_lost or self.per_damage), "give if_lost, per_damage or both")
        require((self.std is None) != (self.covariance is None), "give one of std and covariance")
        require(min(self.std or [1]) > 0, "each std must be positive")
        covariance: Any = self.covariance if self.std is None else np.diag(np.square(self.std))
        square = [len(row) for row in covariance] == [count] * count
        require(square, f"the errors must be those of {count} sensors, as intact is")
        changes = (self._changes(key, context) for key in ("if_lost", "per_damage"))
        return Sensors(_LinearResponse(as_float(self.intact), *changes), covariance=covariance)

    def _changes(self, key: str, context: Context) -> Float[Array, "components sensors"]:
        """A component that is not listed changes no reading."""
        place = {name: number for number, name in enumerate(context.names)}
        changes = np.zeros((len(place), len(self.intact)))
        for name, row in getattr(self, key).items():
            with at(key, name):
                require(name in place, unknown("component", name, place))
                require(len(row) == len(self.intact), f"give {len(self.intact)} numbers, one for each sensor")
            changes[place[name]] = row
        return as_float(changes)
