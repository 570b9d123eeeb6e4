"""Whether a campaign has far more, or far fewer, indications than the model could have given.

Each row may be plausible alone while their number is not. The campaign is simulated, common factors and all.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence

import jax
import numpy as np
from jaxtyping import Int

from jaxrel.core.arrays import on_host
from jaxrel.core.errors import first_few
from jaxrel.lifetime.checks.rows import FindingRows, rows_of
from jaxrel.lifetime.model.system import System
from jaxrel.observations import Observation, Sizing

_BATCH = 128  # simulations; one batch nearly always settles it
_BATCHES = 128  # a count that none of them all reaches has a chance of about 6e-5
_LEAST_ROWS = 4  # in a campaign; fewer are left to the test of each component


def unlikely_counts(system: System, observations: Sequence[Observation]) -> Iterator[str]:
    """A sentence for each campaign whose number of indications no simulation reaches."""
    rows = rows_of(system, observations)
    if rows is None:
        return
    random = np.random.default_rng(0)
    indication = _is_indication(rows)
    for (year, sign), numbers in sorted(_campaigns(rows).items()):
        seen = int(indication[numbers].sum())
        if len(numbers) < _LEAST_ROWS or seen == (0 if sign > 0 else len(numbers)):
            continue
        for _ in range(_BATCHES):
            counts = _simulated_counts(rows, np.array(numbers), random)
            if np.any(sign * counts >= sign * seen):
                break
        else:
            odd = [rows.observations[n].source for n in numbers if indication[n] == (sign > 0)]
            yield (
                f"the campaign of year {year} is in conflict with the model: {seen} of {len(numbers)} rows "
                f"are indications ({'they are' if sign > 0 else 'the others are'} {first_few(odd, '; ')}), "
                f"where it expects {counts.mean():.2g}; none of {_BATCH * _BATCHES:,} simulations had so "
                f"{'many' if sign > 0 else 'few'}. The answer leans to the model for all that was not "
                f"inspected, and may be far too {'low' if sign > 0 else 'high'}"
            )


def _is_indication(rows: FindingRows) -> np.ndarray:
    """Marks the rows that report anything: a finding, or a reading under a limit."""
    return rows.arrays.outcome.found | (rows.arrays.outcome.value != 0)


def _campaigns(rows: FindingRows) -> dict[tuple[int, int], list[int]]:
    """By year, the rows to test for too many indications (+1) and for too few (-1).

    What was found before is inspected again for that reason, and what was not is better than the prior says.
    So the first test takes components without an earlier indication, and the second their first inspections.
    """
    campaigns = defaultdict(list)
    first_year: dict[int, int] = {}
    first_indication: dict[int, int] = {}
    indication = _is_indication(rows)
    for number, (row, life) in enumerate(zip(rows.observations, rows.arrays.life.tolist(), strict=True)):
        method = rows.methods[rows.method[number]]
        yes_or_no = "none" in method.results and (
            isinstance(method, Sizing) or not rows.arrays.outcome.measured[number]
        )
        if yes_or_no and life < len(rows.components.names) and life not in first_indication:
            campaigns[row.year, 1].append(number)
            if first_year.get(life, row.year) == row.year:
                campaigns[row.year, -1].append(number)
        first_year.setdefault(life, row.year)
        if indication[number]:
            first_indication.setdefault(life, row.year)
    return campaigns


def _simulated_counts(
    rows: FindingRows, numbers: Int[np.ndarray, " some"], random: np.random.Generator
) -> np.ndarray:
    """The number of indications among these rows, in each of a batch of simulated campaigns."""
    components = rows.components
    shared = random.standard_normal((_BATCH, components.shared_count))
    inspected, place = np.unique(rows.component[numbers], return_inverse=True)
    normals = rows.own_share[:, inspected] * random.standard_normal(
        (_BATCH, len(components.random), len(inspected))
    )
    for name, part in components.shared_layout.items():
        factors = on_host(components.variables.factors[name])
        which = inspected % len(factors.own)
        common = factors.loading[:, which] * shared[:, part.start + factors.index[:, which]]
        normals[:, components.random.index(name)] += common.sum(1)
    normals = normals[..., place].swapaxes(1, 2)
    of_campaign = random.standard_normal((_BATCH, len(rows.methods), rows.campaign_dimension))
    nothing_found = jax.tree.map(np.zeros_like, rows.arrays.outcome)
    as_none = rows._replace(arrays=rows.arrays._replace(outcome=nothing_found))
    log_none = as_none.evaluate(numbers, normals, of_campaign[:, rows.method[numbers]])[0]
    return np.sum(random.random(log_none.shape) > np.exp(log_none), axis=1)
