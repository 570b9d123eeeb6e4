"""Each component's best rules at given prices, by point-based dynamic programming (Pineau et al. 2003).

A *belief* is a weight for each hidden state, in the life in place and in those that began at each earlier
campaign. The cost of a step, with all that follows it, is linear in the belief: a vector of values. A
backward pass finds the best step of each year for some beliefs. A forward pass then sends each belief that
really arises to its best step, which gives the rules, and the beliefs for the next backward pass.

A value holds all the risk of a life from its beginning, so waiting changes neither values nor beliefs.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxrel.planning.reacting.states import IN_PLACE, NEW, HiddenStates
from jaxrel.planning.schedules.course import LOST, LOST_AND_STOOD, LOST_BEFORE, Exposures

_FORBIDDEN = 1e30
_NOT_WATCHED = 1e25
_OVERDUE = 1e20
_TOLL = 3e-4  # a further step must save this share of its component's cost, so that the rules stay few
_KEPT_BELIEFS = 6  # for each that a backward pass takes in a year
_OF_LEAVING = 3  # a belief that is left alone counts as one whose step is so many campaigns away
_HYPOTHETICAL = 1e-4  # the weight of repairs that the present rules do not make


class Prices(NamedTuple):
    """At today's value. Times count the years from now."""

    exposures: Exposures
    money: Float[np.ndarray, " times"]  # of one unit that is spent
    fee: Float[np.ndarray, "times components"]  # for any work: the part of the campaign and the visit
    inspection: Float[np.ndarray, "components methods"]  # not discounted
    outlives: bool  # whether a structure that has failed still counts, as it does for `annual`

    def only(self, some: Int[np.ndarray, " some"]) -> "Prices":
        return self._replace(
            exposures=self.exposures[..., some], fee=self.fee[:, some], inspection=self.inspection[some]
        )


class Scope(NamedTuple):
    """What may be done."""

    times: Int[np.ndarray, " campaigns"]
    reachable: Bool[np.ndarray, "components methods"]
    interval: Float[np.ndarray, " components"]
    due: Float[np.ndarray, " components"]  # the latest time of the first step
    is_found: Bool[np.ndarray, " components"]  # it has an open finding
    watched: Int[np.ndarray, " components"]  # the method by which it must be inspected first; -1 for none


class Graphs(NamedTuple):
    """The components' rules, and what they come to. The last slot stands for leaving the component alone."""

    first: Int[np.ndarray, "components roots"]
    action: Int[np.ndarray, "components slots"]  # the methods, and then the repairs; -1 for an unused slot
    then: Int[np.ndarray, "components slots results"]
    exposures: Float[np.ndarray, "components 3 years"]
    spending: Float[np.ndarray, "components times"]  # on inspections and repairs, not discounted
    work: Float[np.ndarray, "components times"]  # its chance
    may_work: Bool[np.ndarray, "components times"]
    inspections: Int[np.ndarray, "components times"]  # the most that it may have
    is_overdue: Bool[np.ndarray, " components"]


class Slots(NamedTuple):
    """The places for steps, in the order of time. In a year, detection comes first and repairs come last."""

    campaign: Int[np.ndarray, " slots"]
    stage: Int[np.ndarray, " slots"]  # 0 for detection, 1 for measurement, and then the kinds of repair

    @staticmethod
    def of(states: HiddenStates, campaigns: int, width: int) -> "Slots":
        measures = {edges is not None for edges in states.edges}
        stages = [*np.repeat(sorted(map(int, measures)), width), *range(2, 2 + len(states.repairs.names))]
        return Slots(
            np.arange(campaigns + 1).repeat(len(stages))[: campaigns * len(stages) + 1],
            np.append(np.tile(stages, campaigns), -1),
        )


