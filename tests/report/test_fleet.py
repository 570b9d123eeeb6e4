"""A fleet's assets and a record's open findings, as the command shows them."""

import json

import numpy as np
import pytest
from scipy import stats

import jaxrel as rel
from jaxrel.report import unrepaired

CASE = """format = 1
years = 10
target_beta = 2.6
target_on = "hazard"
observations = "record.csv"
components.table = "welds.csv"
structure = { type = "fleet", members = { column = "turbine" } }
methods.eye = { type = "detection", curve = { type = "exponential", scale = 3 } }
methods.gauge = { type = "sizing", std = 0.5 }
methods.fmd = { type = "indicator", hits = 0.9, false_calls = 0.05 }

[deterioration]
law = "paris"

[deterioration.variables]
initial_depth = 1
log_c = -29
exponent = 3
critical_depth = 20
cycles_per_year = 5e5
stress_range = { distribution = "lognormal", mean = { column = "stress" }, cov = 0.25 }
"""
STRESSES = {"T1": [25, 28], "T2": [34, 30], "T3": [15, 15]}
HEADER = "year,component,method,result,value\n"


@pytest.fixture
def write(tmp_path):
    def write(record=""):
        rows = [
            f"{name}{end},{name},{stress}"
            for name, own in STRESSES.items()
            for end, stress in zip("ab", own, strict=True)
        ]
        (tmp_path / "welds.csv").write_text("\n".join(["name,turbine,stress", *rows]))
        (tmp_path / "record.csv").write_text(HEADER + record)
        (tmp_path / "case.toml").write_text(CASE)
        return tmp_path / "case.toml"

    return write


def true_hazard(stresses, years):
    """A weld fails by a year if its stress is above a level."""
    level = (2 * (1 - 20**-0.5) / (np.exp(-29) * 5e5 * np.arange(1, years + 1))) ** (1 / 3) / np.pi**0.5
    log_std = np.log1p(0.25**2) ** 0.5
    log_stands = sum(stats.norm.logcdf(np.log(level / mean) / log_std + log_std / 2) for mean in stresses)
    return -np.expm1(np.diff(log_stands, prepend=0))


def test_each_asset_has_its_hazard_and_its_last_year_beyond_the_cases_years(write, command, tmp_path):
    code, out, _ = command(
        "run", write(), "--until", 14, "--out", tmp_path / "out.json", "--report", tmp_path / "out.html"
    )
    assets = json.loads((tmp_path / "out.json").read_text())["assets"]
    assert code == 0 and out.index(" T2 ") < out.index(" T1 ") < out.index(" T3 ")
    for name, stresses in STRESSES.items():
        truth, band = true_hazard(stresses, 14), assets[name]["hazard"]
        matters = truth > 1e-7
        assert np.all(
            (np.abs(band["probability"] - truth) <= np.subtract(band["upper"], band["lower"]))[matters]
        )
        assert assets[name]["last_year"] == np.cumprod(truth <= stats.norm.sf(2.6)).sum()
    assert "last year within the target" in (tmp_path / "out.html").read_text("utf-8")


@pytest.mark.parametrize(
    ("record", "expected"),
    [
        ("3,T1a,eye,none,\n3,T1b,gauge,measured,0.3\n", []),
        ("3,T1a,eye,found,\n4,T2b,gauge,measured,4\n", ["T2b", "T1a"]),
        ("3,T1a,eye,found,\n3,T1a,,repaired,\n", []),
        ("3,T1a,eye,found,\n3,T1a,,repaired,\n6,T1a,eye,found,\n", ["T1a"]),
        ("3,T1a,gauge,measured,4\n5,T1a,eye,none,\n", ["T1a"]),
        ("5,T2,fmd,found,\n", ["T2"]),
        ("5,T2,fmd,found,\n6,T2,fmd,none,\n", []),
    ],
)
def test_a_finding_is_open_until_a_repair(write, record, expected):
    assert [row["component"] for row in unrepaired.as_json(rel.read_case(write(record)))] == expected
