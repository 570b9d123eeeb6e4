"""The figures that the fatigue papers print, beside ours: the tables of docs/benchmarks/validation.md."""

import functools
import warnings

import jax
import numpy as np
from scipy import special

import jaxrel as rel
from benchmarks.common import print_table
from tests import published
from tests.references import RECORDS

KEY = jax.random.key(0)
DEPENDENCE = "low", "medium", "high"
# Schneider, Thöns and Straub (2017), tables 4 to 6, by Monte Carlo: the evidence, and the annual probability.
YEAR_10 = {
    ("minor", "low"): ("0.6710 to 0.6716", "7.08e-5 to 8.49e-5"),
    ("minor", "medium"): ("0.6875 to 0.6880", "8.64e-5 to 1.01e-4"),
    ("minor", "high"): ("0.7042 to 0.7048", "2.94e-5 to 3.79e-5"),
    ("major", "low"): ("0.6710 to 0.6716", "1.22e-6 to 3.54e-6"),
    ("major", "medium"): ("0.6876 to 0.6882", "1.89e-6 to 4.53e-6"),
    ("major", "high"): ("0.7042 to 0.7048", "1.06e-6 to 3.2e-6"),
    ("found", "low"): ("3.66e-3 to 3.74e-3", "2.64e-3 to 3.79e-3"),
    ("found", "medium"): ("3.82e-3 to 3.90e-3", "6.14e-3 to 7.79e-3"),
    ("found", "high"): ("3.86e-3 to 3.93e-3", "2.96e-3 to 4.13e-3"),
}
# Its table 1, by brace.
IMPORTANCE = {1: 1.14e-5, 2: 1.06e-5, 5: 1.99e-3, 6: 2e-3, 9: 7.25e-7, 11: 8.26e-8, 12: 6.31e-7, 13: 2.27e-7}
# Schneider (2019), sections 5.7.1.4 and 5.7.1.5: with no inspection, and after the four campaigns.
RISK = {"low": (3.76e4, 2.17e3), "high": (4.98e4, 4.66e2)}


@functools.cache
def system(name):
    return rel.examples.load(name).system


def shown(band):
    return f"{band.probability:.3g} ± {196 * band.cov:.1f} %"


def year_10():
    for (record, dependence), (evidence, annual) in YEAR_10.items():
        result = rel.assess(system(f"zayas-{dependence}"), RECORDS[record], key=KEY, smooth=True)
        yield record, dependence, evidence, shown(result.evidence), annual, shown(result.annual[9])


def campaigns():
    tables = (
        ("7", published.TABLE_7, RECORDS["campaign"]),
        ("5.6", published.TABLE_5_6, published.WITH_FALSE_CALLS),
    )
    for name, table, record in tables:
        for dependence, theirs in table.items():
            ours = published.evidence_by_campaign(rel.assess(system(f"zayas-{dependence}"), record, key=KEY))
            yield name, dependence, "published", *theirs
            yield name, dependence, "jaxrel", *(f"{value:.3g}" for value in ours)


def equivalent_stress():
    """The range that does the same harm as a hotspot's Weibull spectrum, in samples from the prior."""
    v = rel.posterior(system("zayas-low"), key=KEY, samples=2**16).variables()
    exponent = (v["log_c"] - v["log_c_intercept"]) / v["log_c_slope"]
    return v["stress_scale"] * special.gamma(1 + exponent / v["stress_shape"]) ** (1 / exponent)


def single_figures():
    frame = system("zayas-low")
    stress = equivalent_stress()
    yield "equivalent stress range: mean, std", "20.1, 5.65", f"{stress.mean():.1f}, {stress.std():.2f}"
    importance = rel.single_element_importance(frame)
    for brace, theirs in IMPORTANCE.items():
        yield f"importance of brace {brace}", theirs, f"{importance[str(brace)]:.3g}"
    for name, intact, of_a_bar in ("daniels-low", 1.3e-6, 2.9e-7), ("daniels-monitored", 1.3e-6, 2e-7):
        sound = rel.assess(published.without_deterioration(system(name)), key=KEY)
        yield f"{name}: intact", intact, shown(sound.annual[0])
        yield (
            f"{name}: importance of a bar",
            of_a_bar,
            f"{rel.single_element_importance(system(name))['1']:.3g}",
        )

    sound = rel.assess(published.without_deterioration(frame), key=KEY)
    yield "intact frame", 1.3e-6, shown(sound.annual[0])
    yield "risk without deterioration", published.RISK_WITHOUT_DETERIORATION, f"{published.risk(sound):.3g}"
    for dependence, risks in RISK.items():
        for record, theirs in zip(([], published.WITH_FALSE_CALLS), risks, strict=True):
            result = rel.assess(system(f"zayas-{dependence}"), record, key=KEY, smooth=True)
            yield f"risk, {dependence}, {len(record)} inspections", theirs, f"{published.risk(result):.3g}"

    for record, theirs in ("none", 1.1), ("bar 1 clear", 2.1):
        result = rel.assess(system("daniels-ten"), RECORDS[record], key=KEY)
        yield f"ten bars, {record}: beta at step 100", theirs, f"{result.annual.beta[-1]:.2f}"
    states = rel.posterior(system("zayas-dbn"), key=KEY, samples=2**16)
    yield "mean depth at step 10", 1.2, f"{np.mean(states.mean(states.damage(10))):.2f}"


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", rel.AssumptionWarning)  # these records are the papers', likely or not
    print_table(["record", "dependence", "evidence", "jaxrel", "annual", "jaxrel"], year_10())
    print_table(["table", "dependence", "", *published.CAMPAIGN_YEARS], campaigns())
    print_table(["quantity", "published", "jaxrel"], single_figures())
