"""Looks at the record and at trial lives, to see how each component's lines must lie."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Bool, Float

from jaxrel.core.arrays import on_device, on_host
from jaxrel.deterioration.stress import DESIGN_STRESS
from jaxrel.deterioration.wall import CORROSION
from jaxrel.lifetime import System
from jaxrel.lifetime.model.components import declared
from jaxrel.lifetime.model.record import Life, life_table, renewed_variables
from jaxrel.lifetime.model.walls import wall_effect
from jaxrel.observations import Measurement, Method, Observation, StrainGauge
from jaxrel.planning.acting.lines import allows_sharing
from jaxrel.planning.acting.points import PAST, PROBES, cuts, probes
from jaxrel.planning.model.survey import Layout, Misses, Survey, direction, log_life, secants_of, signature

_OF_THE_STRESS = "stress_factor", "stress_scale", "stress_range", DESIGN_STRESS, "exponent", "critical_depth"
_TRIALS = 4  # lines or lives of each component
_TRIAL_AGES = np.array([0.05, 0.25, 1.0])  # as shares of the life
_LEAST_SLOPE = 0.03  # of ln age along a line, for one standard deviation
_MISPLACED = 0.03  # standard deviations, by which a cut may miss
_FEW_MISPLACED = 0.1  # a share of the cuts
_RELEVANT = 5.5  # a cut beyond so many standard deviations has next to no probability
_UNMOVED = 2e-3  # in ln age and ln damage
_LEAST_OWN_SHARE = 0.05  # of a variable
_WIDEST_CENTRES = 2.7  # standard deviations, in steps of a component's own; more need too long a shared grid
# The most lines of a shared component: if one variable is on its line, if several are, and if none is.
# Common factors double them.
_MOST_LINES = 16, 128, 1024


def own_shares(system: System) -> Float[np.ndarray, "random components"]:
    """`Components.own_share`, without a compilation."""
    components = system.components
    factors = on_host(dict(components.variables.factors))
    shares = [factors[name].own if name in factors else 1.0 for name in components.random]
    return np.array([np.broadcast_to(share, len(components.names)) for share in shares], float)


def lives_in_place(system: System, lives: Sequence[Life]) -> np.ndarray:
    """The number of each component's last life."""
    last = {life.component: number for number, life in enumerate(lives)}
    return np.array([last[component] for component in range(len(system.components.names))])


def survey(system: System, rows: Sequence[Observation], now: int, *, may_share: bool) -> Survey:
    """From the checked `rows`. Unless they `may_share`, each future gets lines of its own."""
    components = system.components
    count = len(components.names)
    lives, life_of = life_table(system, rows)
    current = lives_in_place(system, lives)
    free = current == np.array([lives[number].origin for number in current]).T
    sized = np.zeros(count, bool)
    missed: dict[str, list[tuple[int, int, int]]] = {}
    last_miss = np.zeros(count)
    thinned = np.array([lives[number].wall_from is not None for number in current])
    can_share = may_share & ~thinned
    for row, number in zip(rows, life_of, strict=True):
        if row.component is None or row.result == "repaired":
            continue
        component = lives[number].component
        name = str(row.method)
        method = system.methods[name]
        read = _variables_read(method, declared(components, component))
        sized[component] |= row.result != "none" and not read
        if number != current[component]:
            continue
        if row.result == "none":
            campaign = sorted({other.year for other in rows if other.method == name}).index(row.year)
            missed.setdefault(name, []).append((component, row.year - lives[number].start, campaign))
            last_miss[component] = max(last_miss[component], row.year)
            assert isinstance(method, Method)
            can_share[component] &= allows_sharing(method, components)
        else:
            tied = {*read, *(tie.leader for tie in components.ties if tie.follower in read)}
            free[:, component] &= [bool(read) and name not in tied for name in components.random]

    misses = {}
    for name, some in missed.items():
        component, age, campaign = np.transpose(some)
        misses[name] = Misses(tuple(component.tolist()), age.astype(float), campaign.astype("int32"))
    start = np.array([lives[number].start for number in current])
    first_cut = np.where(last_miss > start, last_miss, (start + now) / 2)
    median, secants = secants_of(components)
    trial = _TrialLives(system, secants[0], free, can_share & free.all(0))
    is_drawn = np.transpose([life.origin for life in lives]) == np.arange(len(lives))
    owner = [life.component for life in lives]
    is_summed = free[:, owner] & np.isin(np.arange(len(lives)), current)
    arrays = (
        median,
        secants,
        trial.own_share,
        start.astype(float),
        free,
        sized[owner] & is_drawn & ~is_summed,
        misses,
        np.linspace(first_cut, now, PAST),
    )
    layouts = {name or "": trial.layout(name, thinned) for name in (None, *system.repairs)}
    return Survey(*on_device(arrays), layouts=layouts)  # type: ignore[misc]


