"""The state of active learning between two batches: the runs, the fit to them, and what follows from it."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, ParamSpec, TypeVar

import numpy as np
from jax import Array
from scipy.special import log_ndtr, logsumexp
from threadpoolctl import ThreadpoolController

from jaxrel.core.special import Z_95
from jaxrel.reliability.costly.solvers.runs import Tally
from jaxrel.reliability.costly.surrogates import selection
from jaxrel.reliability.costly.surrogates.covariance import Inputs, squared_distances
from jaxrel.reliability.costly.surrogates.levels import inner_categories, levels_of, probes_within
from jaxrel.reliability.costly.surrogates.population import Sampler, joined
from jaxrel.reliability.costly.surrogates.selection import Normals
from jaxrel.reliability.costly.surrogates.surrogate import Fitter, ProcessFit, input_scales
from jaxrel.variables.vector import RandomVector

P = ParamSpec("P")
T = TypeVar("T")
RAREST = 1e-20  # a probability below it is not told from zero
_LEAST_FIRST_RUNS = 12
_MEAN_ABSOLUTE = (2 / np.pi) ** 0.5  # of a standard normal: the misclassified probability over its error
_RECENT = 6  # runs whose surprises widen the standard deviation
_MOST_WIDENING = 3.0
_FEW_RUNS = 25  # with so many it is doubled; a gradient counts as one more
_ROUGH = 0.3  # the error from which on the probability tells how far out to probe
_SETTLED = (
    4  # runs on the surface since the fits have met the target, with the one after which they first did
)
_TWIN_OFFSET = 0.05  # standard deviations from a failed run to the one that tells whether it was an accident
_TWINS = 2  # such runs that must fail too if it is to be none; one more once accidents are known to happen
_BISECTIONS = 8  # failed runs spent on the edge of a region in which the solver fails, and two for each input
_SPARE = 0.8  # of the share of runs that may fail, beyond which none is risked on either
_LEAST_CORRELATION = 0.25  # among the errors along the surface, whatever the process says
_MOST_ADOPTED = 300  # of a journal's runs; half as many are taken if it has more than the budget
_PATIENCE = 30  # runs, and four for each input, in which the error must fall
_PROGRESS = 0.8  # to this share of itself
_DRAWS = 2  # of samples, for each fit
_FINAL_DRAWS = 10, 100  # the least and the most for the answer
_SAMPLING_SHARE = 0.25  # of the target, which the answer's sampling error aims at
_HUGE_MARGIN = 1e6


def _on_one_thread(method: Callable[P, T]) -> Callable[P, T]:
    """On matrices this small BLAS's threads take several times longer, and the solver needs the cores."""

    @functools.wraps(method)
    def limited(*arguments: P.args, **named: P.kwargs) -> T:
        with _libraries().limit(limits=1, user_api="blas"):
            return method(*arguments, **named)

    return limited


_libraries = functools.cache(ThreadpoolController)


class SurrogateVerdict(NamedTuple):
    """What a fit says. The errors are coefficients of variation."""

    probability: float  # with the failed runs' regions as failures
    least: float  # with them as safe
    lower: float
    upper: float
    surrogate_error: float
    sampling_error: float

    @property
    def cov(self) -> float:
        return float(np.hypot(self.surrogate_error, self.sampling_error))


