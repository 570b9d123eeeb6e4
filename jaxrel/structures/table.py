"""Capacities from pushover analyses of the intact structure, of single losses and of combinations."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from jaxrel.core.arrays import on_host
from jaxrel.core.errors import InputError, require, unknown
from jaxrel.core.special import as_float
from jaxrel.structures.interaction import fitted_power
from jaxrel.structures.structure import Members, Structure, member_list, scattered, state_index, with_scatter
from jaxrel.variables.vector import Values

MAX_MEMBERS = 2000
MAX_TABULATED = 22  # up to so many members, every state gets an entry: 32 MB at most
MAX_COMBINED = 100_000  # beyond that, the listed combinations times the members of the longest
RULES = "bound", "product", "fitted"
LARGEST_RISE = 0.1  # of the intact capacity: up to this, a rise with damage is taken for a pushover's noise
_LOG_ZERO = -1e4  # stands for the logarithm of no capacity, and can be added up

Listed = dict[tuple[int, ...], float]  # the capacity of each listed state, by its lost members' numbers


class RisingCapacity(InputError):
    """The state with the `lost` members is listed as far stronger than that with `fewer` of them."""

    lost: frozenset[str]
    fewer: frozenset[str]


class _Sparse(NamedTuple):
    """The listed states alone. Combinations have two losses or more; the first is padding and never holds."""

    intact: Float[Array, ""]
    single: Float[Array, " members"]  # by the rule, where it is not listed
    single_listed: Bool[Array, " members"]
    log_ratio: Float[Array, " members"]  # of the single loss's capacity to the intact one, times the power
    log_rest: Float[Array, " members"]  # what the power takes from that
    members: Int[Array, "combinations widest"]
    used: Bool[Array, "combinations widest"]
    size: Int[Array, " combinations"]
    capacity: Float[Array, " combinations"]
    log_shortfall: Float[Array, " combinations"]  # of the capacity against the product of its ratios


class CapacityTable(Structure):
    """The capacities of some damaged states, and a rule for the others.

    Args:
        capacities: The load that is carried, in the load's unit, by tuple of lost members; `()` is the
            intact state. A loss adds no capacity: a state that is listed above one with only some of its
            losses gets that state's capacity.
        members: The components of each member, for up to 2,000 members.
        unlisted: The capacity of a state that is left out. With `"bound"` it is the largest listed for a
            state with those losses and more, or else zero; that is conservative, because losing a member
            adds no capacity. With `"product"` it is the least, over the listed states within it, of that
            state's capacity times the single-loss ratios of the other lost members; that is an estimate,
            and needs every single loss. `"fitted"` is the same with a power on those ratios that is fitted
            to the listed combinations; a single loss that is left out is as weak as the weakest listed.
        scatter: The coefficient of variation of a lognormal factor of mean 1 on all capacities.

    Raises:
        InputError: If a state is listed twice, a capacity is negative, a needed state is missing, or further
            losses raise a capacity by more than a tenth of the intact one.
    """

    # Bit i of the index is set when member i is lost. None with more than 22 members.
    table: Float[Array, " states"] | None
    _listed: Bool[Array, " states"] | None
    _sparse: _Sparse | None
    unlisted: str = eqx.field(static=True)
    _complete: bool = eqx.field(static=True)
    _error: Array

    def __init__(
        self,
        capacities: Mapping[Any, float],
        *,
        members: Members,
        unlisted: str = "bound",
        scatter: Any = 0.0,
    ) -> None:
        self.members = member_list(members)
        self.variables = with_scatter(scatter)
        names = list(map(str, members))
        require(
            len(names) <= MAX_MEMBERS,
            f"a capacity table may have {MAX_MEMBERS:,} members, not {len(names):,}",
        )
        require(unlisted in RULES, f"capacity table: {unknown('rule for unlisted states', unlisted, RULES)}")
        listed = _without_rises(_checked(capacities, names), names)
        if unlisted == "product":
            _require_single_losses(listed, names)
        self.unlisted = unlisted
        self._complete = len(listed) == 2 ** len(names)
        single, power, error = _single_losses(listed, len(names), unlisted), 1.0, 1.0
        if unlisted == "fitted":
            power, error = fitted_power(listed, single)
        self._error = jax.device_put(np.float32(error))
        if len(names) <= MAX_TABULATED:
            self.table, self._listed = _every_state(listed, single, power, unlisted)
            self._sparse = None
        else:
            self.table = self._listed = None
            self._sparse = _listed_states(listed, single, power)

    def capacity(self, state: Array, v: Values) -> Array:
        return scattered(self._look_up(state)[0], v)

    @property
    def has_unlisted_states(self) -> bool:
        return not self._complete

    @property
    def error_of_rule(self) -> float:
        """By how much the probability of the unlisted combinations may be off, as a share of it."""
        return float(self._error)

    @property
    def combinations(self) -> Array | None:
        if self._sparse is None:  # so few members that a sampler tries their combinations itself
            return None
        members, used = on_host((self._sparse.members, self._sparse.used))
        return ((members[..., None] == np.arange(len(self._sparse.single))) & used[..., None]).any(1)

    def is_unlisted(self, state: Array) -> Array:
        return ~self._look_up(state)[1]

    def weakest(self) -> "CapacityTable":
        """The table with its unlisted states as weak as the listed ones allow.

        Returns:
            The same capacities, under the rule `"bound"`.
        """
        return self.with_capacities({}, "bound")

    def with_capacities(self, more: Mapping[Any, float], unlisted: str | None = None) -> "CapacityTable":
        """The table with further states listed.

        Args:
            more: Their capacities, by tuple of lost members.
            unlisted: The rule for the others; by default this table's.
        """
        members = dict(self.members or ())
        table = CapacityTable(self.listed() | dict(more), members=members, unlisted=unlisted or self.unlisted)  # type: ignore[arg-type]
        return eqx.tree_at(lambda t: t.variables, table, self.variables, is_leaf=lambda node: node is None)

    def listed(self) -> dict[tuple[str, ...], float]:
        """The capacities that it lists, by tuple of lost members."""
        names = np.array([name for name, _ in self.members or ()])
        if self._sparse is None:
            states = np.flatnonzero(np.asarray(self._listed))
            lost = states[:, None] >> np.arange(len(names)) & 1 == 1
            capacities = np.asarray(self.table)[states]
        else:
            sparse = on_host(self._sparse)
            singles = np.eye(len(names), dtype=bool)[sparse.single_listed]
            lost = np.concatenate([np.asarray(self.combinations), singles])  # the first has no loss
            capacities = np.concatenate(
                [[sparse.intact], sparse.capacity[1:], sparse.single[sparse.single_listed]]
            )
        return {
            tuple(names[state].tolist()): float(capacity)
            for state, capacity in zip(lost, capacities, strict=True)
        }

    def _look_up(self, state: Array) -> tuple[Array, Array]:
        """The capacity, and whether it is listed."""
        if self._sparse is not None:
            return _search(self._sparse, state, self.unlisted)
        assert self.table is not None and self._listed is not None
        index = state_index(state)
        return self.table[index], self._listed[index]


def _checked(capacities: Mapping[Any, float], names: Sequence[str]) -> Listed:
    numbers = {name: i for i, name in enumerate(names)}
    listed: Listed = {}
    for lost, capacity in capacities.items():
        given = {str(lost)} if isinstance(lost, str | int) else set(map(str, lost))
        for name in given - numbers.keys():
            raise InputError(f"capacity table: {unknown('member', name, numbers)}")
        state = tuple(sorted(numbers[name] for name in given))
        if not 0 <= capacity < np.inf:
            raise InputError(f"capacity table, state {lost!r}: the capacity must be a number from zero up")
        if state in listed:
            raise InputError(f"capacity table, state {lost!r}: it is listed twice")
        listed[state] = float(capacity)
    require(() in listed, "capacity table: the intact state is missing")
    return listed


def _without_rises(listed: Listed, names: Sequence[str]) -> Listed:
    """Each state with the least capacity of the listed states within it, itself included."""
    least = _least_of_all(listed, len(names)) if len(names) <= MAX_TABULATED else _least_of_listed(listed)
    for state, capacity in listed.items():
        if capacity - least[state] > LARGEST_RISE * listed[()]:
            fewer = min((other for other in listed if set(other) < set(state)), key=listed.__getitem__)
            lost, some = ([names[i] for i in each] for each in (state, fewer))
            error = RisingCapacity(
                f"the capacity rises with damage: it is {capacity:g} with {' + '.join(lost)} lost, but "
                f"{listed[fewer]:g} " + (f"with only {' + '.join(some)} lost" if some else "when intact")
            )
            error.lost, error.fewer = frozenset(lost), frozenset(some)
            raise error
    return least


def _least_of_all(listed: Listed, count: int) -> Listed:
    """One pass for each member carries the least capacity on to the states that have lost it too."""
    index = [sum(1 << i for i in state) for state in listed]
    least = np.full(2**count, np.inf)
    least[index] = list(listed.values())
    for i in range(count):
        halves = least.reshape(-1, 2, 1 << i)
        np.minimum(halves[:, 1], halves[:, 0], out=halves[:, 1])
    return dict(zip(listed, least[index].tolist(), strict=True))


def _least_of_listed(listed: Listed) -> Listed:
    """Of a state's subsets, only those are visited with which a listed state begins."""
    beginnings = {state[:size] for state in listed for size in range(len(state) + 1)}
    least = {}
    for state in listed:
        within: list[tuple[int, ...]] = [()]
        for member in state:
            within += [longer for part in within if (longer := (*part, member)) in beginnings]
        least[state] = min(listed.get(part, np.inf) for part in within)
    return least