def loss_kernel(survives: np.ndarray, years: int) -> Float[np.ndarray, "components 3 failures years"]:
    """The exposures in each year from a loss that came by now, in each year, or never."""
    failure = np.arange(years + 2)[:, None]
    lasted = np.arange(1, years + 1) - failure.clip(1)
    kernel = np.empty((len(survives), 3, *lasted.shape))
    kernel[:, LOST] = lasted >= 0
    kernel[:, LOST_AND_STOOD] = (lasted >= 0) * survives[:, None, None] ** lasted.clip(0)
    kernel[:, LOST_BEFORE] = kernel[:, LOST_AND_STOOD] * ((lasted > 0) | (failure == 0))
    return kernel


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
        self._forget()
        self._meet(np.arange(self.count), self.roots.sum(1), -1, len(self.time) - 1, states.is_deep)
        self.methods = [
            [m for m, edges in enumerate(states.edges) if (edges is not None) == stage] for stage in (0, 1)
        ]
        self.results = {
            (campaign, method): self._of_generations(table, campaign)
            for campaign in range(len(scope.times))
            for method, table in enumerate(states.results)
        }

    def _forget(self) -> None:
        self.met_count = np.zeros(self.count, int)
        self.met_from, self.met_to = np.full((2, *self.met.shape[:2]), len(self.time))
        self.met_deep = np.zeros(self.met.shape[:2], bool)

    def _meet(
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

    def _of_generations(
        self, table: Float[np.ndarray, "2 times *some points classes"], campaign: int
    ) -> np.ndarray:
        """A table's entries for the states at this `campaign`."""
        time = self.scope.times[campaign]
        parts = [table[IN_PLACE, time], *(table[NEW, time - born] for born in self.scope.times[:campaign])]
        return np.concatenate([part.reshape(*part.shape[:-2], -1) for part in parts], -1)

    def _by_state(self, by_failure: Float[np.ndarray, "components failures"], generations: int) -> np.ndarray:
        by_point = by_failure[:, self.failure[:generations].ravel()].astype("float32")
        return by_point.repeat(self.size // self.failure.shape[1], 1)

    def _stood(self, campaign: int) -> Float[np.ndarray, "components states"]:
        """The chance that the structure has stood the component's loss, by the time of this `campaign`."""
        years_lost = (self.scope.times[campaign] + 1 - np.arange(self.years + 2).clip(1)).clip(0)
        return self._by_state(self.states.survives[:, None] ** years_lost, campaign + 1)

    def _barriers(
        self, source: int, is_finding: np.ndarray | bool, deep: np.ndarray, rows: np.ndarray | slice
    ) -> np.ndarray:
        """On the slots after the `source`, for beliefs over components and more axes. -1 is the record."""
        later = slice(self._after(source), None)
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

    def _after(self, source: int) -> int:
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

    def improved(self, prices: Prices, is_open: Bool[np.ndarray, "campaigns components"]) -> Graphs:
        """After one more backward and forward pass, with work only where it `is_open`."""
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
            stood = self._stood(campaign)
            for slot in own[is_repair[own]][::-1]:
                self._value_repair(campaign, slot, stood)
            for measures in 1, 0:
                if len(slots := own[stage[own] == measures]):
                    self._value_inspections(campaign, slots, stood)
            fee = prices.fee[self.scope.times[campaign], :, None].astype("float32") * stood
            self.values[:, own[0] : own[-1] + 1, : stood.shape[1]] += fee[:, None]
        return _ForwardPass(self).graphs()

    def _value_repair(self, campaign: int, slot: int, stood: np.ndarray) -> None:
        states, prices = self.states, self.prices
        kind, time, length = self.slots.stage[slot] - 2, self.scope.times[campaign], stood.shape[1]
        everyone = np.arange(self.count)
        is_earlier = (self.met_from < slot).astype("float32")[:, None]
        likely = (is_earlier @ self.met[..., :length])[:, 0] * (1 - self.results[campaign, 0][:, 0])
        ended = self.arriving[:, slot, :length] + _HYPOTHETICAL * likely
        mendable = self._of_generations(states.mendable[kind], campaign)

        later = self._after(int(np.flatnonzero(self.slots.campaign == campaign)[-1]))
        values = self.values[:, later:, length : length + self.size]
        born = self._new_life(kind, ended * mendable, slice(None))
        barrier = self._barriers(later - 1, False, np.zeros(self.count, bool), slice(None))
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
            barrier = self._barriers(slot, False, np.ones(self.count, bool), slice(None))
            chosen = values[
                everyone, ((values @ (ended * (1 - mendable))[..., None])[..., 0] + barrier).argmin(1)
            ]
            value = mendable * value + (1 - mendable) * chosen
        self.values[:, slot, :length] = value

    def _new_life(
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
            scores = scores + self._barriers(slots[0], np.arange(results.shape[1]) > 0, known, slice(None))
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


class _ForwardPass:
    """Sends the beliefs through the steps of a `Programme`'s backward pass."""

    def __init__(self, programme: Programme) -> None:
        self.of = programme
        count, slots = programme.closed.shape
        times = programme.years + 1
        results = max(table.shape[3] for table in programme.states.results)
        self.is_used = np.zeros((count, slots), bool)
        self.is_used[:, -1] = True
        self.ended = np.zeros((count, programme.years + 2, times))  # by the year of failure, and of the end
        self.inspects = np.zeros((2, count, times), bool)  # by stage
        self.found = Graphs(
            first=np.zeros(programme.roots.shape[:2], int),
            action=np.full((count, slots), -1),
            then=np.full((count, slots, results), slots - 1),
            exposures=np.zeros(0),
            spending=np.zeros((count, times)),
            work=np.zeros((count, times)),
            may_work=np.zeros((count, times), bool),
            inspections=np.zeros(0, int),
            is_overdue=np.zeros(count, bool),
        )

    def graphs(self) -> Graphs:
        of = self.of
        of.arriving[:] = 0
        of.knows_deep[:] = False
        of._forget()
        self.stood = [of._stood(campaign) for campaign in range(len(of.scope.times))]
        everyone = np.arange(of.count)
        roots = of.roots[..., : of.size]
        by_slot = (of.values[..., : of.size] @ roots.sum(1)[..., None])[..., 0]
        self.toll = _TOLL * (by_slot + of.closed).min(1, keepdims=True)
        for root in range(roots.shape[1]):
            self.found.first[:, root] = self._send(
                everyone, roots[:, root], -1, of.scope.is_found, of.states.is_deep
            )
        for slot in range(len(of.time) - 1):
            if len(rows := np.flatnonzero(self.is_used[:, slot])):
                self.found.may_work[rows, int(of.time[slot])] = True
                stood = self.stood[of.slots.campaign[slot]][rows]
                beliefs = of.arriving[rows, slot, : stood.shape[1]]
                (self._repair if of.slots.stage[slot] >= 2 else self._inspect)(rows, slot, beliefs, stood)
        self._end(everyone, of.arriving[:, -1], of.years)
        lost = np.cumsum(self.ended[..., ::-1], 2)[..., -2::-1]  # and not yet repaired in each year
        return self.found._replace(
            inspections=self.inspects.sum(0), exposures=np.einsum("ckfy,cfy->cky", of.kernel, lost)
        )

    def _send(
        self,
        rows: np.ndarray,
        beliefs: np.ndarray,
        source: int,
        is_finding: np.ndarray | bool,
        deep: np.ndarray,
    ) -> np.ndarray:
        """To their best slots after the `source`, which it returns."""
        of = self.of
        later, length = of._after(source), beliefs.shape[1]
        values = of.values[:, later:, :length] if len(rows) == of.count else of.values[rows, later:, :length]
        barrier = of._barriers(source, is_finding, deep, rows)
        scores = (
            (values @ beliefs[..., None])[..., 0] + self.toll[rows] * ~self.is_used[rows, later:] + barrier
        )
        if source >= 0:  # the fee of its year is paid
            campaign = of.slots.campaign[source]
            stood = self.stood[campaign][rows]
            fee = of.prices.fee[of.scope.times[campaign], rows] * (beliefs[:, : stood.shape[1]] * stood).sum(
                1
            )
            scores -= fee[:, None] * (of.slots.campaign[later:] == campaign)
        best = scores.shape[1] - 1 - scores[:, ::-1].argmin(1)  # the latest wins a tie
        self.found.is_overdue[rows] |= barrier[np.arange(len(rows)), best] > 0
        target = later + best
        self.is_used[rows, target] = True
        of.arriving[rows, target, :length] += beliefs
        of.knows_deep[rows, target] |= deep
        of._meet(rows, beliefs, source, target, deep)
        arrives_in = of.slots.campaign[target]
        for campaign in set(arrives_in.tolist()) - {
            len(self.stood),
            of.slots.campaign[source] if source >= 0 else -1,
        }:
            some = arrives_in == campaign
            standing = (beliefs[some] * self.stood[campaign][rows[some], :length]).sum(1)
            self.found.work[rows[some], of.scope.times[campaign]] += standing
        return target

    def _end(self, rows: np.ndarray, beliefs: np.ndarray, time: int) -> None:
        of = self.of
        by_point = beliefs.reshape(len(rows), -1, of.size // of.failure.shape[1]).sum(2, dtype=float)
        self.ended[rows, :, time] += by_point @ (
            of.failure.ravel()[: by_point.shape[1], None] == np.arange(of.years + 2)
        )

    def _inspect(self, rows: np.ndarray, slot: int, beliefs: np.ndarray, stood: np.ndarray) -> None:
        of = self.of
        campaign = of.slots.campaign[slot]
        time = of.scope.times[campaign]
        methods = self.found.action[rows, slot] = of.method[rows, slot]
        self.found.spending[rows, time] += of.prices.inspection[rows, methods] * (beliefs * stood).sum(1)
        self.inspects[of.slots.stage[slot], rows, time] = True
        for method in np.unique(methods).tolist():
            some = rows[methods == method]
            for result, chance in enumerate(of.results[campaign, method][some].swapaxes(0, 1)):
                deep = of.knows_deep[some, slot] | of.states.shows_deep[method][some, result]
                after = beliefs[methods == method] * chance
                self.found.then[some, slot, result] = self._send(some, after, slot, result > 0, deep)

    def _repair(self, rows: np.ndarray, slot: int, beliefs: np.ndarray, stood: np.ndarray) -> None:
        of = self.of
        campaign, kind = of.slots.campaign[slot], of.slots.stage[slot] - 2
        time = of.scope.times[campaign]
        self.found.action[rows, slot] = len(of.states.results) + kind
        mended = beliefs * of._of_generations(of.states.mendable[kind], campaign)[rows]
        self.found.spending[rows, time] += of.states.repairs.price[kind, rows] * (mended * stood).sum(1)
        self._end(rows, mended, time)
        born = np.hstack(
            [0 * beliefs, of._new_life(kind, mended * (1 if of.prices.outlives else stood), rows)]
        )
        last = int(np.flatnonzero(of.slots.campaign == campaign)[-1])
        self.found.then[rows, slot, 0] = self._send(rows, born, last, False, np.zeros(len(rows), bool))
        if of.states.repairs.has_limit[kind]:
            self.found.then[rows, slot, 1] = self._send(
                rows, beliefs - mended, slot, False, np.ones(len(rows), bool)
            )
        else:
            self._end(rows, beliefs - mended, of.years)
