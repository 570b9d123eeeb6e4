"""From the components' chances of loss to the members'. A member is lost while any of its components is."""

from functools import reduce
from typing import Any, NamedTuple

import jax
from jaxtyping import Float

from jaxrel.core.arrays import library
from jaxrel.planning.acting.renewal import LossTables
from jaxrel.planning.model.inspector import Inspector
from jaxrel.planning.model.steps import Steps


class MemberTables(NamedTuple):
    """The chances of each member in each future, whether or not the structure stands."""

    first: Float[Any, "now+steps members futures"]  # to be lost for the first time: in a past year, or a step
    again: Float[Any, "steps members futures"]  # to be lost after an earlier loss was repaired
    mended: Float[Any, "steps members futures"]  # to be lost, and whole again after the step's campaign
    # The expected cost of that campaign's repairs: in a member that was never lost, and in any.
    sound_bill: Float[Any, "steps members futures"]
    bill: Float[Any, "steps members futures"]


def member_tables(inspector: Inspector, tables: LossTables, steps: Steps) -> MemberTables:
    xp = library()
    price = inspector.repair_price[:, None]
    by_component = MemberTables(
        first=xp.concatenate([tables.past, tables.first]),
        again=tables.again,
        mended=steps.by_step(tables.lost_repairs),
        sound_bill=steps.by_step(price * tables.sound_repairs),
        bill=steps.by_step(price * tables.repairs),
    )

    def in_column(column: Any) -> MemberTables:
        return jax.tree.map(lambda table: table[:, column] * (column >= 0)[:, None], by_component)

    return reduce(_either, map(in_column, inspector.columns))


def _either(one: MemberTables, other: MemberTables) -> MemberTables:
    """Of two independent parts. Every change of P(A or B) is written as a sum, which loses no digits."""
    xp = library()
    future = slice(len(one.first) - len(one.again), None)

    def states(part: MemberTables) -> tuple[Any, Any]:
        """At the end of each step, before its campaign: the chance never to have been lost, and not to be."""
        never = 1 - xp.cumsum(part.first, 0)
        return never, never[future] + xp.cumsum(part.mended - part.again, 0) - part.mended

    (never, whole), (other_never, other_whole) = states(one), states(other)
    first = one.first * other_never + other.first * (never + one.first)
    falls, other_falls = one.first[future] + one.again, other.first[future] + other.again
    return MemberTables(
        first=first,
        again=falls * other_whole + other_falls * (whole + falls) - first[future],
        mended=one.mended * other_whole + other.mended * (whole + one.mended),
        sound_bill=one.sound_bill * other_never[future] + other.sound_bill * never[future],
        bill=one.bill + other.bill,
    )
