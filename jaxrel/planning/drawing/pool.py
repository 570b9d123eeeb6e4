"""Picks the futures from a large pool of posterior states, with the severe ones over-represented.

Lines resolve what the record leaves free in each component. The pool must resolve the rest: the common
factors, the variables of the structure and the load, and those that a finding has tied down. No plan is known
yet, so states are favoured by their rank alone, and every order of magnitude of rarity gets its share.
"""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float
from scipy.special import log_ndtr, ndtri

from jaxrel.core.arrays import on_host, share
from jaxrel.core.kernel import Kernel
from jaxrel.lifetime import System
from jaxrel.lifetime.model.history import LifetimeModel, Sample
from jaxrel.lifetime.model.record import life_table
from jaxrel.lifetime.model.system import dimension
from jaxrel.observations import Observation
from jaxrel.planning.drawing.sets import SetSampler
from jaxrel.planning.drawing.surveying import lives_in_place
from jaxrel.planning.model.ageing import Ageing
from jaxrel.planning.model.survey import Survey, log_life
from jaxrel.variables import Marginal

_POWER = 0.75  # of the tail probability: a sixth of the futures are from the severest thousandth
_RAREST = 1e-10
_WIDEST = 6.5  # standard deviations, up to which half of a pool is spread evenly
_LEAST_REACH = 0.5  # a line on which the common factors move less than this is not worth spreading
_LEAST_IMPORTANCE = 0.02  # of a component whose loss alone does not matter, for it may with others
_LEAST_SCATTER = 0.15  # of ln age, in a component's severity
_STORM = 2.0  # the standard normal of the load at which the structure's margin is judged
_OF_LOSSES = 0.02  # of the risk, at the median of both
_STATES_FOR_MEANS = 64  # of the time-invariant variables
_TINY = 1e-100
_BANDS = 8  # of one severity, within which the states are sorted by the next


