"""The forward pass, which turns a programme's values into rules."""

import numpy as np
from jaxtyping import Bool

from jaxrel.planning.reacting.graphs import Graphs, Prices
from jaxrel.planning.reacting.programme import Programme

_TOLL = 3e-4  # a further step must save this share of its component's cost, so that the rules stay few


def improved(
    programme: Programme, prices: Prices, is_open: Bool[np.ndarray, "campaigns components"]
) -> Graphs:
    """The rules after one more backward and forward pass, with work only where it `is_open`."""
    programme.value(prices, is_open)
    return _ForwardPass(programme).graphs()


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
        of.forget()
        self.stood = [of.stood(campaign) for campaign in range(len(of.scope.times))]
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
        later, length = of.after(source), beliefs.shape[1]
        values = of.values[:, later:, :length] if len(rows) == of.count else of.values[rows, later:, :length]
        barrier = of.barriers(source, is_finding, deep, rows)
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
        of.meet(rows, beliefs, source, target, deep)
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
        mended = beliefs * of.of_generations(of.states.mendable[kind], campaign)[rows]
        self.found.spending[rows, time] += of.states.repairs.price[kind, rows] * (mended * stood).sum(1)
        self._end(rows, mended, time)
        born = np.hstack(
            [0 * beliefs, of.new_life(kind, mended * (1 if of.prices.outlives else stood), rows)]
        )
        last = int(np.flatnonzero(of.slots.campaign == campaign)[-1])
        self.found.then[rows, slot, 0] = self._send(rows, born, last, False, np.zeros(len(rows), bool))
        if of.states.repairs.has_limit[kind]:
            self.found.then[rows, slot, 1] = self._send(
                rows, beliefs - mended, slot, False, np.ones(len(rows), bool)
            )
        else:
            self._end(rows, beliefs - mended, of.years)
