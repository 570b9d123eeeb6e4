"""Whether what the whole structure showed is something that the model could have given."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from jaxrel.core.errors import first_few
from jaxrel.lifetime.checks.components import LEVEL
from jaxrel.lifetime.model.system import System
from jaxrel.lifetime.result import Assessment
from jaxrel.observations import LoadGauge, Observation
from jaxrel.variables import Marginal


def unlikely_loads(system: System, observations: Sequence[Observation]) -> Iterator[str]:
    """Measured loads far out in a tail of the annual load, if that has no uncertain parameters."""
    annual = system.load.annual
    rows = [row for row in observations if isinstance(system.methods.get(row.method or ""), LoadGauge)]
    if not rows or not isinstance(annual, Marginal):
        return
    loads = np.array([np.asarray(row.value, float).item() for row in rows])
    if system.load_factors is not None:
        loads /= np.asarray(system.load_factors)[[row.year - 1 for row in rows]]
    log_tail = np.minimum(annual.log_cdf(loads), annual.log_sf(loads))
    if odd := [row.source for row, log in zip(rows, log_tail, strict=True) if log < math.log(LEVEL / 2)]:
        yield (
            f"a measured load ({first_few(odd, '; ')}) is in conflict with the model: its predictive "
            f"probability is under {LEVEL:.0e}. The answer keeps the model's load for all other years; "
            "check that, and the units"
        )


def unlikely_evidence(observations: Sequence[Observation], result: Assessment) -> Iterator[str]:
    """Campaigns with a row of the whole structure, whose evidence is too small for their number of rows.

    K yes-or-no rows have 2^K outcomes, so those with an evidence of e or less have a chance of at most e 2^K.
    """
    campaigns = result.campaign_evidence or {result.annual.cov.shape[-1]: result.evidence}
    before = -1
    for year, evidence in campaigns.items():
        rows = [row for row in observations if before < row.year <= year and row.result != "repaired"]
        before = year
        whole = [row.source for row in rows if row.component is None]
        if not whole or any(row.result == "measured" for row in rows):
            continue
        if float(evidence.log_upper) + len(rows) * math.log(2) < math.log(LEVEL):
            yield (
                f"what the whole structure showed ({first_few(whole, '; ')}) is in conflict with the model "
                "or the other rows: together they have a predictive probability of "
                f"{float(evidence.probability):.0e}. The answer leans to the record, and rests on the "
                "model's extreme tail"
            )
