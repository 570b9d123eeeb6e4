"""The structure's chance to fail as a polynomial in its components' exposures.

    chance(t) = intact(t) + sum_i single(i, t) p(i, t) + sum_S joint(S, t) product_(m in S) r(m, t)

p is a component's chance to be lost, and r the share of a member's that the plan leaves. The sets S and their
coefficients are those of `acting.survival` with no campaign, summed over the futures. So a plan is taken to
thin out a component's losses alike in all futures.
"""

from typing import Any, NamedTuple

import numpy as np
from jax import Array
from jaxtyping import Float

from jaxrel.core.arrays import on_host, share
from jaxrel.lifetime.importance import chances_with_one_lost, of_components
from jaxrel.planning.acting.renewal import idle_losses
from jaxrel.planning.acting.survival import SingleLosses, over_sets
from jaxrel.planning.model.ageing import Ageing
from jaxrel.planning.model.futures import Futures, LossSets
from jaxrel.planning.schedules.course import LOST, LOST_AND_STOOD, LOST_BEFORE, Course, Exposures
from jaxrel.planning.schedules.tables import LifeTables

_TERMS = 2048
_THINNING = np.array([1, 0.3, 0.1, 0.02])  # the sets that are kept serve plans that leave these shares
_MOST_GAIN = 3.0  # of a plan's chance of loss over that with none, in a product
_MOST_LIKELY = 0.9
_TINY = 1e-30


class _Terms(NamedTuple):
    """The sets of two or more losses."""

    members: Any  # a sparse matrix that marks their members
    weight: Float[np.ndarray, "3 terms years"]  # with no campaign, leaving out that the others are not lost
    # ln of the chance of no other loss is -others[0] r - others[1] r^2, if a plan leaves the share r of all.
    others: Float[np.ndarray, "2 terms years"]
    fails: Float[np.ndarray, "terms years"]
    by_singles: Float[np.ndarray, "terms years"]  # the chance to fail if each loss acted alone


class RiskPolynomial:
    """Of some futures. `tables` give the exposures with no campaign."""

    def __init__(self, futures: Futures, ageing: Ageing, tables: LifeTables, key: Array) -> None:
        system = futures.model.system
        self.terms = None
        self.has_past = futures.now > 0
        self.asset_of = ageing.asset_of
        self.in_asset = np.eye(self.asset_of.max() + 1)[self.asset_of]
        if system.structure.continuous:
            chances = np.asarray(chances_with_one_lost(system))
            self.intact, self.single = (
                chances[:1],
                of_components(system, chances - chances[0]).clip(_TINY)[None],
            )
            self.survives = np.ones(ageing.count)
            self.idle = Course(tables, self.survives).look_ahead()
            return

        has_terms = futures.states.sets is not None and ageing.has_joint_losses
        states = on_host(futures.states).joined()
        weight = states.weight / states.weight.sum()
        intact, alone = SingleLosses.of(ageing, states.time_invariant).in_years(ageing.years - 1)
        over_futures = weight if intact.shape[-1] > 1 else np.ones(1)
        member = ageing.member_of
        self.intact = -np.expm1(intact) @ over_futures
        self.single = ((-np.expm1(alone) * np.exp(intact[:, None])) @ over_futures)[:, member]
        survives = np.exp(alone[0]) @ over_futures
        self.survives = survives[member]
        self.in_member = np.eye(len(survives))[member]
        self.idle = Course(tables, self.survives).look_ahead()
        if has_terms:
            by_year = idle_losses(futures, key)
            by_then = by_year.cumsum(0)
            of_members = ageing.any_of_member(by_then.swapaxes(0, 1)).swapaxes(0, 1)
            exposures = _idle_exposures(np.diff(of_members, axis=0, prepend=0).clip(0), futures.now, survives)
            # All the futures know each component better than the few of the tables do.
            known = by_then[futures.now :].sum(0) @ weight
            self.single = self.single * np.where(known > 0, share(known, self.idle[LOST].sum(0)), 1).clip(
                max=_MOST_GAIN
            )
            assert states.sets is not None
            lost = states.sets.lost
            log_stands = ageing.log_stands(lost.T, states.time_invariant, ageing.years)
            of_singles = intact[:, None] + over_sets(lost.astype(alone.dtype), alone)
            self.terms = _terms(states.sets, weight, exposures, log_stands, of_singles)

    def chances(self, exposures: Exposures, *, annual: bool) -> tuple[Float[np.ndarray, "assets years"], Any]:
        """The hazard or the `annual` probability, and what `slopes` needs."""
        kind = LOST if annual else LOST_AND_STOOD
        total = ((self.single * exposures[kind]) @ self.in_asset).T
        joint = None
        if self.terms is not None:
            joint = self._joint(self.terms, exposures, kind)
            total = total + sum(part.sum(0) for part in joint.values())
        return self.intact + total.clip(_TINY), (kind, joint)

    def _joint(
        self, terms: _Terms, exposures: Exposures, kind: int
    ) -> dict[int, Float[np.ndarray, "terms years"]]:
        """What each set adds, by the exposure of which it is a product."""
        left = share(exposures[LOST].sum(1), self.idle[LOST].sum(1)).astype("float32")
        none_other = _log_none_other(terms.others, left)

        def weight(kind: int) -> np.ndarray:
            now, before = (part[kind] @ self.in_member + _TINY for part in (exposures, self.idle))
            kept = (now / before).clip(_TINY, _MOST_GAIN)
            return terms.weight[kind] * np.exp(terms.members @ np.log(kept.T).astype("float32") + none_other)

        excess = terms.fails - terms.by_singles
        complete = weight(kind)
        if kind == LOST:
            return {LOST: complete * excess}
        # The share of those that were complete a year before, in which the structure has fallen since.
        before = weight(LOST_BEFORE)
        was_complete = share(before, complete).clip(max=1).T.copy()
        falls = share(excess, 1 - terms.by_singles).clip(0, 1).T.copy()
        fallen = np.empty_like(falls)
        fallen[0] = falls[0] * self.has_past
        for year in range(1, len(fallen)):
            earlier = fallen[year - 1] * was_complete[year - 1]
            fallen[year] = earlier + (1 - earlier) * falls[year - 1]
        return {kind: complete * excess, LOST_BEFORE: -np.minimum(before, complete) * fallen.T * terms.fails}

    def slopes(self, exposures: Exposures, of_chances: Any) -> Exposures:
        """Of each asset's chance in its exposures of the same year."""
        kind, joint = of_chances
        slopes = np.zeros_like(exposures)
        slopes[kind] = self.single
        for of, part in (joint or {}).items():
            assert self.terms is not None
            by_member = (self.terms.members.T @ part).T / (exposures[of] @ self.in_member + _TINY)
            slopes[of] += by_member @ self.in_member.T
        return slopes


