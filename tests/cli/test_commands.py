"""The command line, run in this process so that it shares compiled kernels."""

import json
import re

import numpy as np
import pytest

from tests.references import ERROR, reference

HEADER = "year,component,method,result,value\n"


@pytest.fixture
def jaxrel(monkeypatch, command, tmp_path):
    monkeypatch.chdir(tmp_path)
    return command


def test_examples_are_listed(jaxrel):
    code, out, _ = jaxrel("examples")
    assert code == 0
    assert {"zayas-low", "zayas-medium", "zayas-high", "daniels-low"} <= {
        line.split()[0] for line in out.splitlines()
    }


def test_init_overwrites_nothing(jaxrel, tmp_path):
    (tmp_path / "campaign.csv").write_text("mine")
    code, _, error = jaxrel("init", "zayas-low", ".")
    assert code == 2
    assert "campaign.csv exists" in error
    assert [path.name for path in tmp_path.iterdir()] == ["campaign.csv"]
    assert (tmp_path / "campaign.csv").read_text() == "mine"


@pytest.mark.long
def test_a_copied_case_meets_its_reference(jaxrel):
    assert jaxrel("init", "zayas-high", "mine")[0] == 0
    code, out, error = jaxrel("run", "mine/case.toml", "--smooth", "--engine", "hierarchical", "--json")
    assert (code, error) == (0, "")
    result = json.loads(out)
    assert result["years"] == list(range(1, 51))
    assert set(result["components"]) == set(map(str, range(1, 23)))
    for name, by_year in reference("zayas-high", "campaign").values.items():
        for year, value in by_year.items():
            band = {
                part: result[name][part] if year is None else result[name][part][year - 1]
                for part in ("probability", "upper")
            }
            allowed = np.hypot(2 * np.log(band["upper"] / band["probability"]), ERROR)  # four standard errors
            assert abs(np.log(band["probability"] / value)) < allowed, (name, year)


def test_the_summary(jaxrel, tmp_path):
    (tmp_path / "empty.csv").write_text(HEADER)
    code, out, _ = jaxrel("run", "zayas-low", "--observations", "empty.csv", "--target-cov", "0.02")
    assert code == 0
    # The prior passes beta = 3.7, which is 1.08e-4, between 7e-5 in year 9 and 1.2e-4 in year 10.
    assert "first falls below the target of 3.7 in year 10" in out
    assert out.split("matter most")[1].split("\n")[4].split()[0] in map(str, range(15, 21))


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        ("10,23,mpi,none,", "line 2: unknown component '23'"),
        ("10,1,mpi,none,\n10,2,mip,none,", "line 3: unknown method 'mip'"),
        ("51,1,mpi,none,", "line 2: year 51 is outside the life"),
        ("10,1,sizing,measured,abc", "line 2: value must be"),
    ],
)
def test_a_bad_table_exits_with_2(jaxrel, tmp_path, rows, cause):
    (tmp_path / "bad.csv").write_text(HEADER + rows)
    code, out, error = jaxrel("run", "zayas-low", "--observations", "bad.csv", "--json")
    assert (code, out) == (2, "")
    assert f"bad.csv, {cause}" in error
    assert error.count("\n") == 1


def test_a_bad_key_or_name_exits_with_2(jaxrel, tmp_path):
    jaxrel("init", "daniels-low", ".")
    case = tmp_path / "case.toml"
    case.write_text(case.read_text("utf-8").replace("std = 0.514", "sd = 0.514"), "utf-8")
    assert jaxrel("run", "case.toml")[::2] == (
        2,
        "error: case.toml: key deterioration.variables.log_c: unknown key 'sd': did you mean 'std'?\n",
    )
    assert "did you mean 'zayas-low'" in jaxrel("run", "zayas-lo")[2]


@pytest.mark.long
def test_a_plan_keeps_the_cases_target_from_its_first_campaign(jaxrel, tmp_path):
    code, out, _ = jaxrel("plan", "zayas-low", "--fixed", "--out", "plan.json", "--report", "plan.html")
    found = json.loads((tmp_path / "plan.json").read_text())
    assert code == 0 and set(found["baselines"]) == {"none", "periodic", "threshold", "due"}
    assert re.search(r"campaigns +inspections +repairs", out)  # no heading is cut in two
    # The first year is past the target already, and no campaign comes before its end.
    assert not found["keeps_target"] and "BREAKS the target of 3.7" in out and "Inspect now" in out
    for cost in found["cost"], found["baselines"][found["rival"]]:
        assert max(cost["annual"]["probability"][1:]) <= 1.078e-4 < cost["annual"]["probability"][0]
    assert not found["baselines"]["none"]["keeps_target"] and found["saving"]["upper"] >= 0
    assert all(
        row.keys() == {"year", "component", "method"} and 40 < row["year"] < 50 for row in found["plan"]
    )
    report = (tmp_path / "plan.html").read_text("utf-8")
    first_year = min(row["year"] for row in found["plan"])
    assert report.index(f"in year {first_year}. Its expected cost") < report.index("The inspection plan")
    assert "jaxrel plan case.toml" in report
    # Left alone, it fails in years 41 to 50 as `assess` says, which shares no estimator with the planner.
    curves = json.loads(jaxrel("run", "zayas-low", "--smooth", "--json")[1])["cumulative"]["probability"]
    risk = 3000 * np.diff(curves[39:]) @ 1.02 ** -np.arange(1, 11) / (1 - curves[39])
    none = found["baselines"]["none"]
    assert abs(none["mean"] - risk) < np.hypot(none["upper"] - none["lower"], ERROR * risk)


def test_a_plan_needs_costs(jaxrel):
    code, _, error = jaxrel("plan", "girder-low")
    assert code == 2 and "[costs]" in error
