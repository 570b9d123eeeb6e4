"""The assumptions in words, against what the case says. No assessment is needed."""

from types import SimpleNamespace

import pytest

import jaxrel as rel
from jaxrel.report.assumptions import in_words
from jaxrel.report.ranking import RankedPart, full_table
from jaxrel.report.wording import amount

CASE = """format = 1
name = "A quay's frame"
years = 25
commissioned = 2010-03-01
target_beta = 3.3
observations = "record.csv"
components.names = ["W1", "W2", "W3", "W4", "P1", "P2"]
load = { distribution = "gumbel", mean = 30, std = 6 }
repairs.grinding.renews = ["initial_depth"]
methods.mpi = { type = "detection", curve = { type = "exponential", scale = 1.5 } }
changes = [
  { from_year = 12, stress_factor = 1.2, components = ["W1"] },
  { from_year = 15, load_factor = 1.1 },
  { from_year = 20, load_factor = 2 },
]
[structure]
type = "table"
capacities = "capacities.csv"
members = { A = ["W1", "W2"], B = ["W3", "W4"], C = ["P1", "P2"] }
[[deterioration]]
components = ["W1", "W2", "W3", "W4"]
law = "paris"
[deterioration.variables]
initial_depth = { distribution = "exponential", mean = 0.2 }
stress_range = 14
exponent = 3
cycles_per_year = 5e6
critical_depth = 20
[deterioration.variables.log_c]
distribution = "normal"
mean = [-29, -29.5, -29.5, -30]
std = 0.5
correlation = [0.2, { groups = ["a", "a", "b", "b"], value = 0.3 }]
[[deterioration]]
components = ["P1", "P2"]
law = "wall-loss"
[deterioration.variables]
thickness = 12
least_thickness = 7
rate = { distribution = "lognormal", mean = 0.1, cov = 0.4 }
"""
RECORD = "year,component,method,result\n8,W1,mpi,found\n8,W1,grinding,repaired\n8,W3,,repaired\n"
RESULT = SimpleNamespace(smoothed=False, unlisted_share=[0.1, 0.25])


@pytest.fixture(scope="module")
def words(tmp_path_factory):
    folder = tmp_path_factory.mktemp("assumptions")
    (folder / "case.toml").write_text(CASE)
    (folder / "record.csv").write_text(RECORD)
    (folder / "capacities.csv").write_text("lost,capacity\nintact,100\nA,70\nB,75\nC,65\n")
    return in_words(rel.read_case(folder / "case.toml"), RESULT)


def test_a_check_of_a_member_is_the_last_inspection_of_its_components(tmp_path):
    flooding = 'methods.fmd = { type = "indicator", hits = 0.9, false_calls = 0.01 }\nchanges ='
    (tmp_path / "case.toml").write_text(CASE.replace("changes =", flooding))
    (tmp_path / "record.csv").write_text(RECORD + "6,A,fmd,dry\n")
    (tmp_path / "capacities.csv").write_text("lost,capacity\nintact,100\nA,70\nB,75\nC,65\n")
    parts = [RankedPart(name, None, 0.1, 0.1) for name in ("W1", "W2", "W3")]
    _, rows = full_table(rel.read_case(tmp_path / "case.toml"), "component", parts)
    assert [row[-1] for row in rows] == ["8 (2018)", "6 (2016)", "-"]


def test_each_law_has_its_own_variables(words):
    paris, cracks, wall, walls, _ = words["Deterioration"]
    assert "4 components (W1, W2, W3, W4) is “Paris”" in paris and "(P1, P2) is “Wall loss”" in wall
    assert ("log_c", "Normal", "-30.8 to -29.8", "-30 to -29", "-29.2 to -28.2") in cracks[1]
    assert ("initial_depth", "Exponential", "0.0103", "0.139", "0.599") in cracks[1]  # -0.2 ln(1 - p)
    assert {row[0]: row[3] for row in walls[1]} == {
        "rate": "0.0928",
        "thickness": "12",
        "least_thickness": "7",
    }


@pytest.mark.parametrize(
    ("heading", "phrase"),
    [
        (
            "Dependence",
            "by 0.2 among all components that have it, and by a further 0.3 within each of 2",
        ),
        ("Dependence", "“Wall loss”, rate is independent"),
        ("The structure and its load", "or else zero"),
        ("The structure and its load", "give 25% of the annual probability in year 25 (2035)"),
        ("The structure and its load", "Gumbel, with mean 30 and standard deviation 6"),
        ("Changes of stress or load", "year 12 (2022) on, the stress of 1 component (W1) is 1.2 times"),
        ("Changes of stress or load", "year 20 (2030) on, the largest load of a year is 2.2 times"),
        ("Inspections", "scale 1.5"),
        ("Repairs", "draws afresh: initial_depth. It keeps log_c, and what"),
        (
            "Repairs",
            "no name restarts the component's age and draws afresh: initial_depth. It keeps log_c, rate",
        ),
    ],
)
def test_what_the_case_says_is_said(words, heading, phrase):
    assert phrase in " ".join(words[heading])


def test_amounts_have_no_exponent():
    written = [amount(money) for money in (0, 0.04567, 62.61, 1703, 2.345e7)]
    assert written == ["0", "0.0457", "62.6", "1,700", "23,400,000"]