def _log_none_other(others: Float[np.ndarray, "2 terms years"], left: Any) -> np.ndarray:
    return -left * (others[0] + left * others[1])


def _idle_exposures(
    by_year: Float[np.ndarray, "life members futures"], now: int, survives: np.ndarray
) -> Float[np.ndarray, "3 years members futures"]:
    exposures = np.zeros((3, len(by_year) - now, *by_year.shape[1:]), "float32")
    stood = np.zeros_like(by_year[0])
    for year, new in enumerate(by_year, -now):
        if year >= 0:
            exposures[LOST_BEFORE, year], exposures[LOST_AND_STOOD, year] = stood, stood + new
        stood = (stood + new) * survives[:, None]
    exposures[LOST] = exposures[LOST_BEFORE, 0] + by_year[now:].cumsum(0)
    return exposures


def _terms(
    sets: LossSets,
    future_weight: np.ndarray,
    exposures: Float[np.ndarray, "3 years members futures"],
    log_stands: Float[np.ndarray, "#years sets futures"],
    of_singles: Float[np.ndarray, "#years sets futures"],
) -> _Terms | None:
    """Equal sets of all futures are joined, and the weightiest are kept; of the others, a weighted sample."""
    from scipy import sparse  # slow to import

    lost, set_weight = sets
    marks = lost.astype("float32")
    products = np.exp(marks @ np.log(exposures + _TINY).transpose(0, 3, 2, 1), dtype=float)
    several = lost.sum(2) > 1
    if not several.any():
        return None
    weight = (products * (future_weight[:, None] * set_weight)[..., None])[:, several]
    chance = exposures[LOST].T.clip(max=_MOST_LIKELY)
    others = np.array([((1 - marks) @ part)[several] for part in (chance, -np.log1p(-chance) - chance)])
    fails, by_singles = (-np.expm1(part.T[several]) for part in (log_stands, of_singles))
    packed = np.packbits(lost[several], axis=1)
    _, first, number = np.unique(
        packed.view(f"V{packed.shape[1]}").ravel(), return_index=True, return_inverse=True
    )
    members = lost[several][first]
    join = sparse.csr_array((np.ones(len(number)), (number, np.arange(len(number)))))

    # The joined weight is exact for a plan that leaves the second share.
    typical = weight * np.exp(_log_none_other(others, _THINNING[1]))
    of_lost = join @ typical[LOST]
    *means, fails, by_singles = (
        share(join @ (typical[LOST] * part), of_lost) for part in (*others, fails, by_singles)
    )
    others = np.array(means)
    weight = np.array([join @ part for part in typical]) * np.exp(-_log_none_other(others, _THINNING[1]))

    thinning = _THINNING[:, None, None]
    log_left = members.sum(1)[:, None] * np.log(thinning) + _log_none_other(others, thinning)
    at_stake = weight[LOST] * np.abs(fails - by_singles) * np.exp(log_left)
    chance = (_TERMS * share(at_stake, at_stake.sum(1, keepdims=True)).mean((0, 2))).clip(max=1)
    order = np.argsort(-chance)
    kept = order[np.diff(np.floor(chance[order].cumsum() + 0.5), prepend=0) > 0]
    parts = weight[:, kept] / chance[kept, None], others[:, kept], fails[kept], by_singles[kept]
    return _Terms(
        sparse.csr_array(members[kept].astype("float32")), *(part.astype("float32") for part in parts)
    )
