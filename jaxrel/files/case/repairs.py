"""The `[repairs.NAME]` tables of a case file."""

from typing import Any

import numpy as np

from jaxrel.core.errors import require, unknown
from jaxrel.files.case.schema import Context, Section, at
from jaxrel.files.case.variables import numbers
from jaxrel.lifetime import Components, Repair
from jaxrel.lifetime.model.components import declared
from jaxrel.lifetime.model.repair import ALL


class RepairSection(Section):
    renews: Any
    max_damage: Any = None
    removes_wall: bool = False

    def build(self, components: Components, context: Context) -> Repair:
        with at("renews"):
            known = declared(components)
            repair = Repair(self.renews)
            for variable in repair.listed:
                advice = 'for a new component write renews = "all", with no brackets'
                require(
                    variable in known, advice if variable == ALL else unknown("variable", variable, known)
                )
        with at("removes_wall"):
            repair = Repair(repair.renews, removes_wall=self.removes_wall)
            cracks = "initial_depth" in known or "least_thickness" in known
            require(
                cracks or not self.removes_wall,
                "no law of the case has a crack whose depth could be ground out",
            )
        if self.max_damage is None:
            return repair
        with at("max_damage"):
            deepest = numbers(self.max_damage, context)
            count = len(context.names)
            require(np.shape(deepest) in ((), (count,)), f"give one number, or {count}")
            return Repair(repair.renews, max_damage=deepest, removes_wall=self.removes_wall)
