"""What was released keeps working.

`released/` holds the names, arguments and flags that the user docs of commit bc1328a show, and files that
commit 6875532 saved. Those that bc1328a saved are in `released/bc1328a/`.
"""

import json
import shutil
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxrel as rel
from tests.promises.surface import as_used, surface

RELEASED = Path(__file__).parent / "released"
LAST = RELEASED / "bc1328a"
FOLDERS = pytest.mark.parametrize("folder", [RELEASED, LAST], ids=["6875532", "bc1328a"])
# Given up on purpose, each with an upgrade step in the changelog.
WITHDRAWN = {"CrackCalibration.stress_correction", "--budget"}
POSITIONAL = "POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD"


def saved(name, folder=RELEASED):
    return json.loads((folder / name).read_text("utf-8"))


def breaks(old, new):
    """Why a call that the parameters `old` took may fail or change under `new`."""
    by_name = {name: (kind, default) for name, kind, default in new}
    found = [f"{name} is gone" for name, _, _ in old if name not in by_name]
    for name, kind, default in old:
        now_kind, now_default = by_name.get(name, (kind, default))
        if default != "required" and now_default != default:
            found.append(f"{name} has another default")
        if kind != now_kind and now_kind != "POSITIONAL_OR_KEYWORD":
            found.append(f"{name} is passed in another way")
    places = [[name for name, kind, _ in each if kind in POSITIONAL] for each in (old, new)]
    if places[1][: len(places[0])] != places[0]:
        found.append("the positions have changed")
    added = [(name, kind, default) for name, kind, default in new if name not in {name for name, _, _ in old}]
    return found + [
        f"{name} is needed" for name, kind, default in added if default == "required" and "VAR" not in kind
    ]


def test_a_broken_signature_is_noticed():
    old = [["a", "POSITIONAL_OR_KEYWORD", "required"], ["b", "KEYWORD_ONLY", "1"]]
    assert not breaks(old, [*old, ["c", "KEYWORD_ONLY", "None"]])
    assert breaks(old, old[:1]) == ["b is gone"]
    assert breaks(old, [old[0], ["b", "KEYWORD_ONLY", "2"]]) == ["b has another default"]
    assert breaks(old, [["z", "POSITIONAL_OR_KEYWORD", "required"], *old]) == [
        "the positions have changed",
        "z is needed",
    ]


def test_every_released_name_signature_and_flag_is_still_there():
    released, now = saved("surface.json"), surface()
    assert len(released["names"]) > 500
    then, names = ({as_used(path): one for path, one in each["names"].items()} for each in (released, now))
    assert then.keys() - names.keys() <= WITHDRAWN
    faults = {name: breaks(old, names[name]) for name, old in then.items() if old and name not in WITHDRAWN}
    assert {name: found for name, found in faults.items() if found} == {}
    for command, flags in released["flags"].items():
        assert set(flags) - WITHDRAWN <= set(now["flags"][command]), command


def assert_holds(new, old, path=""):
    """All that `old` has is in `new`."""
    if isinstance(old, dict):
        for key, value in old.items():
            assert_holds(new[key], value, f"{path}.{key}")
    elif isinstance(old, list):
        assert len(new) == len(old), path
        for one, other in zip(new, old, strict=True):
            assert_holds(one, other, path)
    else:
        assert new == (pytest.approx(old, rel=1e-9) if isinstance(old, float) else old), path


@pytest.mark.parametrize(
    ("name", "kind"),
    [
        ("assessment.json", rel.Assessment),
        ("plan.json", rel.planning.Plan),
        ("policy.json", rel.planning.Policy),
    ],
)
@FOLDERS
def test_a_released_file_opens_whole(folder, name, kind, tmp_path):
    kind.load(folder / name).save(tmp_path / name)
    assert_holds(json.loads((tmp_path / name).read_text("utf-8")), saved(name, folder))


