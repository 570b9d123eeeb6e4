"""Weighted states of a standing structure, from which any plan can be played out."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import logsumexp
from jaxtyping import Bool, Float

from jaxrel.core.errors import require, require_count
from jaxrel.core.kernel import Kernel
from jaxrel.core.ratio import UNSEEN
from jaxrel.core.resampling import resample_logs
from jaxrel.core.special import as_float, log1mexp
from jaxrel.core.status import Result, Status
from jaxrel.lifetime import System
from jaxrel.lifetime.engines.job import RUNS
from jaxrel.lifetime.model.checks import beyond_repair
from jaxrel.lifetime.model.fingerprinted import fingerprinted
from jaxrel.lifetime.model.history import LifetimeModel, Sample
from jaxrel.lifetime.model.record import evidence_years, last_year
from jaxrel.lifetime.model.unrolled import unrolled
from jaxrel.lifetime.posterior import MAX_NUMBERS, posterior_job
from jaxrel.observations import Observation

_SPARE = 4  # states drawn for each one that is kept


class Futures(eqx.Module):
    """Weighted states at the end of the present year. Only `years` is public.

    They come in independent runs, and those that may fail are over-represented.
    """

    model: LifetimeModel
    sample: Sample  # over runs, then states
    weight: Float[Array, "runs states"]
    log_past: Float[Array, "runs states"]  # of the record, and of standing until now
    unseen: Array  # a probability that they may all have missed
    now: int = eqx.field(static=True)
    # By repair: marks the components that the record leaves too damaged for it.
    beyond_repair: dict[str, Bool[Array, " components"]] = eqx.field(default_factory=dict)

    @property
    def years(self) -> Array:
        """The years of the life that remain."""
        return jnp.arange(self.now + 1, self.model.system.years + 1, dtype="int32")

    def part(self, number: Array | int, size: int) -> "Futures":
        """Some of the futures.

        Args:
            number: Of the part. The parts repeat when they run out.
            size: The states to take from each run.

        Returns:
            Those futures.
        """
        start = number % (self.weight.shape[1] // size) * size

        def cut(leaf: Array) -> Array:
            return jax.lax.dynamic_slice_in_dim(leaf, start, size, axis=1)

        sample, weight, log_past = jax.tree.map(cut, (self.sample, self.weight, self.log_past))
        return replace(self, sample=sample, weight=weight, log_past=log_past)

    def of(self, system: System) -> "Futures":
        """The same standard normals for a system with other parameter values.

        Args:
            system: It must have the same years, components and random variables.

        Returns:
            The futures, weighted for that system's past.

        Raises:
            InputError: If an argument is wrong.
        """
        require(isinstance(system, System), f"system must be a System, not {type(system).__name__}")
        model = LifetimeModel(unrolled(fingerprinted(system)), self.model.record)
        old = self.model

        def layout(m: LifetimeModel) -> tuple[Any, ...]:
            return (
                m.system.years,
                m.system.components.names,
                m.system.components.random,
                m.dimension,
            )

        require(
            layout(model) == layout(old),
            "the system must have the years, components and random variables of that of the futures",
        )
        if self.now == 0:
            return replace(self, model=model)
        log_past = jax.lax.map(
            jax.vmap(lambda one: sum(past_and_risk(model, one, self.now)[:2])), self.sample
        )
        change = jnp.exp(jnp.where(self.weight > 0, log_past - self.log_past, 0))
        return replace(self, model=model, weight=self.weight * change, log_past=log_past)


def present_year(system: System, observations: Sequence[Observation], now: int | None) -> int:
    """`now`, checked; by default the last year of the record."""
    latest = last_year(observations)
    require(latest < system.years, f"the record runs to the end of the life, year {latest}: nothing is left")
    return require_count("now", latest if now is None else now, latest, system.years - 1)


def futures(
    system: System,
    observations: Iterable[Any] = (),
    *,
    key: Array,
    now: int | None = None,
    samples: int | None = None,
) -> Futures:
    """Possible futures of a structure that has survived until now, given its record.

    Args:
        system: The structure, with its components, load and methods.
        observations: `Observation`s, or tuples of their fields.
        key: From `jax.random.key(seed)`.
        now: The present year of the life; by default the last of the record.
        samples: About how many. By default they take about 130 MB.

    Returns:
        The futures, for `cost`, `value_of_information` and `monitoring_value`.

    Raises:
        InputError: If an argument is wrong.
        ReliabilityError: If the model gave NaN.
    """
    job, model, engine = posterior_job(system, observations, key, "auto")
    now = present_year(system, job.observations, now)
    if samples is None:
        samples = min(2**17, 1 << (2**24 // model.dimension).bit_length() - 1)
    samples = require_count("samples", samples, RUNS, MAX_NUMBERS // model.dimension)
    # Markov chains are dear, so each of their states is played out several times.
    cheap = engine.name != "sampling" or not evidence_years(job.observations)
    drawn = _SPARE * samples if cheap else 0
    assert engine.draw is not None
    runs = []
    count = 0
    for number, (sample, log_weight) in enumerate(engine.draw(job, model, drawn)):
        run_key = jax.random.fold_in(job.key, 2**20 + number)
        runs.append(_thinned(model, sample, log_weight, run_key, now, -(-samples // RUNS)))
        count += len(log_weight)
    return joined_runs(model, job.observations, runs, UNSEEN / count, now)


def joined_runs(
    model: LifetimeModel,
    observations: Sequence[Observation],
    runs: Sequence[tuple[Sample, Array, Array]],
    unseen: float,
    now: int,
) -> Futures:
    """From each run's states, their log-weights, and the log-likelihood of their past."""
    sample, log_weight, log_past = jax.tree.map(lambda *parts: jnp.stack(parts), *runs)
    Result(jnp.where(jnp.isnan(log_weight).any(), Status.UNDEFINED, Status.OK)).checked(True)
    total = logsumexp(log_weight)
    require(total > -jnp.inf, f"the model leaves no chance that the structure stands in year {now}")
    beyond = jax.device_put(beyond_repair(model.system, observations))
    return Futures(model, sample, jnp.exp(log_weight - total), log_past, as_float(unseen), now, beyond)


def past_and_risk(model: LifetimeModel, sample: Sample, now: int) -> tuple[Array, Array, Array]:
    """The record's log-likelihood, ln of the chance to stand until now, and the chance to fail later."""
    history = model.follow(sample)
    stands = log1mexp(history.log_failure) + 0 * jnp.sign(history.failure_age).sum()  # NaN must show
    log_likelihood = history.log_likelihood + model.local_log_likelihood(sample).sum()
    return log_likelihood, stands[:now].sum(), -jnp.expm1(stands[now:].sum())


@Kernel
def _thinned(
    model: LifetimeModel, sample: Sample, log_weight: Array, key: Array, now: int, count: int
) -> tuple[Sample, Array, Array]:
    """`count` of the states in random order, chosen by the root of their risk, and their log-weights."""
    log_likelihood, survived, risk = jax.lax.map(
        lambda one: past_and_risk(model, one, now), sample, batch_size=256
    )
    log_weight = log_weight + survived
    root = jnp.sqrt(risk)
    log_score = jnp.log(root + jnp.nan_to_num(jax.nn.softmax(log_weight) @ root) + 1e-12)
    pick_key, order_key = jax.random.split(key)
    kept = jax.random.permutation(order_key, resample_logs(pick_key, log_weight + log_score, count))
    each = logsumexp(log_weight + log_score) - jnp.log(count)
    return jax.tree.map(lambda a: a[kept], sample), each - log_score[kept], (log_likelihood + survived)[kept]
