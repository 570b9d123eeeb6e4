"""Names the observation that a posterior could not explain."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jaxrel.core.kernel import Kernel
from jaxrel.lifetime.engines.job import Job
from jaxrel.lifetime.model.history import IMPOSSIBLE, LifetimeModel, Sample
from jaxrel.lifetime.model.record import life_table
from jaxrel.observations import LoadGauge, Observation

MISFIT = 8.0**2 / 2  # a measurement that the posterior still misses by 8 errors contradicts the model
_SOMETIMES_IMPOSSIBLE = IMPOSSIBLE * 1e-6  # a mean log-likelihood below this has impossible samples in it
_OTHER_ROWS_NAMED = 4


@Kernel
def _terms(model: LifetimeModel, samples: Sample) -> tuple[dict[str, Array], Array]:
    """The mean log-likelihood over the `samples`: of each row by method, and of each year's loads."""

    def one(sample: Sample) -> tuple[dict[str, Array], Array]:
        history = model.follow(sample)
        return history.row_terms | {
            m: model.row_terms(m, sample) for m in model.local_methods
        }, history.year_terms

    return jax.tree.map(lambda terms: jnp.mean(terms, axis=0), jax.vmap(one)(samples))


def misfit(model: LifetimeModel, observations: Sequence[Observation], posterior: Sample) -> str | None:
    """A complaint if, in samples that explain the record best, a row is impossible or far off."""
    row_terms, year_terms = jax.device_get(_terms(model, posterior))
    shortfall = np.zeros(len(observations) + 1)
    for name, terms in row_terms.items():
        rows = jax.device_get(model.record.rows[name])
        missed = np.where(rows.outcome.measured & (terms != 0), float(model.method(name).log_peak) - terms, 0)
        shortfall[rows.number] = np.where(terms < _SOMETIMES_IMPOSSIBLE, -terms, missed)
    for number, row in enumerate(observations):
        if row.result == "survived":
            shortfall[number] = -year_terms[: row.year].min() * (
                year_terms[: row.year].min() < _SOMETIMES_IMPOSSIBLE
            )
        elif isinstance(model.system.methods.get(row.method or ""), LoadGauge):
            shortfall[number] = -year_terms[row.year - 1] * (year_terms[row.year - 1] < _SOMETIMES_IMPOSSIBLE)
    worst = int(np.argmax(shortfall[:-1]))
    return (
        complaint(observations, observations[worst], shortfall[worst]) if shortfall[worst] > MISFIT else None
    )


def complaint(observations: Sequence[Observation], row: Observation, shortfall: float) -> str:
    """Why `row` cannot be, given by how much its log-likelihood falls short."""
    subject = "the structure" if row.component is None else f"component {row.component}"
    subject = subject if row.member is None else f"member {row.member}"
    others = [o.source for o in observations if o.component == row.component and o is not row]
    company = f" together with {'; '.join(others[:_OTHER_ROWS_NAMED])}" if others else ""
    cause = (
        "the evidence has probability zero, or too small to find"
        if shortfall > -_SOMETIMES_IMPOSSIBLE
        else f"the nearest explanation misses it by {np.sqrt(2 * shortfall):.0f} measurement errors"
    )
    return (
        f"{row.source}: the model makes {row.result!r} for {subject} in year {row.year} impossible{company}: "
        f"{cause}. Check the row, its units, and whether a repair is missing"
    )


def suspect(job: Job, best_fit: Float[np.ndarray, " lives"], first_life: Int[np.ndarray, " lives"]) -> bool:
    """Whether the record of any life fits poorly enough to doubt it.

    `best_fit` is the largest log-likelihood of each one's record, over the common factors. The `first_life`
    of a chain stands for all of it.
    """
    shortfall = np.where(best_fit < IMPOSSIBLE / 2, np.inf, 0)
    fit = np.array(best_fit, float)
    peaks: dict[str | None, float] = {}
    for row, life in zip(job.observations, life_table(job.system, job.observations)[1], strict=True):
        if row.component is None or row.result != "measured" or row.year > job.until:
            continue
        if row.method not in peaks:
            peaks[row.method] = float(job.system.methods[row.method].log_peak)  # type: ignore[index, union-attr]
        if np.isfinite(peaks[row.method]):
            fit[first_life[life]] -= peaks[row.method]
            shortfall[first_life[life]] = -fit[first_life[life]]
    return bool(shortfall.max() > MISFIT)
