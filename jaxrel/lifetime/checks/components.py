"""Whether the record of each component is one that the model could have given.

The *surprise* of a record at standard normals u is |u|^2 / 2, less the log-likelihood of each row, with a
measurement's counted from a perfect fit. Its least value is that of the best explanation. In a linear model,
twice that has a chi-square distribution with one degree for each measurement. Each yes-or-no row adds its own
two-valued term, and a saddlepoint approximation gives the chance of so much surprise or more.

The best explanation is sought by an evolution strategy (Hansen and Ostermeier 2001), which needs no gradient.
All components' searches share each call of the law, which SciPy's optimisers could not do.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxrel.core.errors import first_few
from jaxrel.lifetime.checks.rows import LEAST_LOG_LIKELIHOOD, FindingRows, rows_of
from jaxrel.lifetime.model.system import System
from jaxrel.lifetime.model.unrolled import Unrolled
from jaxrel.observations import Observation, Sizing

LEVEL = 3e-5  # of one component. A first crack of 3.5 standard deviations is news, and no fault of the record
_LEVEL_OF_ALL = 0.003  # shared among the inspected components
_MOST_NAMED = 5  # components; the rest are counted
_FIRST_POINTS = 32  # of the first generation, which clears nearly every record
_ALIKE_YEARS = np.append(0, np.linspace(-0.5, 1.3, _FIRST_POINTS - 1))  # the first generation of a process
_POINTS = 256  # of each later one
_ELITE = 32  # the best of them, to which the next is fitted
_GENERATIONS = 80  # at most
_FIRST_SPREAD = 2.0  # standard deviations
_NUMBERS_AT_ONCE = 2**23  # 64 MB
_SETTLED = 1e-6  # variance of the search, along its widest axis
# A row is named if its surprise is this large at the best explanation, or this large at the medians.
_STRAINED = 1.5
_DEMANDING = 4.5
_MUTUAL = 1 / 3  # the share of the surprise that rows in contradiction keep, at the best explanation
_TILTS = 1 - np.geomspace(1, 1e-3, 240)  # among which the saddlepoint is sought


class _ComponentRecord(NamedTuple):
    """One component's rows. Their normals are `matrix @ u`: the variables', and then the campaign's."""

    numbers: Int[np.ndarray, " rows"]
    matrix: Float[np.ndarray, "rows normals dimension"]


class _EvolutionStrategy:
    """The state of the evolution strategy for one record."""

    def __init__(self, record: _ComponentRecord, peak: Float[np.ndarray, " rows"]) -> None:
        size = record.matrix.shape[-1]
        self.record = record
        self.peak = peak
        self.mean = np.zeros(size)
        self.covariance = _FIRST_SPREAD**2 * np.eye(size)
        self.surprise = np.inf
        self.settled = False

    def points(self, count: int, random: np.random.Generator) -> Float[np.ndarray, "points dimension"]:
        """The next generation. Its first point is the mean."""
        variances, axes = np.linalg.eigh(self.covariance)
        self.settled = variances[-1] < _SETTLED
        steps = random.standard_normal((count, len(self.mean))) * np.sqrt(variances.clip(0))
        steps[0] = 0
        return self.mean + steps @ axes.T

    def learn(self, points: np.ndarray, log_likelihood: np.ndarray, damage: np.ndarray) -> None:
        """Keep the best explanation among the `points`, and move the search towards the elite."""
        by_row = self.peak - log_likelihood
        surprise = np.sum(points**2, axis=1) / 2 + by_row.sum(1)
        order = np.argsort(surprise)
        if self.surprise == np.inf:
            self.at_medians = by_row[0]
            self.median_damage = damage[0]
        if surprise[best := order[0]] < self.surprise:
            self.surprise = surprise[best]
            self.by_row = by_row[best]
            self.damage = damage[best]
        if len(points) >= _POINTS:
            # Measured from the old mean, the spread grows along the way that the search is going.
            steps = points[order[:_ELITE]] - self.mean
            pull = _ELITE / (_ELITE + len(self.mean) ** 2 / 4)
            self.covariance += pull * (steps.T @ steps / _ELITE - self.covariance)
            self.mean = self.mean + steps.mean(0)


