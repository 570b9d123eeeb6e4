"""Weighted histories under one window's posterior, with and without the load that moves."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from jaxrel.core.arrays import library, on_device, on_host
from jaxrel.core.kernel import Kernel
from jaxrel.core.progress import stretch
from jaxrel.core.status import Result, Status
from jaxrel.lifetime.engines.choice import choose_engine, explain
from jaxrel.lifetime.engines.job import RUNS, Job
from jaxrel.lifetime.engines.pool import Accuracy
from jaxrel.lifetime.engines.stages.witness import first_of_stretch
from jaxrel.lifetime.model.checks import without_rows_between_repairs
from jaxrel.lifetime.model.components import declared
from jaxrel.lifetime.model.history import LifetimeModel, Sample
from jaxrel.lifetime.model.record import NEVER, Window, evidence_years, life_table
from jaxrel.lifetime.model.redistribution import Neighbours, ages_at_failure, cascade
from jaxrel.lifetime.model.response import Response, ResponseKernel
from jaxrel.lifetime.model.system import System
from jaxrel.lifetime.model.unrolled import unrolled
from jaxrel.lifetime.paths.shifts import Shifts, in_full_precision, log_likelihoods, shifted
from jaxrel.observations import Observation

_LIVES_IN_A_BATCH = 2**18
_BATCHES = 256, 4096  # the least and the most histories in one
_IN_A_PILOT = 2048  # histories, at least
_PILOTS = 3
_NEGLIGIBLE = 1e-7  # a yearly probability, where no target says what is
_AGES = 1e-3, 1e7  # years, between which a life's trend is sought
_LONGEST_SHIFT = 6.0
_SHIFTED = 1.0, 3.0  # the least and the most components of a history, on average
_EVEN = 0.2  # of the chance to be shifted is shared evenly among them
_EARLY = 0.25  # of the way through a window
# These do not set the pace of growth.
_NOT_OF_PACE = "initial_depth", "initial_aspect", "initial_damage", "critical_depth", "critical_damage"


class Paths(NamedTuple):
    """Histories, each cut into *stretches* of years with one state and one load."""

    log_weight: Float[np.ndarray, " paths"]  # without the evidence of survival and loads
    loss: Int[np.ndarray, "paths lives"]  # the year, or `NEVER`
    stretch: Int[np.ndarray, "paths years"]
    lost: Bool[np.ndarray, "stretches members"]
    normals: Float[np.ndarray, "stretches lasting"]
    year: Int[np.ndarray, " stretches"]  # the first


class PathBatch(NamedTuple):
    """The same draws in two models. They are one if no load moves."""

    sample: Sample
    nominal: Paths
    moved: Paths


class PathDrawer:
    """For a job of one window. Its batches come from `RUNS` independent runs, in turn."""

    def __init__(self, job: Job, respond: ResponseKernel) -> None:
        self.job = job = job._replace(system=unrolled(job.system))
        self.model = model = job.model()
        self.random = np.random.default_rng([*np.asarray(jax.random.key_data(job.key)).tolist(), job.first])
        self.owner, self.start, self.end = on_host(model.record.lives)
        self.member_lives = np.asarray(model.record.member_lives)
        self.years = np.arange(1, min(max(job.last, job.until), job.system.years) + 1)
        self.survived = max((row.year for row in job.known if row.result == "survived"), default=0)
        self.wanted = (job.wanted & (np.arange(job.system.years) >= self.survived))[: len(self.years)]
        self.negligible = float(np.exp(np.asarray(job.accuracy.log_negligible, float)))
        self.size = int(np.clip(1 << (_LIVES_IN_A_BATCH // len(self.owner)).bit_length() - 1, *_BATCHES))
        self.same_load = first_of_stretch(respond)[: len(self.years)] != self.years - 1
        self.observed = np.asarray(model.observed_lives())
        self.rows = on_host({name: model.record.rows[name] for name in model.local_methods})
        self.whole_rows = on_host([model.record.rows[name] for name in model.whole_methods])
        self._runs = self._posterior_runs()
        self._kept: list[tuple[Sample, np.ndarray]] = []
        self._count = 0
        self.neighbours = self._neighbours()
        self._first_shifts()
        for _ in range(_PILOTS):
            self.refit([self.draw(pilot=True) for _ in range(-(-_IN_A_PILOT // self.size))], respond)

    def _posterior_runs(self) -> Iterator[tuple[Sample, np.ndarray]]:
        """Given the findings of single components."""
        job = self.job
        names = set(job.system.components.names)
        local = job._replace(observations=[row for row in job.observations if row.component in names])
        if not evidence_years(local.known):
            return
        engine, _ = choose_engine("auto", job.system, local.observations, smooth=True)
        assert engine.draw is not None
        runs = engine.draw(local, local.model(), RUNS * self.size)
        for sample, log_weight in map(on_host, runs):
            chosen = np.resize(self.random.permutation(len(log_weight)), self.size)
            yield (
                jax.tree.map(lambda leaf, chosen=chosen: leaf[chosen].astype("float32"), sample),
                log_weight[chosen],
            )

    def _posterior(self, run: int) -> tuple[Sample, np.ndarray]:
        """The run's draws, in which what the record says nothing of is drawn afresh."""
        shapes = jax.eval_shape(self.model._shapes)
        fresh = jax.tree.map(
            lambda leaf: self.random.standard_normal((self.size, *leaf.shape), "float32"), shapes
        )
        if run == len(self._kept) and (drawn := next(self._runs, None)):
            self._kept.append((drawn[0]._replace(residuals=drawn[0].residuals[..., self.observed]), drawn[1]))
        if not self._kept:
            return fresh, np.zeros(self.size)
        kept, log_weight = self._kept[run % len(self._kept)]
        fresh.residuals[..., self.observed] = kept.residuals
        return fresh._replace(common=kept.common, campaigns=fresh.campaigns | kept.campaigns), log_weight

    def _neighbours(self) -> Neighbours | None:
        system = self.job.system
        if system.stress_factors is None:
            return None
        member = np.full(len(system.components.names), len(system.member_names))
        for number, components in enumerate(system.member_components):
            member[components] = number
        rises = np.pad(np.asarray(system.stress_factors, "float32") - 1, (0, 1))
        times = (times.astype("float32") for times in (self.start, self.end))
        return Neighbours(rises[:, member[self.owner]], member[self.owner], *times)

    def _ages(self, sample: Sample) -> Float[np.ndarray, "samples lives factors"]:
        ages = np.asarray(_ages(self.model, sample))
        if np.isnan(ages).any():
            Result(jnp.asarray(Status.UNDEFINED)).checked(True)
        return ages

    def _mean_log_age(self, sample: Sample) -> Float[np.ndarray, " lives"]:
        return np.log(self._ages(sample)[..., 0].clip(*_AGES)).mean(0)

    def _first_shifts(self) -> None:
        """Each life's trend towards failure, by differences; and shifts of the components alone."""
        components = self.job.system.components
        self._probe = probe = self._posterior(0)[0]
        count, lives = probe.residuals.shape[1:]
        units = np.eye(count, dtype="float32")[..., None]
        later = [self._mean_log_age(probe._replace(residuals=probe.residuals + unit)) for unit in units]
        slope = np.array(later) - self._mean_log_age(probe)
        kept = self.model.record.origin
        origin = np.broadcast_to(np.arange(lives), slope.shape) if kept is None else np.asarray(kept)
        variable = np.arange(count)[:, None]

        self.current = np.asarray(self.model.current_lives(np.asarray(self.job.last)))
        self.steepness = np.linalg.norm(slope[:, self.current], axis=0)
        way = np.zeros(slope.shape, "float32")
        way[variable, origin[:, self.current]] = -slope[:, self.current] / self.steepness.clip(1e-9)
        chance = np.full(len(self.current), min(2 * _SHIFTED[0] / len(self.current), 0.5))
        self._set(np.zeros(probe.common.shape[1]), np.zeros(probe.time_invariant.shape[1]), way, chance)

        # For each life in which something was found: its last such year, and a step that makes it e times
        # slower.
        life_of = life_table(self.job.system, self.job.observations)[1]
        self.found: dict[int, int] = {}
        for row, life in zip(self.job.observations, life_of, strict=True):
            is_local = row.component in components.names and self.start[life] < row.year <= self.job.until
            if is_local and row.result in ("found", "measured", "above"):
                self.found[life] = max(row.year, self.found.get(life, 0))
        slope = (
            slope
            * ~np.isin(components.random, [declared(components).get(name) or "" for name in _NOT_OF_PACE])[
                :, None
            ]
        )
        self.slower = slope / (slope**2).sum(0).clip(1e-2)
        self.origin = origin
        typical = np.median(self._ages(probe).clip(*_AGES), 0)
        self._never = typical / typical[:, :1] * _AGES[1] ** 1.5  # lives of the usual pace that do not fail

    def _set(
        self, common: np.ndarray, time_invariant: np.ndarray, way: np.ndarray, chance: np.ndarray
    ) -> None:
        """With lengths that bring each life's median loss to the window's last year, and to an early one."""
        job = self.job
        probe = self._probe._replace(common=self._probe.common + common.astype("float32"))
        first = max(job.first, self.survived + 1) - 1
        ages = np.array([[job.last], [first + _EARLY * (job.last - first)]]) - self.start[self.current]
        needed = (self._mean_log_age(probe)[self.current] - np.log(ages.clip(1))) / self.steepness.clip(1e-9)
        length = np.pad(needed.clip(0, _LONGEST_SHIFT) * (self.steepness > 1e-6), ((1, 0), (0, 0)))
        self.shifts = Shifts(common, time_invariant, way, length.astype("float32"), chance)

    def refit(self, batches: list[PathBatch], respond: ResponseKernel) -> None:
        """Aim at histories in which a damaged structure fails, by cross-entropy. All years count alike."""
        parts = [(*self.weighted(batch.moved, respond), batch.moved) for batch in batches]
        log_weight = np.concatenate([log_weight for log_weight, _, _ in parts])
        weight = np.exp(log_weight - log_weight.max())[:, None]
        chance = np.concatenate([response.chance[paths.stretch] for _, response, paths in parts])
        damaged = np.concatenate([np.asarray(paths.lost.any(1))[paths.stretch] for _, _, paths in parts])
        failing = weight / weight.sum() * chance * self.wanted
        aim = (failing * damaged / failing.sum(0).clip(self.negligible)).sum(1)
        if not aim.sum() > 0:
            return
        aim, weight = aim / aim.sum(), weight[:, 0] / weight.sum()
        trust = 1 / (1 + (len(self.shifts.common) + 2) * (aim**2).sum())  # a mean needs several histories

        def mean(old: np.ndarray, field: str) -> np.ndarray:
            values = np.concatenate([getattr(batch.sample, field) for batch in batches])
            return old + trust * ((aim - weight) @ values - old)

        share = aim @ (
            np.concatenate([batch.nominal.loss[:, self.current] for batch in batches]) <= self.job.last
        )
        chance = (1 - _EVEN) * share / share.sum().clip(1e-30) + _EVEN / len(share)
        chance = ((chance * share.sum().clip(*_SHIFTED) + self.shifts.chance) / 2).clip(max=0.5)
        old = self.shifts
        self._set(mean(old.common, "common"), mean(old.time_invariant, "time_invariant"), old.way, chance)

    def draw(self, *, pilot: bool = False) -> PathBatch:
        """The next batch. All of a `pilot` come from the first run."""
        draws, log_weight = self._posterior(0 if pilot else self._count % RUNS)
        self._count += not pilot
        observed = bool(self.observed.any())
        sample, log_shift = shifted(self.model, draws, self.shifts, self.random, observed=observed)
        log_weight = log_weight + log_shift
        ages = self._ages(sample)
        nominal = self._paths(sample, log_weight, ages[..., 0])
        if self.neighbours is None:
            return PathBatch(sample, nominal, nominal)

        inspected = (rows.year[rows.counted] for rows in (*self.rows.values(), *self.whole_rows))
        stops = np.unique(
            np.concatenate([self.years[-1:], self.end, *inspected]).clip(1, self.years[-1])
        ).tolist()
        moved = sample
        if self.found:
            moved, log_prior = self._slowed(sample, ages, stops)
            log_weight, ages = log_weight + log_prior, self._ages(moved)
        failure_age, extra = cascade(self.neighbours, ages, stops)
        by_row = {
            name: extra[np.searchsorted(stops, rows.year).clip(max=len(stops) - 1), :, rows.life].T
            * (rows.age > 0)
            for name, rows in self.rows.items()
        }
        by_stop = np.array(stops, "int32"), extra.swapaxes(0, 1)
        return PathBatch(sample, nominal, self._paths(moved, log_weight, failure_age, by_row, by_stop))

    def _slowed(self, sample: Sample, ages: np.ndarray, stops: list[int]) -> tuple[Sample, np.ndarray]:
        """Where moved load has sped up a crack that was found, that crack's own growth is slowed to match.

        Otherwise no draw would fit the finding. The change goes by the other components alone, so it keeps
        volumes, and only the prior's ratio is needed: that is the second result, as its logarithm.
        """
        assert self.neighbours is not None
        others = ages.copy()
        of_found = np.isin(self.owner, self.owner[list(self.found)])
        others[:, of_found] = self._never[of_found]
        extra = cascade(self.neighbours, others, stops)[1]
        residuals = sample.residuals.copy()
        variable = np.arange(residuals.shape[1])
        of_components = {
            self.owner[life]: (life, year) for life, year in sorted(self.found.items(), reverse=True)
        }
        for life, year in of_components.values():
            log_pace = np.log1p(extra[stops.index(year), :, life] / (year - self.start[life]))
            residuals[:, variable, self.origin[:, life]] += log_pace[:, None] * self.slower[:, life]
        log_prior = ((sample.residuals - residuals) * (sample.residuals + residuals)).sum((1, 2)) / 2
        return sample._replace(residuals=residuals), np.asarray(log_prior)

    def _paths(
        self,
        sample: Sample,
        log_weight: np.ndarray,
        failure_age: np.ndarray,
        extra: Any = None,
        by_stop: Any = (None, None),
    ) -> Paths:
        model, years = self.model, self.years
        if self.observed.any():
            log_weight = log_weight + np.asarray(log_likelihoods(model, sample, extra=extra)).sum(1)
        if model.whole_methods:
            log_weight = log_weight + np.asarray(_of_whole_methods(model, sample, failure_age, *by_stop))
        loss = self.start + np.ceil(failure_age.clip(1, years[-1] + 1)).astype("int32")
        loss = np.where(loss <= np.minimum(self.end, years[-1]), loss, NEVER)
        path, life = np.nonzero(loss != NEVER)
        changes = np.tile(np.append(~self.same_load, False), (len(loss), 1))
        changes[path, loss[path, life] - 1] = changes[path, self.end[life].clip(max=years[-1])] = True
        changes = changes[:, :-1]
        path, year = np.nonzero(changes)
        small = np.minimum(loss, years[-1] + 1).astype("int16")[path]
        lost = (small <= year[:, None].astype("int16") + 1) & (year[:, None] < self.end)
        of_members = np.logical_or.reduce([lost[:, lives] for lives in self.member_lives.T])
        stretch = changes.cumsum().reshape(changes.shape) - 1
        time_invariant = np.asarray(sample.time_invariant)[path]
        return Paths(log_weight, loss, stretch, of_members, time_invariant, year + 1)

    def weighted(self, paths: Paths, respond: ResponseKernel) -> tuple[Float[Any, " paths"], Response]:
        """ln of the weights, with all the evidence; and the response in each stretch."""
        response = respond(paths.lost, paths.normals, paths.year)
        log_weight = paths.log_weight + response.log_stands[paths.stretch[:, : self.survived]].sum(1)
        if respond.loads_were_seen:
            log_weight = log_weight + response.log_likelihood[paths.stretch[:, : self.job.until]].sum(1)
        return library().asarray(log_weight, float), response


