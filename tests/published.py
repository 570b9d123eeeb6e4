"""Figures that the papers print for the Zayas frame, for tests and benchmarks."""

import numpy as np

import jaxrel as rel
from tests.references import RECORDS

CAMPAIGN_YEARS = 10, 20, 30, 40
# Schneider, Thöns and Straub (2017), table 7: the probability of the record until each campaign.
TABLE_7 = {
    "low": [0.67, 0.42, 0.25, 0.17],
    "medium": [0.69, 0.47, 0.33, 0.26],
    "high": [0.70, 0.52, 0.40, 0.34],
}
# Schneider (2019), table 5.6: the same with false calls, as the range of 95 % of its subset simulations.
TABLE_5_6 = {
    "low": [(0.248, 0.303), (5.82e-2, 8.28e-2), (1.28e-2, 2.22e-2), (4.41e-3, 8.89e-3)],
    "high": [(0.262, 0.318), (0.075, 0.103), (2.13e-2, 3.43e-2), (0.97e-2, 1.66e-2)],
}
WITH_FALSE_CALLS = [(year, hotspot, "mpi-false-calls", "none") for year, hotspot, *_ in RECORDS["campaign"]]
# Schneider (2019), section 5.7.1.4.
COST_OF_FAILURE = 1e6
DISCOUNT_RATE = 0.02
RISK_WITHOUT_DETERIORATION = 39.8


def evidence_by_campaign(result):
    """The probability of the record until each campaign."""
    return np.cumprod([result.campaign_evidence[year].probability for year in CAMPAIGN_YEARS])


def risk(result):
    """Over the whole life, discounted to its start."""
    curve = rel.time_variant.FailureCurve(result.years, result.cumulative.probability)
    return float(curve.risk(COST_OF_FAILURE, DISCOUNT_RATE))


def without_deterioration(system):
    """The same structure and load, with components that outlast any life."""
    variables = {"rate": rel.Uniform(low=0, high=1e-6), "critical_damage": 1}
    sound = rel.Components(system.components.names, lambda v, age: v["rate"] * age, variables)
    return rel.System(sound, system.structure, system.load, years=system.years)
