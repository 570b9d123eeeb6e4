"""What deterioration that is a random process offers."""

import abc
import math
from collections.abc import Collection, Mapping
from typing import ClassVar

import numpy as np
from jax import Array

from jaxrel.core.errors import InputError, require
from jaxrel.core.special import as_float
from jaxrel.deterioration.law import Law
from jaxrel.variables.vector import Values


class Process(Law):
    """A component starts with a reserve, loses a random part of it each year, and fails when none is left.

    Each year has a standard normal of its own, which sets that year's `driver`, which sets its wear. A method
    sees the driver among the variables, under that name. All functions here work element by element.
    """

    initial: ClassVar[str]  # the variable that is the damage at age 0; only `reserve` may read it
    driver: ClassVar[str]

    @abc.abstractmethod
    def reserve(self, v: Values) -> Array:
        """The wear that a component can take at age 0; negative if it has failed already.

        Args:
            v: The values of the variables, by name.
        """

    @abc.abstractmethod
    def damage_at(self, v: Values, reserve: Array) -> Array:
        """The damage when so much reserve is left. At a reserve of zero it is the critical one.

        Args:
            v: The values of the variables, by name.
            reserve: In the unit of the wear.
        """

    @abc.abstractmethod
    def drive(self, v: Values, u: Array, age: Array) -> Array:
        """The driver of one year. It rises with `u`.

        Args:
            v: The values of the variables, by name.
            u: The year's standard normal.
            age: At the end of that year, in years.
        """

    def wear(self, v: Values, driver: Array) -> Array:
        """The reserve that one year takes; never negative.

        Args:
            v: The values of the variables, by name.
            driver: That year's.
        """
        return driver

    def persistence(self, v: Values) -> Array | None:
        """The correlation of the normals of one year and the next; None if years are independent.

        Args:
            v: The values of the variables, by name.
        """
        return None

    @property
    def initial_defect(self) -> tuple[str, ...]:
        return (self.initial,)

    def try_out(self, v: Values) -> Array:
        return self.damage_at(v, self.reserve(v) - self.wear(v, self.drive(v, as_float(0), as_float(1))))

    def check_above(self, variables: Collection[str], name: str, low: float, high: float = math.inf) -> None:
        """Refuse a constant that is out of range. It is for a subclass's `check`.

        Args:
            variables: Those that were given.
            name: The one to check.
            low: It must be above this,
            high: and at most this.
        """
        value = variables.get(name) if isinstance(variables, Mapping) else None
        if isinstance(value, int | float | np.ndarray | Array):
            limits = f"above {low}" + (f" and at most {high}" if high < math.inf else "")
            require((value > low) & (value <= high), f"{type(self).__name__}: {name} must be {limits}")

    def damage(self, v: Values, age: Array) -> Array:
        raise InputError(
            f"{type(self).__name__} is a random process, so its variables do not settle the damage at an "
            "age: rel.posterior draws histories of it"
        )