class Learner:
    """Says where to run the model next, and takes the results. A run that failed has g = NaN."""

    def __init__(self, x: RandomVector, key: Array, target: float, max_failed: float) -> None:
        self.sampler = Sampler(x, key)
        self.target = target
        self.max_failed = max_failed
        scales = input_scales(self.sampler.typical.values, self.sampler.wide.values)
        self.scale = scales[-1]  # for distances
        self.levels = levels_of(self.sampler)
        if len(categories := inner_categories(self.levels)):
            scales = [scale._replace(categories=categories) for scale in scales]
        self.takes_gradients = not len(categories)  # a slope says nothing of the next category
        self.fitter = Fitter(scales)
        inputs = len(self.scale.centre)
        self.u = np.zeros((0, x.dimension))  # NaN for a run of an earlier analysis
        self.values = np.zeros((0, inputs))
        self.g = np.zeros(0)
        self.gradients = np.zeros((0, inputs))
        self.surprises: list[float] = []
        self.settled = 0
        self.elsewhere = 0  # points of the last batch that were not chosen to test the surface
        self.tested_error = 0.0  # that of the first fit that met the target
        self.has_adopted = False
        self.errors: list[float] = []  # the surrogate's, after each run
        self.fit: ProcessFit | None = None
        self.verdict: SurrogateVerdict | None = None

    def first_design(self, with_gradients: bool, batch: int) -> Normals:
        inputs = self.values.shape[1]
        count = _LEAST_FIRST_RUNS // 2 if with_gradients else max(_LEAST_FIRST_RUNS, inputs + 4)
        return selection.first_design(self.sampler.typical.u, -(-count // batch) * batch)

    @_on_one_thread
    def add(self, u: Normals, values: Inputs, g: np.ndarray, gradients: Inputs) -> None:
        """Take these runs, and fit anew."""
        known = np.isfinite(g)
        if self.fit is not None and known.any():
            mean, std = self.fit.predict(values[known])
            self.surprises += list((self.fit.process.warped(g[known] / self.fit.unit) - mean) / std)
        self.u = np.vstack([self.u, u])
        self.values = np.vstack([self.values, values])
        self.g = np.append(self.g, g)
        self.gradients = np.vstack([self.gradients, gradients])
        finite = self.g[np.isfinite(self.g)]
        if len(finite) < 2:
            return
        known = ~np.isnan(self.g)
        largest = np.abs(finite).max()  # stands in for infinity
        self.fit = self.fitter.fit(
            self.values[known], self.g[known].clip(-largest, largest), self.gradients[known]
        )
        self.sampler.follow(self.margin)
        verdict = self.judge(_DRAWS)
        met = verdict.surrogate_error <= self.target or verdict.upper < RAREST
        self.settled = (self.settled + len(g) - self.elsewhere if self.settled else 1) if met else 0
        if self.settled <= 1:
            self.tested_error = verdict.surrogate_error
        self.errors += [verdict.surrogate_error] * len(g)

    def adopt(self, values: Inputs, g: np.ndarray, budget: int) -> None:
        """Take runs of other analyses. If they are too many, take some near g = 0 and some far apart."""
        self.has_adopted = True
        self.elsewhere = 0
        room = budget - len(self.g)
        if len(g) > room:
            count = max(min(room, _MOST_ADOPTED) // 4, 1)
            nearest = np.argsort(np.abs(g))[:count]
            kept = np.union1d(nearest, selection.far_apart(self.scale(values), count))[:room]
            values = values[kept]
            g = g[kept]
        # The last come one by one, as tests of the fit.
        for part in np.split(np.arange(len(g)), np.arange(max(len(g) - _RECENT, _LEAST_FIRST_RUNS), len(g))):
            self.add(
                np.full((len(part), self.u.shape[1]), np.nan), values[part], g[part], np.nan * values[part]
            )

    @property
    def is_stuck(self) -> bool:
        """Whether noise holds the error above the target, and many runs have not lowered it."""
        patience = _PATIENCE + 4 * self.values.shape[1]
        if len(self.errors) < 2 * patience or not self.is_noisy:
            return False
        return bool(
            np.median(self.errors[-patience:])
            > max(self.target, _PROGRESS * np.median(self.errors[-2 * patience : -patience]))
        )

    @property
    def is_noisy(self) -> bool:
        """Whether what the process takes for noise is most of its doubt about the surface."""
        assert self.fit is not None
        _, weight, covariance = self._doubtful(1)
        return bool(self.fit.process.hyper.noise > weight @ np.diag(covariance))

    @property
    def cannot_fit(self) -> bool:
        """Whether the runs keep surprising the process, or are noise to it, or have long taught it little."""
        patience = _PATIENCE + 4 * self.values.shape[1]
        is_slow = len(self.errors) >= 2 * patience and np.median(self.errors[-patience:]) > _ROUGH / 2
        is_surprised = len(self.surprises) >= patience and self.surprise >= _MOST_WIDENING
        return self.errors[-1] > self.target and bool(is_slow or is_surprised or self.is_noisy)

    @property
    def surprise(self) -> float:
        """The factor by which the latest runs lay further from their predictions than was expected."""
        recent = np.minimum(np.abs(self.surprises[-_RECENT:]), 2 * _MOST_WIDENING)
        return min(float(np.sqrt(np.mean(recent**2))), _MOST_WIDENING) if len(recent) else _MOST_WIDENING

    @property
    def widening(self) -> float:
        """Of the standard deviation: by the surprise, and as few runs leave the lengths in doubt."""
        sloped = np.isfinite(self.gradients).all(1).sum()
        return max(self.surprise, 1) * (1 + (_FEW_RUNS / (len(self.g) + sloped)) ** 2)

    def _twins(self) -> np.ndarray:
        """For each failed run and each run, whether the second is another one right beside the first."""
        failed = np.flatnonzero(np.isnan(self.g))
        points = self.scale(self.values)
        # Far out in a heavy tail, a standard normal's step is a long one in the variable.
        reach = 4 * _TWIN_OFFSET * np.maximum(np.linalg.norm(points[failed], axis=1) / 4, 1)
        beside = squared_distances(points[failed], points) < reach[:, None] ** 2
        beside[np.arange(len(failed)), failed] = False
        return beside

    def in_failed_region(self, values: Inputs) -> np.ndarray:
        """Whether runs may fail there. A failed one with a good one right beside it stands for no region."""
        good = ~np.isnan(self.g)
        runs = self.scale(self.values)
        failed = runs[~good][~(self._twins() & good).any(1)]
        if not len(failed):
            return np.zeros(len(values), bool)
        return selection.about_failed_runs(failed, runs[good], self.scale(values))

    def _margins(self, values: Inputs) -> tuple[np.ndarray, np.ndarray]:
        """The mean over the standard deviation, and whether the point lies where runs fail."""
        assert self.fit is not None
        with np.errstate(all="ignore"):  # far out a variable may overflow
            mean, std = self.fit.predict(values)
            margin = np.nan_to_num(mean / (self.widening * std), nan=_HUGE_MARGIN)
            return margin.clip(-_HUGE_MARGIN, _HUGE_MARGIN), self.in_failed_region(values)

    def margin(self, values: Inputs) -> np.ndarray:
        margin, unknown = self._margins(values)
        return np.where(unknown, -_HUGE_MARGIN, margin)

    @_on_one_thread
    def judge(self, draws: int) -> SurrogateVerdict:
        """Sample the surrogate afresh, for the probability and its errors."""
        assert self.fit is not None
        samples = [self.sampler.draw() for _ in range(draws)]
        own, unknown = map(np.concatenate, zip(*(self._margins(one.values) for one in samples), strict=True))
        self.sample = joined(samples)
        self.margins = margin = np.where(unknown, -_HUGE_MARGIN, own)
        self.disputed = unknown & (own > 0)  # safe by the process, but where runs may fail
        log_weight = self.sample.log_weight - np.log(len(margin))
        self.weight = weight = np.exp(log_weight)
        failed = margin <= 0
        probability = weight @ failed
        # Where most points fail, the safe ones are the better measured.
        total = weight.sum() if probability > 0.5 else 1.0
        spread = np.std(weight * (failed - (probability / total if probability > 0.5 else 0)))
        size = max(probability, RAREST)
        sampling_error = spread * len(weight) ** 0.5 / size

        misclassified = np.exp(logsumexp(log_weight + log_ndtr(-np.abs(margin))))
        reach = Z_95 * self._coherence()
        least = weight @ (failed & ~unknown)
        lower = weight @ ((margin <= -reach) & ~unknown)
        # A region that is unlikely to fail, but large, shows in the mean and not in the quantile.
        upper = max(weight @ (margin <= reach), probability + reach * misclassified)
        self.verdict = SurrogateVerdict(
            probability=probability / total,
            least=least / total,
            lower=max(least - np.hypot(least - lower, Z_95 * sampling_error * least), 0) / total,
            upper=min((probability + np.hypot(upper - probability, Z_95 * sampling_error * size)) / total, 1),
            surrogate_error=reach / Z_95 * misclassified / _MEAN_ABSOLUTE / size,
            sampling_error=sampling_error,
        )
        return self.verdict

    def conclude(self) -> None:
        """The last verdict: from more samples, and with no smaller error than runs have borne out."""
        assert self.verdict is not None
        excess = (self.verdict.sampling_error / (_SAMPLING_SHARE * self.target)) ** 2
        verdict = self.judge(int(np.clip(excess * _DRAWS, *_FINAL_DRAWS)))
        tested = max(min(self.tested_error, self.target), verdict.surrogate_error)
        more = Z_95 * np.sqrt(tested**2 - verdict.surrogate_error**2)
        least = verdict.least
        most = verdict.probability
        self.verdict = verdict._replace(
            lower=max(least - np.hypot(least - verdict.lower, more * least), 0),
            upper=min(most + np.hypot(verdict.upper - most, more * most), 1),
            surrogate_error=tested,
        )

    @_on_one_thread
    def _doubtful(self, batch: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Samples that may be misclassified, their weights, and the covariance among them."""
        assert self.fit is not None
        which, counts = selection.candidates(self.sample.log_weight, self.margins, batch)
        points = self.fit.scale(self.sample.values[which])
        return which, counts / counts.sum(), self.fit.process.covariance(points)

    def _coherence(self) -> float:
        """The error of the probability, over what it would be if the whole surface erred to one side."""
        assert self.fit is not None
        _, weight, covariance = self._doubtful(1)
        scaled = weight / np.sqrt(np.maximum(np.diag(covariance), 0) + self.fit.process.hyper.noise)
        return float(np.clip(scaled @ covariance @ scaled, _LEAST_CORRELATION, 1) ** 0.5)

    def unprobed(self) -> Normals:
        """The probes that the surrogate calls safe, and that no run has come near."""
        assert self.verdict is not None
        centre = (self.weight * (self.margins <= 0)) @ self.sample.u
        probability = max(self.verdict.probability, RAREST)
        u = selection.probes(probability, centre)
        u = u[~self.has_reached(u)]
        for level in self.levels:
            if len(within := probes_within(level, self.levels, self.sampler, probability, centre)):
                same = self.values[:, level.column] == level.value
                within = within[~self.has_reached(within, level.u, same)]
                u = np.vstack([u, within])
        u = u[self.margin(self.sampler.values_at(u)) > 0]
        return u[np.sort(np.unique(u, axis=0, return_index=True)[1])]

    def has_reached(
        self, u: Normals, origin: np.ndarray | None = None, runs: Any = slice(None)
    ) -> np.ndarray:
        """Whether one of the `runs` lies about as far from the `origin` as each point, in its direction."""
        origin = np.zeros(u.shape[1]) if origin is None else origin
        points = self.scale(self.sampler.values_at(np.vstack([origin, u])))
        return selection.reached(points[1:] - points[0], self.scale(self.values[runs]) - points[0])

    def _about_failed_runs(self) -> Normals:
        """A run beside each failed one that may be an accident; or half-way through the disputed points."""
        assert self.verdict is not None
        failed = np.isnan(self.g)
        matters = self.weight @ self.disputed > self.target * self.verdict.probability
        if not matters or Tally(_SPARE * self.max_failed, runs=len(failed)).is_too_many(failed.sum() + 1):
            return self.u[:0]
        twins = self._twins()
        accidents = (twins & ~failed).any(1)
        confirmed = ~accidents & (twins.sum(1) >= _TWINS + accidents.any())
        is_first = ~np.tril(twins[:, failed]).any(1)
        lone = self.u[failed][is_first & ~accidents & ~confirmed]
        lone = lone[np.isfinite(lone).all(1)]
        if len(lone) and (accidents.any() or not confirmed.any()):
            direction = self.sampler.typical.u[len(self.g)]
            lone = lone if accidents.any() else lone[:1]  # until it is known that runs fail by accident
            return lone + _TWIN_OFFSET * direction / np.linalg.norm(direction)
        if self.settled < _SETTLED or np.sum(~accidents) >= _BISECTIONS + 2 * self.values.shape[1]:
            return self.u[:0]
        u = self.sample.u[self.disputed]
        order = np.argsort(np.sum(u**2, axis=1))
        total = np.cumsum(self.weight[self.disputed][order])
        return u[order[[np.searchsorted(total, total[-1] / 2)]]]

    @_on_one_thread
    def next_points(self, batch: int) -> Normals:
        """At most `batch` points; none when the learning is over."""
        if self.fit is None or self.verdict is None:
            return self.sampler.typical.u[len(self.g) :][:batch]
        u = self._about_failed_runs()
        if self.settled or self.verdict.surrogate_error <= _ROUGH:
            u = np.vstack([u, self.unprobed()])
        self.elsewhere = min(len(u), batch)
        if len(u) >= batch or (self.settled >= _SETTLED and not len(u)):
            return u[:batch]
        which, weight, covariance = self._doubtful(batch)
        chosen = selection.most_informative(covariance, self.fit.process.hyper.noise, weight, batch - len(u))
        return np.vstack([u, self.sample.u[which[chosen]]])