class Severity:
    """Judges and spreads the states of a pool. A `sample` is a `Sample` of NumPy arrays over states."""

    def __init__(
        self, ageing: Ageing, sampler: SetSampler | None, survey: Survey, rows: Sequence[Observation]
    ) -> None:
        model = ageing.model
        system = model.system
        self.model = model
        self.lives = lives = life_table(system, rows)[0]
        self.observed = np.isin(system.components.names, [row.component or "" for row in rows])
        self.owner = np.array([life.component for life in lives])
        self.origin = np.transpose([life.origin for life in lives])
        self.current = lives_in_place(system, lives)
        self.own_share = np.asarray(survey.own_share)
        self.loading = loadings(system)
        self.median, secants, self.free = on_host((survey.median[0], survey.secants[0], survey.free))
        self.effect = np.einsum("rfc,rc->fc", self.loading, secants)  # of each common factor on ln age
        self.scatter = np.hypot(np.linalg.norm(secants * self.own_share * self.free, axis=0), _LEAST_SCATTER)
        self.log_span = np.log([system.years - lives[number].start for number in self.current])
        self.ageing = ageing
        self.sampler = sampler
        alone = _alone(ageing)
        self.alone = alone[1:][ageing.member_of]
        excess = (self.alone - alone[0]).clip(0)
        self.importance = (excess / excess.max().clip(_TINY)).clip(_LEAST_IMPORTANCE)

    def refit(
        self, common: Float[np.ndarray, "states factors"], ever: Float[np.ndarray, "components states"]
    ) -> None:
        """To the true chances of loss in some states, which know of the inspections that found nothing."""
        shift = common @ self.effect
        shift -= (mean_shift := shift.mean(0))
        log_age = self.log_span - self.scatter * ndtri(ever.T.clip(_RAREST**2, 1 - _RAREST))
        slope = share(np.sum(shift * log_age, 0), np.sum(shift**2, 0))
        fits = self.free.all(0) & self.observed
        self.median = np.where(fits, log_age.mean(0) - slope * mean_shift, self.median)
        self.effect = self.effect * np.where(fits, slope, 1)

    def _log_ages(
        self, sample: Any, lives: np.ndarray, *, of_free: bool
    ) -> Float[np.ndarray, "states lives"]:
        """At failure. Unless it takes those `of_free` variables too, their residuals count as zero."""
        owner = self.owner[lives]
        residuals = np.take_along_axis(sample.residuals, self.origin[None, :, lives], 2) * (
            of_free | ~self.free[:, owner]
        )
        normals = sample.common @ self.loading[..., owner] + (self.own_share[:, owner] * residuals).swapaxes(
            0, 1
        )
        start = np.array([self.lives[number].start for number in lives])
        return log_life(self.model.system.components, owner, normals, start=start)

    def failed_by_now(self, sample: Any) -> Bool[np.ndarray, "states components"]:
        """Marks the lives in place that have."""
        age = self.ageing.now - np.array([self.lives[number].start for number in self.current])
        return np.exp(self._log_ages(sample, self.current, of_free=True)) <= age

    def hazards(self, sample: Any) -> Float[np.ndarray, "states components"]:
        """About -ln of each component's chance to last."""
        log_age = self.median + sample.common @ self.effect
        tied = ~self.free.all(0)
        if tied.any():
            log_age[:, tied] = self._log_ages(sample, self.current[tied], of_free=False)
        return -log_ndtr((log_age - self.log_span) / self.scatter)

    def of_components(self, sample: Any) -> Float[np.ndarray, " states"]:
        """About the chance to fail, by the damage score; and, to break ties, the losses to expect."""
        hazard = self.hazards(sample)
        losses = hazard @ self.importance
        if self.sampler is None:
            return losses
        lost = self.ageing.any_of_member(-np.expm1(-hazard.T)).astype("float32")
        risk = np.diff(self.sampler.worst, prepend=0) @ self.sampler.tail(lost)
        return risk / np.median(risk).clip(_TINY) + _OF_LOSSES * losses / np.median(losses).clip(_TINY)

    def of_structure(self, sample: Any) -> Float[np.ndarray, " states"]:
        """By how much a storm passes the capacity of the intact structure."""
        return np.asarray(_overload(self.model, sample.time_invariant))

    def years_lost_before_repairs(self, sample: Any) -> Float[np.ndarray, "states components"]:
        """For how many years each component was lost in the lives that a repair has ended."""
        years = np.zeros((len(sample.common), len(self.current)))
        ended = np.setdiff1d(np.arange(len(self.lives)), self.current)
        if len(ended):
            length = np.array([self.lives[number].end - self.lives[number].start for number in ended])
            age = np.ceil(np.exp(self._log_ages(sample, ended, of_free=True)))
            np.add.at(years.T, self.owner[ended], (length + 1 - age).clip(0).T)
        return years

    def spread(self, sample: Any, random: np.random.Generator) -> tuple[Any, np.ndarray]:
        """The states, drawn again along their severest directions and far out; and ln of their weights.

        The observed components' residuals move against the common factors. So the likelihood stays as it is,
        and the posterior along the line is a standard normal.
        """
        log_weight = np.zeros(len(sample.common))
        if sample.time_invariant.size:
            overload = np.nan_to_num(self.of_structure(sample))
            rank = overload.argsort().argsort()
            (normals,), log_weight = _redrawn(
                [sample.time_invariant], [(rank - rank.mean()) @ sample.time_invariant], random
            )
            sample = sample._replace(time_invariant=normals)
        if sample.common.size:
            hazard = self.importance * np.exp(
                log_ndtr((self.log_span - self.median) / self.scatter).clip(-200) / 2
            )
            way = -self.effect @ (hazard / self.scatter)
            against = (-(way @ self.loading) / self.own_share.clip(1e-6) * self.observed)[:, self.owner] * (
                self.origin == np.arange(len(self.lives))
            )
            if way @ way > _LEAST_REACH**2 * (way @ way + np.sum(against**2)):
                (common, residuals), more = _redrawn(
                    [sample.common, sample.residuals], [way, against], random
                )
                sample, log_weight = sample._replace(common=common, residuals=residuals), log_weight + more
        return sample, log_weight


