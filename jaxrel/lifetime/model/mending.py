"""Which cracks a named repair can mend.

A repair with a `max_damage` mends up to that. Without one, a repair that renews only the initial defect, as
grinding does, is not for a component that is known to have failed or to be cracked past half of its critical
depth. Any other repair mends all.
"""

from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxrel.core.errors import is_traced
from jaxrel.deterioration import Chloride
from jaxrel.deterioration.law import innermost
from jaxrel.lifetime.model.components import Components, declared, law_of
from jaxrel.lifetime.model.repair import ALL
from jaxrel.lifetime.model.system import System
from jaxrel.observations import Indicator, Observation, Sizing, ThicknessGauge
from jaxrel.variables.vector import Values

MENDABLE_SHARE = 0.5  # of the critical depth


def is_shallow(system: System, name: str, component: int) -> bool:
    """Whether the repair renews no more than this component's initial defect, and has no limit of its own."""
    repair = system.repairs[name]
    variables = declared(system.components, component).keys()
    defect = variables & law_of(system.components, component).initial_defect
    if repair.max_damage is not None or repair.renews == ALL or not defect:
        return False
    return variables & repair.listed <= defect


def _medians(components: Components) -> Values:
    count = len(components.names)
    return components.values(jnp.zeros((len(components.random), count)), np.arange(count))


@eqx.filter_jit
def critical_damages(components: Components) -> Float[Array, " components"]:
    """At the medians of the variables."""
    return jax.vmap(components.law.critical)(_medians(components))


def why_not_mended(system: System, name: str | None, seen: Sequence[Observation]) -> str | None:
    """Why the repair of this name cannot mend what the rows of one life have `seen`, if it cannot."""
    if name not in system.repairs or not seen or is_traced(system.components, system.repairs):
        return None
    number = system.components.names.index(str(seen[0].component))
    limit = system.repairs[name].max_damage
    worst = _most_telling(system, seen)
    if worst is None or (limit is None and not is_shallow(system, name, number)):
        return None
    with jax.ensure_compile_time_eval():
        critical = float(np.asarray(critical_damages(system.components))[number])
        if worst.result == "found":
            # Under this law a component counts as failed before it has any damage.
            damage = 0 if isinstance(innermost(law_of(system.components, number)), Chloride) else critical
            finding = "found it failed"
        else:
            damage = np.asarray(worst.value).item()
            if isinstance(system.methods[str(worst.method)], ThicknessGauge):
                damage = float(_medians(system.components)["thickness"][number]) - damage
            finding = f"shows damage of {damage:g}" + " or more" * (worst.result != "measured")
    if limit is None:
        deepest = MENDABLE_SHARE * critical
        rule = f"a repair of the initial defect alone mends up to {deepest:g}, half of the critical depth"
    else:
        deepest = np.broadcast_to(limit, len(system.components.names))[number]
        rule = f"the repair's max_damage is {deepest:g}"
    # The limit may have been rounded to float32.
    if np.float32(damage) <= np.float32(deepest):
        return None
    return (
        f"{name!r} cannot mend {worst.component!r}: {worst.source} {finding}, and {rule}. Name the repair "
        f"that was made, such as a new weld, or give {name!r} the max_damage that it can mend"
    )


def _most_telling(system: System, seen: Sequence[Observation]) -> Observation | None:
    """The row with the deepest of the latest sizes; or a later one that found the component failed."""

    def latest(*kinds: type) -> list[Observation]:
        rows = [
            row
            for row in seen
            if isinstance(system.methods.get(str(row.method)), kinds)
            and (row.value is not None or Indicator in kinds)
        ]
        return [row for row in rows if row.year == rows[-1].year]

    def sign(row: Observation) -> int:
        """How the reading moves with the damage."""
        return -1 if isinstance(system.methods[str(row.method)], ThicknessGauge) else 1

    sized = latest(Sizing, ThicknessGauge)
    failed = [row for row in latest(Indicator) if row.result == "found"]
    if failed and (not sized or failed[0].year > sized[0].year):
        return failed[0]
    at_least = [row for row in sized if row.result != ("below" if sign(row) > 0 else "above")]
    return max(at_least, key=lambda row: sign(row) * np.asarray(row.value).item(), default=None)
