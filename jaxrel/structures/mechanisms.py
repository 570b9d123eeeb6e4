"""A frame as some of its collapse mechanisms: one matrix product gives the capacity of any state."""

from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from jaxrel.core.kernel import full_precision
from jaxrel.core.special import as_float
from jaxrel.structures.limit_analysis import PERMANENT, Mechanism
from jaxrel.structures.structure import Structure, names_of, scattered
from jaxrel.variables.vector import Values

_FEWEST = 16  # their number is padded to a power of two, so that kernels recur
_AT_ONCE = 2**18  # states times mechanisms, on the host
_NO_BOUND = 1e30
_ROUNDING = 1e-6  # of the work in a mechanism


class Mechanisms(Structure):
    """The capacity is the least of their loads. Without a `partner`, that is an upper bound on the true one.

    Two members in line, such as the halves of a diagonal, may be partners. A mechanism that stretches one
    could as well stretch the other, so the loss of either saves that work. The capacity is then an estimate,
    which needs far fewer mechanisms.
    """

    # The work of each member while it stands; and, with partners, the more that it does while both stand.
    of_member: Float[Array, "terms mechanisms"]
    of_rest: Float[Array, " mechanisms"]  # that of the other bars, less that of the permanent load
    of_gravity: Bool[Array, " mechanisms"]  # marks those of the permanent load, which leave all or nothing
    partner: Int[Array, " members"] | None

    def _terms(self, xp: Any, lost: Any) -> Any:
        standing = xp.logical_not(lost)
        if self.partner is None:
            return standing
        return xp.concatenate([standing, standing & standing[..., xp.asarray(self.partner)]], -1)

    def capacity(self, state: Array, v: Values) -> Array:
        terms = as_float(self._terms(jnp, state))
        return scattered(_least_load(terms, self.of_member, self.of_rest, self.of_gravity), v)

    def on_host(self, states: Bool[np.ndarray, "states members"]) -> Float[np.ndarray, " states"]:
        """The capacities of some states, without scatter. It compiles nothing."""
        _, example, which = np.unique(names_of(states), return_index=True, return_inverse=True)
        arrays = [np.asarray(array) for array in (self.of_member, self.of_rest, self.of_gravity)]
        lots = np.array_split(example, len(example) * len(self.of_rest) // _AT_ONCE + 1)
        least = [_loads(np, self._terms(np, states[lot]), *arrays).min(-1) for lot in lots]
        return np.concatenate(least).clip(0)[which]

    def holds(self, other: "Mechanisms") -> bool:
        """Whether it has all the `other`'s mechanisms."""
        own, others = ({*map(bytes, np.vstack([m.of_member, m.of_rest]).T.copy())} for m in (self, other))
        return others <= own


def _loads(xp: Any, standing: Any, of_member: Any, of_rest: Any, of_gravity: Any) -> Any:
    with full_precision():
        loads = standing @ of_member + of_rest
    if xp is np and not of_gravity.any():
        return loads
    return xp.where(of_gravity, xp.where(loads < -_ROUNDING, 0, _NO_BOUND), loads)


@jax.custom_jvp
def _least_load(standing: Array, of_member: Array, of_rest: Array, of_gravity: Array) -> Array:
    return _loads(jnp, standing, of_member, of_rest, of_gravity).min().clip(0)


@_least_load.defjvp
def _of_the_weakest(primals: Any, tangents: Any) -> tuple[Array, Array]:
    """Only that mechanism's number is kept for the backward pass."""
    loads = _loads(jnp, *primals)
    weakest = loads.argmin()
    slope = (primals[0] * tangents[1][:, weakest]).sum() + tangents[2][weakest]
    return loads.min().clip(0), jnp.where(loads.min() > 0, slope, 0)


def distinct(mechanisms: Iterable[Mechanism]) -> tuple[list[Mechanism], Int[np.ndarray, " padded"]]:
    """Each once; and their numbers, with the last repeated up to a size that recurs."""
    found = list({_name(mechanism): mechanism for mechanism in mechanisms}.values())
    return found, np.arange(max(_FEWEST, 1 << (len(found) - 1).bit_length())).clip(max=len(found) - 1)


def _name(mechanism: Mechanism) -> tuple[bool, bytes]:
    """The same for mechanisms that give the same bound, but for rounding."""
    work = np.append(mechanism.work.sum(1), mechanism.of_permanent)
    unit = 2.0 ** np.frexp(mechanism.factor or np.abs(work[work != 0]).min(initial=1))[1]
    return mechanism.case == PERMANENT, (np.round(work / unit, 7) * unit + 0.0).tobytes()