def _require_single_losses(listed: Listed, names: Sequence[str]) -> None:
    missing = [name for i, name in enumerate(names) if (i,) not in listed]
    shown = ", ".join(missing[:5]) + (f" and {len(missing) - 5} more" if len(missing) > 5 else "")
    require(not missing, f"capacity table: the rule 'product' needs every single loss, and lacks {shown}")
    require(listed[()] > 0, "capacity table: the rule 'product' needs an intact capacity above zero")


def _log(capacity: Any) -> np.ndarray:
    with np.errstate(divide="ignore"):
        return np.maximum(np.log(capacity), _LOG_ZERO)


def _single_losses(listed: Listed, count: int, rule: str) -> Float[np.ndarray, " members"]:
    """The capacity with each member alone lost: as listed, or else by the rule."""
    weakest = min((capacity for state, capacity in listed.items() if len(state) == 1), default=0)
    single = np.full(count, weakest * (rule == "fitted"), float)
    for state, capacity in listed.items():
        single[list(state)] = np.maximum(single[list(state)], capacity)
    return np.array([listed.get((i,), single[i]) for i in range(count)])


def _every_state(listed: Listed, single: np.ndarray, power: float, rule: str) -> tuple[Array, Array]:
    """The capacity of each of the 2^members states, and which of them are listed."""
    count = len(single)
    given = np.full(2**count, np.nan)
    given[[sum(1 << i for i in state) for state in listed]] = list(listed.values())
    is_listed = ~np.isnan(given)
    # Along the middle axis of `halves`, member i is intact and then lost.
    if rule == "bound":
        by_rule = np.nan_to_num(given)
        for i in range(count):
            halves = by_rule.reshape(-1, 2, 1 << i)
            halves[:, 0] = halves.max(axis=1)
    else:
        least = np.where(is_listed, _log(np.nan_to_num(given)), np.inf)
        least[1 << np.arange(count)] = _log(single)
        least[0] = np.inf
        for i, log_ratio in enumerate(power * (_log(single) - _log(listed[()]))):
            halves = least.reshape(-1, 2, 1 << i)
            halves[:, 1] = np.minimum(halves[:, 1], halves[:, 0] + log_ratio)
        by_rule = np.exp(least)
    return as_float(np.where(is_listed, given, by_rule)), jax.device_put(is_listed)


