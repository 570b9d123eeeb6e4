"""Frames from tables and from SubDyn, and the command that lists pushovers."""

import csv
import io

import numpy as np
import pytest

import jaxrel as rel
from jaxrel.files.exports.bundle import case_files
from jaxrel.report import frames

CASE = """format = 1
years = 10
units.load = "kN"
components.names = ["a", "b"]
load = { distribution = "gumbel", mean = 300, cov = 0.3 }

[deterioration]
law = "paris"

[deterioration.variables]
initial_depth = 0.5
log_c = -29
exponent = 3
critical_depth = 20
cycles_per_year = 5e5
stress_range = { distribution = "lognormal", mean = 70, cov = 0.25 }

[structure]
"""
TRIPOD = """type = "frame"
nodes = "nodes.csv"
bars = "bars.csv"
load = "loads.csv"
yield_strength = 355
directions = [0, 90]
"""
TABLES = {
    "nodes.csv": "node,x,y,z,support\ntop,0,0,8,\nA,5,0,0,Fixed\nB,-3,4,0,fixed\nC,-3,-4,0,pinned\n",
    "bars.csv": "name,from,to,D (mm),t (mm),fy\na,A,top,500,12,\nb,B,TOP,500,12,\nc,C,top,600,14,275\n",
    "loads.csv": "node,fx (kN),fz (kN)\ntop,0.25,\ntop,0.75,-0.1\n",
}
SUBDYN = """---- SubDyn input file ----
A made-up tripod
   4   NJoints     - Number of joints (-)
JointID  JointXss  JointYss  JointZss  JointType  ![a remark]
  (-)      (m)       (m)       (m)       (-)
   1       0.0       0.0       8.0        1
   2       5.0       0.0       0.0        1
   3      -3.0       4.0       0.0        1
   4      -3.0      -4.0       0.0        1
----
   3   NReact      - Number of joints with reaction forces
RJointID RctTDXss RctTDYss RctTDZss RctRDXss RctRDYss RctRDZss SSIfile
  (-)    (flag)   (flag)   (flag)   (flag)   (flag)   (flag)   (string)
   2  1 1 1 1 1 1 ""
   3  1 1 1 1 1 1 ""
   4  1 1 1 0 0 0 ""
----
   1   NInterf     - Number of interface joints
IJointID ItfTDXss ItfTDYss ItfTDZss ItfRDXss ItfRDYss ItfRDZss
  (-)    (flag)   (flag)   (flag)   (flag)   (flag)   (flag)
   1  1 1 1 1 1 1
----
   3   NMembers    - Number of members (-)
MemberID MJointID1 MJointID2 MPropSetID1 MPropSetID2 MType COSMID
  (-)      (-)       (-)        (-)         (-)       (-)   (-)
   1  2 1 1 1 1c -1
   2  3 1 2 1 1c -1
   3  4 1 2 2 1c -1
----
   2   NPropSets   - Number of circular sections
PropSetID YoungE ShearG MatDens XsecD XsecT
  (-)     (N/m2) (N/m2) (kg/m3)  (m)   (m)
   1  2.1e+11 8.08e+10 7850.0 0.5 0.012
   2  2.1D+11 8.08e+10 7850.0 0.6 0.014
----
"""
FROM_SUBDYN = """type = "frame"
subdyn = "tripod.dat"
yield_strength = 355
load = { 1 = [1, 0, -0.1] }
directions = [0, 90]
members = { 1 = ["a"], 2 = ["b"] }
"""


@pytest.fixture
def write(tmp_path):
    def write(structure=TRIPOD, **files):
        files = TABLES | {"tripod.dat": SUBDYN, "case.toml": CASE + structure} | files
        for name, text in files.items():
            (tmp_path / name).write_text(text, "utf-8")
        return tmp_path / "case.toml"

    return write


def tripod(strength_of_c):
    tubes = {"a": (0.5, 0.012, 355e6), "b": (0.5, 0.012, 355e6), "c": (0.6, 0.014, strength_of_c)}
    return rel.Frame(
        nodes={"top": (0, 0, 8), "A": (5, 0, 0), "B": (-3, 4, 0), "C": (-3, -4, 0)},
        bars={
            n: rel.Tube(n.upper(), "top", diameter=d, thickness=t, yield_strength=f)
            for n, (d, t, f) in tubes.items()
        },
        supports={"A": "fixed", "B": "fixed", "C": "pinned"},
        load=[{"top": (1e3, 0, -100)}, {"top": (0, 1e3, -100)}],
        members={"a": ["a"], "b": ["b"]},
    )


@pytest.mark.parametrize(("structure", "strength"), [(TRIPOD, 275e6), (FROM_SUBDYN, 355e6)])
def test_a_frame_from_files_is_that_of_python_and_its_load_moves(write, structure, strength):
    case, expected = rel.read_case(write(structure)), tripod(strength)
    states = np.array([[0, 0], [1, 0], [0, 1], [1, 1]], bool)
    capacities = expected.model.loads(states)
    np.testing.assert_allclose(case.system.structure.model.loads(states), capacities, rtol=1e-7)
    np.testing.assert_allclose(case.system.stress_factors, expected.stress_factors, rtol=1e-6)
    hundred_years = 300 + 90 * 6**0.5 / np.pi * (-np.log(-np.log(0.99)) - np.euler_gamma)
    assert f"reserve strength ratio is {capacities[0] / hundred_years:.2f}" in frames.account(case)[0]
    assert len(frames.picture(case).axes[0].collections) == 3