@Kernel
def _ages(model: LifetimeModel, sample: Sample) -> Array:
    law = model.system.components.law

    def of_life(values: Any) -> Array:
        return (
            law.failure_age(values)[None]
            if model.system.stress_factors is None
            else ages_at_failure(law, values)
        )

    return jax.vmap(lambda one: jax.vmap(of_life)(model.life_values(one)))(in_full_precision(sample)).astype(
        "float32"
    )


@Kernel
def _of_whole_methods(
    model: LifetimeModel, sample: Sample, failure_age: Array, stops: Any, extra: Any
) -> Array:
    def of_one(sample: Sample, failure_age: Array, extra: Any) -> Array:
        by_year = None if extra is None else lambda year: extra[jnp.searchsorted(stops, year)]
        return jnp.asarray(
            sum(model.row_terms(name, sample, failure_age, by_year).sum() for name in model.whole_methods)
        )

    return jax.vmap(of_one)(in_full_precision(sample), failure_age, extra)


def drawers_of(job: Job, windows: Sequence[Window]) -> tuple[ResponseKernel, list[PathDrawer]]:
    """One for each of the `windows`; and the response that they were aimed with."""
    respond = ResponseKernel.of(job.system, job.observations, by_count=False)
    return respond, [PathDrawer(job._replace(windows=[window]), respond) for window in windows]


def drawer_from(
    system: System, observations: Sequence[Observation], key: Array, now: int
) -> tuple[ResponseKernel, PathDrawer]:
    """One for the years after `now`, given all the checked `observations`."""
    windows = [Window(now + 1, system.years, system.years)]
    accuracy = Accuracy(*on_device((np.ones(()), np.log(_NEGLIGIBLE), np.zeros((), bool))))
    rows = without_rows_between_repairs(observations)
    job = Job(system, rows, windows, key, accuracy, 1.0, stretch(None), True, explain)
    respond, (drawer,) = drawers_of(job, windows)
    return respond, drawer