def test_a_released_assessment_still_shows_itself():
    result = rel.Assessment.load(RELEASED / "assessment.json")
    assert (result.members, result.warnings, result.due["structure"]) == ({}, [], None)
    assert "is met" in repr(result) and result.plot().encoded("png")


def test_the_last_release_s_assessment_and_plan_still_show_themselves():
    result = rel.Assessment.load(LAST / "assessment.json")
    assert set(result.members) == {"M1", "M2"} and repr(result) and result.plot().encoded("png")
    plan = rel.planning.Plan.load(LAST / "plan.json")
    assert len(plan.inspections) == 6 and "6 inspections in years 3, 4, 5" in repr(plan)


def test_the_last_release_s_case_opens_whole():
    case = rel.read_case(LAST / "case.toml")
    assert case.observations == [
        rel.Observation(2, "a", "eye", "none"),
        rel.Observation(2, "b", "eye", "found"),
        rel.Observation(2, "b", "grinding", "repaired"),
    ]
    assert (case.target_beta, case.target_on, case.commissioned.year) == (2.5, "hazard", 2015)
    assert case.system.repairs["grinding"].renews == ("initial_depth",) and case.costs.failure == 50_000
    states = np.array([[0, 0], [1, 0], [0, 1], [1, 1]], bool)
    capacities = [float(case.system.structure.capacity(state, {})) for state in states]
    assert capacities == pytest.approx([100, 60, 55, 33])


def test_no_run_of_a_released_journal_is_made_again(tmp_path):
    """Each model here answers -1, which no saved run did."""
    shutil.copytree(LAST, tmp_path, dirs_exist_ok=True)
    function = rel.external(lambda v: -1.0, batched=False, journal=tmp_path / "journal", name="beam")
    answers = [function({"r": np.array(r), "s": np.array([1.0, 2.0])}) for r in (7.0, 6.5, 4.0, 9.0, 8.0)]
    np.testing.assert_array_equal(answers, [4, 3.5, 1, np.nan, -1])
    command = [sys.executable, "-c", ""]
    program = rel.Program(tmp_path / "beam.inp", command, lambda *_: -1.0, folder=tmp_path / "runs")
    solver = rel.external(program, journal=tmp_path / "program-journal")
    assert [solver({"r": np.array(r), "s": np.array(3.0)}) for r in (7.0, 8.0)] == [4, -1]


@FOLDERS
def test_a_released_network_opens_whole(folder):
    network, content = rel.networks.load(folder / "network.npz"), saved("network.json", folder)
    assert set(network.nodes) == set(content)
    for name, table in content.items():
        np.testing.assert_array_equal(network.tables[name], table)


def test_a_released_case_keeps_its_result_once_its_repair_is_named(tmp_path):
    """A repair with no name renewed everything then. Its unlisted states are still bounded."""
    assert len(rel.read_case(RELEASED / "case.toml").observations) == 3
    shutil.copytree(RELEASED, tmp_path, dirs_exist_ok=True)
    with open(tmp_path / "case.toml", "a") as file:
        file.write('\n[repairs.renewal]\nrenews = "all"\n')
    record = (RELEASED / "record.csv").read_text("utf-8")
    (tmp_path / "record.csv").write_text(record.replace("eye,repaired", "renewal,repaired"))
    case = rel.read_case(tmp_path / "case.toml")
    with pytest.warns(rel.AssumptionWarning) as caught:
        now = rel.assess(case.system, case.observations, key=jax.random.key(0), target_cov=0.02)
    assert now.warnings == [str(warning.message) for warning in caught]
    then = rel.Assessment.load(RELEASED / "assessment.json")
    assert saved("assessment.json").keys() <= now.to_dict().keys()
    for name in ("annual", "cumulative", "hazard", "evidence"):
        new, old = getattr(now, name), getattr(then, name)
        # 4.5 standard errors cover some forty numbers.
        assert np.all(
            np.abs(new.log_probability - old.log_probability) <= 4.5 * np.hypot(new.cov, old.cov)
        ), name