def _variables_read(method: object, follows: dict[str, str | None]) -> set[str]:
    """The random variables that alone decide what the method reports; none if it may depend on all."""
    names: Sequence[str] = ()
    if type(method) is Measurement:
        names = [method.variable]
    elif type(method) is StrainGauge:
        names = [*_OF_THE_STRESS, *CORROSION, *["log_c"] * ("log_c_slope" in follows)]
    return {normal for name in names if (normal := follows.get(name))}


class _TrialLives:
    """A few lives of each component from the prior. Arrays run over variables, trials and components."""

    def __init__(self, system: System, secants: np.ndarray, free: np.ndarray, can_share: np.ndarray) -> None:
        self.system, self.free, self.can_share = system, free, can_share
        self.own_share = own_shares(system)
        self.slopes = secants * self.own_share
        self.index = np.arange(free.shape[1])
        random = np.random.default_rng(0)
        self.normals, self.centres = random.standard_normal((2, len(free), _TRIALS, len(self.index)))
        self.offset = random.random((_TRIALS, len(self.index)))

    def layout(self, repair: str | None, thinned: np.ndarray) -> Layout:
        fresh = np.array([renewed_variables(self.system, repair, i) for i in self.index.tolist()]).T
        later = fresh & self._is_regular(fresh)
        first = (
            later if (self.free | ~fresh).all() else fresh & self.free & self._is_regular(fresh & self.free)
        )
        matters = self.slopes != 0
        outer = self.free & ~first
        has_factors = self.own_share < 1
        aligned = self.can_share & ~(fresh & has_factors).any(0) & (self.own_share.min(0) >= _LEAST_OWN_SHARE)
        if has_factors.any() and aligned.any():
            way = direction(self.slopes, outer)
            of_factors = np.sqrt(1 - self.own_share**2) / self.own_share.clip(_LEAST_OWN_SHARE)
            aligned &= np.linalg.norm(way * of_factors, axis=0) <= _WIDEST_CENTRES
            aligned &= self._is_unmoved_across(way)
        on_line = (first & matters).sum(0)[aligned]
        several = (on_line > 1).any() or (outer & matters).sum(0).max() > 2
        return Layout(
            fresh=on_device(fresh),
            first=on_device(first),
            later=on_device(later),
            has_outer=tuple((outer & matters).any(0).tolist()),
            aligned=tuple(aligned.tolist()),
            most_lines=_MOST_LINES[2 if (on_line == 0).any() else int(several)]
            * (2 if has_factors.any() else 1),
            walls=tuple(
                wall_effect(self.system, [repair], i, thinned=bool(thinned[i])) for i in self.index.tolist()
            ),
        )

    def _is_regular(self, marked: np.ndarray) -> Bool[np.ndarray, " components"]:
        """Whether the life shortens so steadily along the `marked` variables that the cuts are right."""
        step = (self.own_share * direction(self.slopes, marked))[:, None, None]
        way = direction(self.slopes, marked)[:, None]
        middle = (self.normals - way * (way * self.normals).sum(0))[:, None]
        shape = self.offset.shape

        def log_age(along: np.ndarray) -> np.ndarray:
            normals = middle + step * along.reshape(-1, *shape)
            return log_life(self.system.components, self.index, normals).reshape(along.shape)

        offset = self.offset.ravel()
        wanted = np.log(self.system.years * _TRIAL_AGES)[:, None] + 0 * offset
        at_probes = log_age(probes(offset))
        places = cuts(log_age, wanted, offset)
        nearby = log_age(places[None] + _MISPLACED * np.array([-1, 1])[:, None, None])
        matters = np.abs(places) < _RELEVANT
        misplaced = matters & ~((nearby[0] >= wanted) & (nearby[1] <= wanted)) & (at_probes[0] > wanted)
        rises = (np.diff(at_probes, axis=0) > _UNMOVED) & (at_probes[: PROBES - 1] < wanted[-1])
        misplaced, matters, rises = (
            part.reshape(-1, len(self.index)).sum(0) for part in (misplaced, matters, rises)
        )
        is_steep = np.linalg.norm(self.slopes * marked, axis=0) > _LEAST_SLOPE
        return is_steep & (misplaced <= _FEW_MISPLACED * matters) & (rises == 0)

    def _is_unmoved_across(self, way: np.ndarray) -> Bool[np.ndarray, " components"]:
        """Whether what the common factors do across this `way` leaves the life and the damage as they are."""
        own_share, way = self.own_share[:, None].clip(_LEAST_OWN_SHARE), way[:, None]
        centres = self.centres * np.sqrt(1 - own_share**2) / own_share
        across = own_share * (centres - way * (way * centres).sum(0))
        components = self.system.components
        age = np.exp(log_life(components, self.index, self.normals)).clip(max=2 * self.system.years) / 2
        before, after = (
            signature(components, self.index, self.normals + shift, age) for shift in (0, across)
        )
        return (np.abs(after - before) < _UNMOVED).all((0, 1))