@pytest.mark.parametrize("structure", [TRIPOD, FROM_SUBDYN])
def test_a_frame_s_saved_files_stand_on_their_own(write, tmp_path, structure):
    (tmp_path / "moves").mkdir()
    moves = "lost,member,factor\n" + ("a,b,1.6" if structure == TRIPOD else "1,2,1.6")
    structure += 'redistribution = { file = "moves/bars.csv" }\n'  # a name that the tripod has twice
    case = rel.read_case(write(structure, **{"moves/bars.csv": moves}))
    (saved := tmp_path / "saved").mkdir()
    for name, content in case_files(case).items():
        (saved / name).write_bytes(content)
    again = rel.read_case(saved / "case.toml").system
    assert again.structure.model.intact[0].factor == case.system.structure.model.intact[0].factor
    assert again.stress_factors[0, 1] == pytest.approx(1.6)


def test_interface_joints_move_as_one(write):
    locked = SUBDYN.replace("   1   NInterf", "   2   NInterf").replace(
        "   1  1 1 1 1 1 1\n", "   1  1 1 1 1 1 1\n   2  1 1 1 1 1 1\n"
    )
    frame = rel.read_case(write(FROM_SUBDYN, **{"tripod.dat": locked})).system.structure
    assert frame.model.layout.bars[3:] == ["TP-1", "TP-2"]
    # Tied to a support, the top is held by the links, which are solid bars and far stronger than the tubes.
    assert frame.model.intact[0].factor > 10 * tripod(355e6).model.intact[0].factor


@pytest.mark.parametrize(
    ("file", "old", "new", "complaint"),
    [
        ("bars.csv", "b,B,TOP", "b,B,tip", r"bars.csv, line 3: end: unknown node 'tip'"),
        ("bars.csv", "b,B,TOP", "b,B,B", r"bars.csv, line 3: bar 'b' has no length"),
        ("bars.csv", "t (mm)", "t (m)", r"bars.csv, line 2: bar 'a': .* millimetres beside metres"),
        ("bars.csv", " (mm)", "", r"bars.csv, line 2: bar 'a': .* millimetres beside metres"),
        ("bars.csv", "600,14,275", ",,", r"bars.csv, line 4: bar 'c' has no section"),
        ("nodes.csv", "-3,4,0", "-3000,4000,0", r"nodes.csv, line 4: node 'B' lies far from all the others"),
        ("nodes.csv", "Fixed\nB,-3,4,0,fixed", "\nB,-3,4,0,", r"nodes.csv, line \d: .* it is a mechanism"),
        ("loads.csv", "top,0.75", "tp,0.75", r"loads.csv, line 3: node: unknown node 'tp'"),
        ("tripod.dat", "   3  4 1 2", "   3  9 1 2", r"tripod.dat, line 28: there is no joint 9"),
        ("tripod.dat", "   3   NMembers", "   2   NMembers", r"tripod.dat, line 23: the table has more rows"),
        ("tripod.dat", "2 2 1c", "2 2 2", r"line 28: jaxrel takes only circular tubes"),
    ],
)
def test_a_fault_is_named_by_its_row(write, file, old, new, complaint):
    text = (TABLES | {"tripod.dat": SUBDYN})[file].replace(old, new)
    with pytest.raises(rel.InputError, match=complaint):
        rel.read_case(write(FROM_SUBDYN if file == "tripod.dat" else TRIPOD, **{file: text}))


TABLE = 'type = "table"\ncapacities = "capacities.csv"\nunlisted = "fitted"\n'


def test_a_table_takes_scatter_and_stress_factors(write):
    files = {"capacities.csv": "lost,capacity\nintact,900\n", "moves.csv": "lost,member,factor\nA,b,1.6\n"}
    system = rel.read_case(write(TABLE + 'scatter = 0.1\nredistribution = "moves.csv"\n', **files)).system
    assert system.stress_factors.tolist() == [[1, pytest.approx(1.6)], [1, 1]]
    assert system.structure.capacity(np.zeros(2, bool), {"capacity_factor": 0.5}) == 450
    assert rel.read_case(write(TRIPOD + "redistribution = false\n")).system.stress_factors is None


@pytest.mark.long
@pytest.mark.parametrize("table", ["capacity,lost\n900,intact\n", "a,b,capacity\n0,0,900\n"])
def test_the_rows_that_states_prints_fill_the_table(write, command, table):
    code, out, error = command("states", str(write(TABLE, **{"capacities.csv": table})))
    header, *rows = csv.reader(io.StringIO(out))
    assert code == 0 and ",".join(header) == table.split()[0] and len(rows) == 3 and "run this again" in error
    for row, capacity in zip(rows, ("700", "700", "100"), strict=True):  # single losses come first
        table += ",".join(cell or capacity for cell in row) + "\n"
    code, out, error = command("states", str(write(TABLE, **{"capacities.csv": table})))
    assert code == 0 and len(out.split()) == 1 and "No more pushovers" in error