def _listed_states(listed: Listed, single: np.ndarray, power: float) -> _Sparse:
    count = len(single)
    combinations = [state for state in listed if len(state) > 1]
    widest = max(map(len, combinations), default=1)
    require(
        len(combinations) * widest <= MAX_COMBINED,
        f"capacity table: {len(combinations):,} combinations of up to {widest} losses are too many; with "
        f"more than {MAX_TABULATED} members the product of the two may be {MAX_COMBINED:,}",
    )
    log_single = _log(single) - _log(listed[()])
    log_ratio = power * log_single
    members = np.zeros((len(combinations) + 1, widest), "int32")
    for row, state in zip(members[1:], combinations, strict=True):
        row[: len(state)] = state
    size = np.array([-1, *map(len, combinations)], "int32")
    used = np.arange(widest) < size[:, None]
    capacity = np.array([0, *(listed[state] for state in combinations)], float)
    sparse: Any = (
        np.asarray(listed[()]),
        single,
        np.array([(i,) in listed for i in range(count)]),
        log_ratio,
        log_single - log_ratio,
        members,
        used,
        size,
        capacity,
        _log(capacity) - _log(listed[()]) - np.sum(log_ratio[members] * used, axis=1),
    )
    return _Sparse(*jax.device_put(sparse))


def _search(sparse: _Sparse, state: Bool[Array, " members"], rule: str) -> tuple[Array, Array]:
    """One state's capacity, and whether it is listed."""
    # One product with the state gives all three sums; float32 holds these whole numbers exactly.
    members = len(state)
    columns = jnp.stack([jnp.ones(members), jnp.arange(members), sparse.log_ratio]).astype("float32")
    count, numbers, log_product = jnp.matmul(columns, state.astype("float32"), precision="highest")
    only = numbers.astype("int32").clip(0, members - 1)

    overlap = jnp.sum(state[sparse.members] & sparse.used, axis=1, dtype="int32")
    within = overlap == sparse.size
    beyond = overlap == count
    same = within & beyond
    if rule == "bound":
        by_rule = jnp.max(jnp.where(beyond, sparse.capacity, 0))
    else:
        of_single = jnp.min(jnp.where(state, sparse.log_rest, -_LOG_ZERO))
        by_rule = sparse.intact * jnp.exp(
            log_product + jnp.min(jnp.where(within, sparse.log_shortfall, of_single), initial=of_single)
        )
    given = jnp.max(jnp.where(same, sparse.capacity, -1))
    several = jnp.where(given >= 0, given, by_rule)
    capacity = jnp.where(count == 0, sparse.intact, jnp.where(count == 1, sparse.single[only], several))
    return capacity, (count == 0) | jnp.where(count == 1, sparse.single_listed[only], given >= 0)