def conflicting_rows(system: System, observations: Sequence[Observation]) -> Iterator[str]:
    """A sentence for each component whose record the model would hardly ever give."""
    rows = rows_of(system, observations)
    if rows is None:
        return
    records = _records(rows)
    level = min(LEVEL, _LEVEL_OF_ALL / len(records))
    peak = _peaks(rows, records)
    searches = [_EvolutionStrategy(record, peak[record.numbers]) for record in records]
    random = np.random.default_rng(0)
    for generation in range(_GENERATIONS):
        for group in _groups([search for search in searches if not search.settled]):
            _advance(rows, group, _POINTS if generation else _FIRST_POINTS, random)
        searches = [search for search in searches if _chance(rows, search) < level]
    # What cannot be at all is the engine's to refuse: here it may only mean that the search missed it.
    searches = [search for search in searches if search.surprise < -LEAST_LOG_LIKELIHOOD / 2]
    searches.sort(key=lambda search: -search.surprise)
    yield from (_sentence(rows, search) for search in searches[:_MOST_NAMED])
    if others := [str(rows.observations[s.record.numbers[0]].component) for s in searches[_MOST_NAMED:]]:
        yield f"the records of more components conflict with the model too: {first_few(others)}"


def _records(rows: FindingRows) -> list[_ComponentRecord]:
    """Each component's rows, as a function of as few independent normals as give their joint law."""
    own_share = rows.own_share
    random = len(own_share)
    of_campaign = rows.campaign_dimension
    law = rows.components.law
    years = len(law.steps) if isinstance(law, Unrolled) else 0
    records = []
    for numbers in np.split(np.arange(len(rows.component)), np.flatnonzero(np.diff(rows.component)) + 1):
        # Within one life the common part of a variable acts just as its own part does.
        own = (
            own_share[:, rows.component[numbers[0]]] if np.ptp(rows.arrays.life[numbers]) else np.ones(random)
        )
        columns: dict[Any, int] = {}
        entries = []
        for place, number in enumerate(numbers):
            # The normals of a process's years come last, and a row sees none from after its age.
            unseen = max(years - max(rows.arrays.age[number], 1), 0)
            for k, origin in enumerate(rows.lives[rows.arrays.life[number]].origin[: random - unseen]):
                entries.append((place, k, columns.setdefault((k, origin), len(columns)), own[k]))
                if own[k] < 1:
                    entries.append((place, k, columns.setdefault(k, len(columns)), np.sqrt(1 - own[k] ** 2)))
            if rows.methods[rows.method[number]].campaign_variables is not None:
                campaign = rows.method[number], rows.observations[number].year
                for k in range(random, random + of_campaign):
                    entries.append((place, k, columns.setdefault((k, *campaign), len(columns)), 1))
        matrix = np.zeros((len(numbers), random + of_campaign, len(columns)))
        for place, k, column, weight in entries:
            matrix[place, k, column] = weight
        records.append(_ComponentRecord(numbers, matrix))
    return records


