"""What an engine is asked for, and what it gives back."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh

from jaxrel.core.arrays import library, on_host
from jaxrel.core.errors import InputError
from jaxrel.core.progress import Progress
from jaxrel.core.status import Status
from jaxrel.lifetime.engines.pool import Accuracy, Bands
from jaxrel.lifetime.model.history import LifetimeModel, Sample
from jaxrel.lifetime.model.record import Window, evidence_years, lay_out
from jaxrel.lifetime.model.system import System
from jaxrel.observations import Observation

# Independent runs of one size: posterior samples, and their log-weights on a common scale.
Draws = Iterator[tuple[Sample, Array]]
RUNS = 16  # or more, where a run has a size of its own


class Job(NamedTuple):
    """The posteriors of some successive `windows`. Most engines are given one at a time."""

    system: System
    observations: Sequence[Observation]  # checked; all of them, so that every job has the same shapes
    windows: Sequence[Window]
    key: Array
    accuracy: Accuracy
    budget: float  # times the engine's own
    report: Progress  # takes the share that is done
    throw: bool  # whether to refuse an impossible record by name, or only to return the status
    explain: Callable[["Job"], str | None]  # a close look at a doubtful record: what makes it impossible
    mesh: Mesh | None = None
    stopped: Callable[[], bool] = bool  # whether the user has asked for the estimate so far
    default_target: bool = False  # whether the accuracy is the engine's own, and none that the user asked for
    favours_failure: bool = False  # whether states may over-represent short lives and extreme common factors

    @property
    def first(self) -> int:
        """The first year to answer for."""
        return self.windows[0].first

    @property
    def last(self) -> int:
        """The last year to answer for."""
        return self.windows[-1].last

    @property
    def until(self) -> int:
        """The last year whose evidence counts."""
        return self.windows[-1].until

    @property
    def wanted(self) -> np.ndarray:
        """Marks the years to answer for."""
        years = np.arange(1, self.system.years + 1)
        return (years >= self.first) & (years <= self.last)

    @property
    def known(self) -> list[Observation]:
        """The observations that count: those up to `until`, and every repair."""
        return [row for row in self.observations if row.year <= self.until or row.result == "repaired"]

    def model(self) -> LifetimeModel:
        """The system with its record, in which later evidence is hidden but keeps its place."""
        record = lay_out(self.system, self.observations)
        later = max(evidence_years(self.observations), default=0) > self.until
        return LifetimeModel(self.system, record.known_until(self.until) if later else record)

    def refuse(self, complaint: str | None, code: Any) -> Any:
        """The status code, given what is wrong with the record, if anything."""
        if complaint and self.throw:
            raise InputError(complaint)
        return library().full_like(code, Status.IMPOSSIBLE_EVIDENCE) if complaint else code


class Answer(NamedTuple):
    """`bands` run over all years, and need only be right in the job's."""

    bands: Bands
    code: Array
    effective_samples: Array | None = None


def joined(answers: Sequence[Answer], parts: Sequence[Sequence[Window]]) -> Answer:
    """Each year from the answer to the part that holds it. Without an answer all are NaN."""
    xp = library()
    answers = on_host(answers)
    code = xp.stack([answer.code for answer in answers]).max()

    def by_year(*of_parts: Any) -> Any:
        years = np.arange(1, of_parts[0].shape[-1] + 1)
        chosen = xp.select([years <= part[-1].last for part in parts], of_parts, of_parts[-1])
        return xp.where(code == Status.OK, chosen, np.nan)

    sizes = [answer.effective_samples for answer in answers if answer.effective_samples is not None]
    return Answer(
        jax.tree.map(by_year, *(a.bands for a in answers)), code, xp.stack(sizes).min() if sizes else None
    )
