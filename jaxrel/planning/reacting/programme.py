"""Each component's best rules at given prices, by point-based dynamic programming.

A *belief* is a weight for each hidden state, in the life in place and in those that began at each earlier
campaign. The cost of a step, with all that follows it, is linear in the belief: a vector of values. A
backward pass finds the best step of each year for some beliefs. A forward pass then sends each belief that
really arises to its best step, which gives the rules, and the beliefs for the next backward pass.

A value holds all the risk of a life from its beginning, so waiting changes neither values nor beliefs.
"""

import numpy as np
from jaxtyping import Bool, Float

from jaxrel.planning.reacting.graphs import Prices, Scope, Slots, loss_kernel
from jaxrel.planning.reacting.states import IN_PLACE, NEW, HiddenStates

_FORBIDDEN = 1e30
_NOT_WATCHED = 1e25
_OVERDUE = 1e20
_KEPT_BELIEFS = 6  # for each that a backward pass takes in a year
_OF_LEAVING = 3  # a belief that is left alone counts as one whose step is so many campaigns away
_HYPOTHETICAL = 1e-4  # the weight of repairs that the present rules do not make


class Programme:
    """Improves the rules of all components at once. `roots` are their beliefs now, one for each case.

    `width` is the number of beliefs for which a backward pass finds a step, in each year and stage.
    """

    def __init__(
        self,
        states: HiddenStates,
        scope: Scope,
        roots: Float[np.ndarray, "components roots points classes"],
        width: int,
    ) -> None:
        self.states, self.scope, self.width = states, scope, width
        self.count, _, points, classes = roots.shape
        self.size = points * classes  # of one generation
        self.years = states.mendable.shape[2] - 1
        self.slots = Slots.of(states, len(scope.times), width)
        self.time = np.append(scope.times, np.inf)[self.slots.campaign]
        self.born = np.append(0, scope.times)  # of each generation
        self.failure = (self.born[:, None] + np.arange(points)).clip(max=self.years + 1)
        self.kernel = loss_kernel(states.survives, self.years)
        self.random = np.random.default_rng(0)
        length = len(self.born) * self.size
        self.values = np.zeros((self.count, len(self.time), length), "float32")
        self.roots = np.zeros((self.count, roots.shape[1], length), "float32")
        self.roots[..., : self.size] = roots.reshape(self.count, -1, self.size)
        self.arriving = np.zeros_like(self.values)
        self.knows_deep = np.zeros(self.values.shape[:2], bool)
        # The beliefs that the last forward pass met, with the slots that they came from and went to.
        self.met = np.zeros((self.count, _KEPT_BELIEFS * width, length), "float32")
        self.forget()
        self.meet(np.arange(self.count), self.roots.sum(1), -1, len(self.time) - 1, states.is_deep)
        self.methods = [
            [m for m, edges in enumerate(states.edges) if (edges is not None) == stage] for stage in (0, 1)
        ]
        self.results = {
            (campaign, method): self.of_generations(table, campaign)
            for campaign in range(len(scope.times))
            for method, table in enumerate(states.results)
        }

    def forget(self) -> None:
        self.met_count = np.zeros(self.count, int)
        self.met_from, self.met_to = np.full((2, *self.met.shape[:2]), len(self.time))
        self.met_deep = np.zeros(self.met.shape[:2], bool)

    def meet(
        self, rows: np.ndarray, beliefs: np.ndarray, source: int, target: np.ndarray | int, deep: np.ndarray
    ) -> None:
        place = self.met_count[rows]
        is_full = place >= self.met.shape[1]
        place = np.where(is_full, self.random.integers(1, self.met.shape[1]), place)
        self.met[rows, place] = 0
        self.met[rows, place, : beliefs.shape[1]] = beliefs
        self.met_from[rows, place], self.met_to[rows, place], self.met_deep[rows, place] = (
            source,
            target,
            deep,
        )
        self.met_count[rows] += 1

    def of_generations(
        self, table: Float[np.ndarray, "2 times *some points classes"], campaign: int
    ) -> np.ndarray:
        """A table's entries for the states at this `campaign`."""
        time = self.scope.times[campaign]
        parts = [table[IN_PLACE, time], *(table[NEW, time - born] for born in self.scope.times[:campaign])]
        return np.concatenate([part.reshape(*part.shape[:-2], -1) for part in parts], -1)

    def _by_state(self, by_failure: Float[np.ndarray, "components failures"], generations: int) -> np.ndarray:
        by_point = by_failure[:, self.failure[:generations].ravel()].astype("float32")
        return by_point.repeat(self.size // self.failure.shape[1], 1)

    def stood(self, campaign: int) -> Float[np.ndarray, "components states"]:
        """The chance that the structure has stood the component's loss, by the time of this `campaign`."""
        years_lost = (self.scope.times[campaign] + 1 - np.arange(self.years + 2).clip(1)).clip(0)
        return self._by_state(self.states.survives[:, None] ** years_lost, campaign + 1)

    def barriers(
        self, source: int, is_finding: np.ndarray | bool, deep: np.ndarray, rows: np.ndarray | slice
    ) -> np.ndarray:
        """On the slots after the `source`, for beliefs over components and more axes. -1 is the record."""
        later = slice(self.after(source), None)
        time = self.time[later]
        now = 0 if source < 0 else self.time[source]
        latest = self.scope.due[rows] if source < 0 else now + self.scope.interval[rows]
        barrier = self.closed[rows, later] + _OVERDUE * (
            (time > latest[:, None]) & (latest[:, None] < self.years)
        )
        if source < 0:
            is_first = (self.slots.campaign == 0) & (self.slots.stage == 0)
            barrier += _NOT_WATCHED * ((self.scope.watched[rows] >= 0)[:, None] & ~is_first)
        spread = (slice(None), *[None] * (deep.ndim - 1))
        unseen = self.needs_finding[rows, later][spread] & ~(
            (time == now) & np.asarray(is_finding)[..., None]
        )
        return barrier[spread] + _FORBIDDEN * (unseen | (deep[..., None] & self.grinds[rows, later][spread]))

    def after(self, source: int) -> int:
        """The first slot of the next stage."""
        if source < 0:
            return 0
        slots = self.slots
        return (
            int(
                np.flatnonzero(
                    (slots.campaign == slots.campaign[source]) & (slots.stage == slots.stage[source])
                )[-1]
            )
            + 1
        )

    def value(self, prices: Prices, is_open: Bool[np.ndarray, "campaigns components"]) -> None:
        """A backward pass, with work only where it `is_open`."""
        self.prices = prices
        stage = self.slots.stage
        is_repair = stage >= 2
        repairs = self.states.repairs
        self.needs_finding = repairs.needs_finding[(stage - 2).clip(0)].T & is_repair
        self.grinds = repairs.is_shallow[(stage - 2).clip(0)].T & is_repair
        reaches = [self.scope.reachable[:, methods].any(1) for methods in self.methods]
        reaches.append(self.scope.reachable.any(1))
        allowed = (
            np.array(reaches)[stage.clip(0, 2)].T & np.vstack([is_open, is_open[:1]])[self.slots.campaign].T
        )
        self.closed = _FORBIDDEN * (~allowed & (stage >= 0))
        self.method = np.zeros(self.closed.shape, int)
        by_year = np.einsum("ckfy,kyc->cfy", self.kernel, prices.exposures)
        self.risk = np.concatenate([0 * by_year[..., :1], by_year.cumsum(2)], 2)  # of a loss until each time
        self.values[:, -1] = self._by_state(self.risk[..., -1], len(self.born))
        for campaign in reversed(range(len(self.scope.times))):
            own = np.flatnonzero(self.slots.campaign == campaign)
            stood = self.stood(campaign)
            for slot in own[is_repair[own]][::-1]:
                self._value_repair(campaign, slot, stood)
            for measures in 1, 0:
                if len(slots := own[stage[own] == measures]):
                    self._value_inspections(campaign, slots, stood)
            fee = prices.fee[self.scope.times[campaign], :, None].astype("float32") * stood
            self.values[:, own[0] : own[-1] + 1, : stood.shape[1]] += fee[:, None]

    def _value_repair(self, campaign: int, slot: int, stood: np.ndarray) -> None:
        states, prices = self.states, self.prices
        kind, time, length = self.slots.stage[slot] - 2, self.scope.times[campaign], stood.shape[1]
        everyone = np.arange(self.count)
        is_earlier = (self.met_from < slot).astype("float32")[:, None]
        likely = (is_earlier @ self.met[..., :length])[:, 0] * (1 - self.results[campaign, 0][:, 0])
        ended = self.arriving[:, slot, :length] + _HYPOTHETICAL * likely
        mendable = self.of_generations(states.mendable[kind], campaign)

        later = self.after(int(np.flatnonzero(self.slots.campaign == campaign)[-1]))
        values = self.values[:, later:, length : length + self.size]
        born = self.new_life(kind, ended * mendable, slice(None))
        barrier = self.barriers(later - 1, False, np.zeros(self.count, bool), slice(None))
        chosen = values[everyone, ((values @ born[..., None])[..., 0] + barrier).argmin(1)]
        by_class = (chosen.reshape(states.mass[NEW].shape) * states.mass[NEW]).sum(1)
        of_old = (states.passes_on[kind] @ by_class[..., None])[..., 0]
        of_new_life = np.hstack(
            [np.tile(of_old[life], self.failure.shape[1]) for life in [IN_PLACE] + [NEW] * campaign]
        )
        bill = prices.money[time] * states.repairs.price[kind, :, None] * stood
        value = (
            self._by_state(self.risk[..., time], campaign + 1)
            + bill
            + of_new_life * (1 if prices.outlives else stood)
        )
        if np.any(mendable < 1):
            values = self.values[:, slot + 1 :, :length]
            barrier = self.barriers(slot, False, np.ones(self.count, bool), slice(None))
            chosen = values[
                everyone, ((values @ (ended * (1 - mendable))[..., None])[..., 0] + barrier).argmin(1)
            ]
            value = mendable * value + (1 - mendable) * chosen
        self.values[:, slot, :length] = value

    def new_life(
        self, kind: int, ended: Float[np.ndarray, "some states"], rows: np.ndarray | slice
    ) -> np.ndarray:
        """The belief about the life that follows."""
        mass = self.states.mass[NEW, rows]
        by_class = ended.reshape(len(ended), -1, *mass.shape[1:]).sum(2)
        passes_on = self.states.passes_on[kind][:, rows]
        new = by_class[:, :1] @ passes_on[IN_PLACE] + by_class[:, 1:].sum(1, keepdims=True) @ passes_on[NEW]
        return (mass * new).reshape(len(ended), -1).astype("float32")

    def _beliefs_for(self, campaign: int, slots: np.ndarray, length: int) -> tuple[np.ndarray, np.ndarray]:
        """Those that arrive at these `slots` now, and then the weightiest that go to about this year."""
        rows = np.arange(self.count)[:, None]
        target = np.append(self.slots.campaign, 0)[self.met_to]
        away = np.where(target == len(self.scope.times), _OF_LEAVING, np.abs(target - campaign))
        at_stake = (self.met[..., :length] @ self.values[:, -1, :length, None])[..., 0]
        luck = self.random.exponential(
            size=away.shape[1]
        )  # the same for all, so that twins get the same rules
        favour = np.where(self.met_from < slots[0], np.sqrt(at_stake.clip(0)) * luck / (1 + away) ** 2, -1)
        chosen = np.argsort(-favour, 1)[:, : len(slots)]
        chosen = np.where(favour[rows, chosen] < 0, 0, chosen)
        arriving = self.arriving[:, slots[0] : slots[-1] + 1, :length]
        is_used = np.asarray(arriving.any(2))
        chosen = chosen[rows, (np.cumsum(~is_used, 1) - 1).clip(0)]
        beliefs = np.where(is_used[..., None], arriving, self.met[rows, chosen, :length])
        return beliefs, np.where(is_used, self.knows_deep[:, slots], self.met_deep[rows, chosen])

    def _value_inspections(self, campaign: int, slots: np.ndarray, stood: np.ndarray) -> None:
        length, later = stood.shape[1], slots[-1] + 1
        rows = np.arange(self.count)[:, None]
        beliefs, deep = self._beliefs_for(campaign, slots, length)
        values = self.values[:, later:, :length]
        own = self.values[:, slots[0] : later, :length]
        least = np.full(deep.shape, np.inf)
        for method in self.methods[self.slots.stage[slots[0]]]:
            results = self.results[campaign, method]
            after = (beliefs[:, :, None] * results[:, None]).reshape(self.count, -1, length)
            scores = (after @ values.swapaxes(1, 2)).reshape(self.count, len(slots), results.shape[1], -1)
            known = deep[..., None] | self.states.shows_deep[method][:, None]
            scores = scores + self.barriers(slots[0], np.arange(results.shape[1]) > 0, known, slice(None))
            then = scores.argmin(3)
            price = (
                self.prices.money[self.scope.times[campaign]] * self.prices.inspection[:, method, None]
            ).astype("float32")
            value = (price * stood)[:, None]
            for result in range(results.shape[1]):
                value = value + results[:, None, result] * values[rows, then[..., result]]
            is_bound = (self.scope.watched >= 0) & (self.scope.watched != method) & (campaign == 0)
            cost = np.where(
                (self.scope.reachable[:, method] & ~is_bound)[:, None], (value * beliefs).sum(2), _FORBIDDEN
            )
            is_better = cost < least
            least = np.minimum(cost, least)
            np.copyto(own, value, where=is_better[..., None])
            self.method[:, slots] = np.where(is_better, method, self.method[:, slots])
            grinds = self.grinds[rows[..., None], later + then].any(2)
            self.grinds[:, slots] = np.where(is_better, grinds, self.grinds[:, slots])