def _alone(ageing: Ageing) -> Float[np.ndarray, " members+1"]:
    """The yearly chance to fail of the intact structure, and then without each member."""
    system = ageing.model.system
    members = ageing.columns.shape[1]
    if system.structure.continuous or system.structure.needs_every_member:
        return np.arange(members + 1.0).clip(max=1)
    random = dimension(system.structure.variables) + dimension(system.load.variables)
    normals = np.random.default_rng(0).standard_normal((random, _STATES_FOR_MEANS if random else 1))
    lost = np.eye(members, members + 1, 1, bool)[..., None]
    return -np.expm1(ageing.log_stands(lost, normals, np.array([ageing.last]))[0]).mean(-1)


def loadings(system: System) -> Float[np.ndarray, "random factors components"]:
    """Of each component's normals on the common factors."""
    components = system.components
    count = len(components.names)
    loading = np.zeros((len(components.random), components.shared_count, count))
    for name, place in components.shared_layout.items():
        factors = on_host(components.variables.factors[name])
        index = np.broadcast_to(factors.index, (len(factors.loading), count))
        np.add.at(loading[components.random.index(name), place], (index, np.arange(count)), factors.loading)
    return loading


@Kernel
def _overload(model: LifetimeModel, normals: Float[Array, "states normals"]) -> Array:
    system = model.system

    def one(normals: Array) -> Array:
        strengths, load = model.time_invariant_values(Sample(normals[:0], normals[:0], normals, {}))
        annual = system.load.distribution(load)
        storm = annual.from_normal(_STORM) if isinstance(annual, Marginal) else annual
        intact = jnp.zeros(len(system.member_names), float if system.structure.continuous else bool)
        return storm + load.get("permanent", 0) - system.structure.capacity(intact, strengths)

    return jax.vmap(one)(normals)


def _redrawn(
    parts: list[np.ndarray], way: list[np.ndarray], random: np.random.Generator
) -> tuple[list[np.ndarray], np.ndarray]:
    """Standard normals in some `parts`, with a new place along `way`: for half of the states from the normal
    distribution, and for the others evenly up to `_WIDEST`. And ln of their weights.
    """
    count = len(parts[0])
    length = np.sqrt(sum(np.sum(part**2) for part in way))
    if not length > 0:
        return parts, np.zeros(count)
    old = (
        sum(part.reshape(count, -1) @ towards.ravel() for part, towards in zip(parts, way, strict=True))
        / length
    )
    quantile = 2 * (random.permutation(count) + random.random(count)) / count
    new = np.where(quantile < 1, ndtri(quantile.clip(_RAREST, 1 - _RAREST)), _WIDEST * (quantile - 1))
    even_over_normal = (new > 0) * np.sqrt(2 * np.pi) * np.exp(new**2 / 2) / _WIDEST
    moved = [
        part + np.multiply.outer((new - old) / length, towards)
        for part, towards in zip(parts, way, strict=True)
    ]
    return moved, np.log(2) - np.log1p(even_over_normal)


def thinned(
    log_weight: np.ndarray, severities: Sequence[np.ndarray], count: int, random: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The numbers of `count` states, at even steps from the most severe down; and ln of their weights."""
    largest = log_weight.max()
    weight = np.exp(log_weight - largest) if largest > -np.inf else np.zeros(len(log_weight))
    tails = [np.ones(len(weight))]
    for severity in severities:
        order = np.argsort(-severity)
        as_severe = np.searchsorted(-severity[order], -severity, "right") - 1
        tails.append(np.cumsum(weight[order])[as_severe] / weight.sum().clip(_RAREST))
    favour = (np.prod(tails, 0) + _RAREST) ** -_POWER
    bands = [np.floor(_BANDS * tail ** (1 - _POWER)) for tail in tails[:-1]]
    order = np.lexsort([tails[-1], *bands])
    running = np.cumsum((weight * favour)[order])
    places = np.searchsorted(running, (np.arange(count) + random.random()) * running[-1] / count)
    kept = order[places.clip(max=len(order) - 1)]
    with np.errstate(divide="ignore"):
        return kept, largest + np.log(running[-1] / (count * favour[kept]))