def _peaks(rows: FindingRows, records: Sequence[_ComponentRecord]) -> Float[np.ndarray, " rows"]:
    """The log-likelihood of a perfect fit. Where a method does not say, it is the best of a wide sample."""
    peak = np.array([float(method.log_peak) for method in rows.methods])[rows.method]
    peak = np.where(rows.arrays.outcome.measured, peak, 0)
    if len(unknown := np.flatnonzero(np.isneginf(peak))):
        shape = 4 * _POINTS, 1, records[0].matrix.shape[1]
        normals = _FIRST_SPREAD * np.random.default_rng(0).standard_normal(shape)
        for part in np.array_split(unknown, -(-len(unknown) // _POINTS)):
            both = np.split(normals.repeat(len(part), 1), [len(rows.components.random)], axis=-1)
            peak[part] = rows.evaluate(part, *both)[0].max(0)
    return peak


def _groups(searches: Sequence[_EvolutionStrategy]) -> Iterator[list[_EvolutionStrategy]]:
    """As many at a time as memory allows."""
    group: list[_EvolutionStrategy] = []
    numbers = 0
    for search in searches:
        group.append(search)
        numbers += _POINTS * search.record.matrix[..., 0].size
        if numbers > _NUMBERS_AT_ONCE or search is searches[-1]:
            yield group
            group = []
            numbers = 0


def _advance(
    rows: FindingRows, searches: Sequence[_EvolutionStrategy], count: int, random: np.random.Generator
) -> None:
    """One generation of `count` points in each of the `searches`, evaluated together."""
    points = [search.points(count, random) for search in searches]
    if count == _FIRST_POINTS and isinstance(rows.components.law, Unrolled):
        # Among the many normals of a process no random point fits, while years that are all alike mostly do.
        points = [_ALIKE_YEARS[:, None] * np.ones_like(own) for own in points]
    normals = np.concatenate(
        [
            np.tensordot(own, search.record.matrix, (1, 2))
            for own, search in zip(points, searches, strict=True)
        ],
        axis=1,
    )
    numbers = [search.record.numbers for search in searches]
    results = rows.evaluate(
        np.concatenate(numbers), *np.split(normals, [len(rows.components.random)], axis=-1)
    )
    parts = np.split(np.stack(results), np.cumsum(list(map(len, numbers)))[:-1], axis=-1)
    for search, own, part in zip(searches, points, parts, strict=True):
        search.learn(own, *part)


def _chance(rows: FindingRows, search: _EvolutionStrategy) -> float:
    """The chance that the model gives a record with at least the surprise of the best explanation so far."""
    measured = rows.arrays.outcome.measured[search.record.numbers]
    degrees = max(measured.sum(), 1)
    seen = np.exp(-search.by_row[~measured].clip(1e-12, 700))
    # The cumulant generating function of the surprise, and its second derivative, at each tilt.
    power = 1 - _TILTS[:, None]
    one = seen**power
    other = (1 - seen) ** power
    cumulant = -degrees / 2 * np.log(1 - _TILTS) + np.log(one + other).sum(1)
    odds = np.log(seen / (1 - seen))
    variance = degrees / 2 / (1 - _TILTS) ** 2 + np.sum(one * other / (one + other) ** 2 * odds**2, axis=1)
    log_bound = cumulant - _TILTS * search.surprise
    saddle = log_bound.argmin()
    return np.exp(log_bound[saddle]) / max(1, _TILTS[saddle] * np.sqrt(2 * np.pi * variance[saddle]))


def _sentence(rows: FindingRows, search: _EvolutionStrategy) -> str:
    """The warning: which rows conflict, with what, and which way the answer then leans."""
    numbers = search.record.numbers
    strained = search.by_row > _STRAINED  # even the best explanation fits these rows poorly
    demanding = search.at_medians >= min(_DEMANDING, search.at_medians.max())  # they pull it from the medians
    named = strained | demanding
    chance = _chance(rows, search)
    odds = "under 1e-15" if chance < 1e-15 else f"about {chance:.0e}"
    # If no values of the variables satisfy the rows together, they contradict each other.
    mutual = named.sum() > 1 and search.by_row.sum() > _MUTUAL * search.surprise

    def sources(chosen: np.ndarray) -> str:
        return first_few([rows.observations[number].source for number in numbers[chosen]], "; ")

    found, measured, value = (part[numbers] for part in rows.arrays.outcome)
    sized = measured & [isinstance(rows.methods[m], Sizing) for m in rows.method[numbers]]
    shows_more = np.where(sized, value > search.damage, found & ~measured)
    # Rows that the explanation falls short of; or, if it meets those, rows that it overshoots.
    if (strained & shows_more).any():
        lean = (
            f"The answer takes less damage than is shown by {sources(strained & shows_more)}: if that is "
            "right, the failure probability may be far too low"
        )
    elif mutual:
        lean = (
            f"The answer leans to more damage than is shown by {sources(strained)}: if that is right, the "
            "failure probability may be far too high"
        )
    else:
        side = "more" if np.sum((search.damage - search.median_damage)[named]) > 0 else "less"
        lean = f"The answer leans to far {side} damage than the model expects, and rests on its extreme tail"
    return (
        f"the record of component {rows.observations[numbers[0]].component} ({sources(named)}) is in "
        f"conflict with {'itself' if mutual else 'the model'}: its predictive probability is {odds}. "
        f"{lean}. Check the rows, their units, the method's accuracy, and whether a repair is missing"
    )
