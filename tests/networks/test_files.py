import io
import itertools
import json
from xml.etree import ElementTree

import numpy as np
import pyagrum
import pytest

from jaxrel import InputError
from jaxrel.networks import Model, load, save
from tests.discrete_networks import asia, random_network, to_pyagrum

BIF = """network "rain" { property "a; b"; }
// a comment
variable rain { type discrete[2] {<5, 5/more}; property position = (1, 2); }
variable "wet grass" { type discrete [ 3 ] { "dry" "damp" "wet" }; } /* another */
probability ( rain ) { table 0.2, 0.80004; }
probability ( "wet grass" | rain ) { ROWS }
"""
ROWS = "(5/more) 0.1, 0.3, 0.6; (<5) 0.5, 0.25, 2.5e-1;"
XDSL = """<?xml version="1.0" encoding="ISO-8859-1"?>{}
<smile version="1.0" id="x"><nodes>
<cpt id="a"><state id="on"/><state id="off"/><probabilities>0.25 0.75</probabilities></cpt>
<deterministic id="b"><state id="up"/><state id="down"/><parents>a</parents>
<resultingstates>down up</resultingstates></deterministic>
</nodes></smile>"""


def assert_same_posteriors(network, peer):
    inference, names = pyagrum.LazyPropagation(peer), list(network.nodes)
    evidence = {name: network.nodes[name].states[-1] for name in names[-2:]}
    inference.setEvidence(evidence)
    for name, posterior in network.marginals(evidence).items():
        assert list(posterior) == list(peer.variable(name).labels())
        np.testing.assert_allclose(list(posterior.values()), inference.posterior(name).toarray(), atol=1e-5)


@pytest.mark.parametrize("ending", ["bif", "xdsl"])
@pytest.mark.parametrize("seed", range(4))
def test_files_go_to_and_from_pyagrum(seed, ending, tmp_path):
    network = random_network(seed, size=15) if seed else asia()
    peer = to_pyagrum(network)
    pyagrum.saveBN(peer, str(tmp_path / f"theirs.{ending}"))
    assert_same_posteriors(load(tmp_path / f"theirs.{ending}"), peer)
    save(network, tmp_path / f"ours.{ending}", dialect="pyagrum")
    assert load(tmp_path / f"ours.{ending}").nodes == network.nodes
    assert_same_posteriors(network, pyagrum.loadBN(str(tmp_path / f"ours.{ending}")))


@pytest.mark.parametrize("ending", ["bif", "xdsl", "npz"])
def test_a_round_trip_changes_nothing(ending, tmp_path):
    model = Model()
    model.discrete("Brücke", ["<5 mm", "a&b", "1,5"], [1e-300, 1 / 3, 2 / 3])
    for n, network in enumerate([model.compile(), random_network(5)]):
        save(network, tmp_path / f"{n}.{ending}")
        loaded = load(str(tmp_path / f"{n}.{ending}"))
        assert loaded.nodes == network.nodes
        np.testing.assert_equal(loaded.tables, network.tables)


@pytest.mark.parametrize("rows", [ROWS, "table .5 .1 .25 .3 .25 .6;", "default .1 .3 .6; (<5) .5 .25 .25;"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_the_dialects_of_bif(rows, encoding, tmp_path):
    (tmp_path / "a.BIF").write_text(BIF.replace("ROWS", rows), encoding, newline="\r\n")
    network = load(tmp_path / "a.BIF")
    np.testing.assert_allclose(network.tables["wet grass"], [[0.5, 0.25, 0.25], [0.1, 0.3, 0.6]])
    assert network.tables["rain"].sum() == pytest.approx(1, abs=1e-15)


def test_genie_lists_the_last_parent_fastest(tmp_path):
    save(asia(), path := tmp_path / "a.xdsl")
    dysp = ElementTree.parse(path).find("nodes/cpt[@id='dysp']")
    assert dysp.findtext("parents") == "bronc either"
    assert dysp.findtext("probabilities").split()[::2] == ["0.9", "0.8", "0.7", "0.1"]
    assert load(path).posterior("dysp", {"bronc": "yes", "either": "no"})["yes"] == pytest.approx(0.8)
    assert load(path, dialect="pyagrum").nodes["dysp"].parents == ("either", "bronc")


def test_a_deterministic_node_of_xdsl(tmp_path):
    (tmp_path / "a.xdsl").write_text(XDSL.format(""))
    assert load(tmp_path / "a.xdsl").posterior("b") == pytest.approx({"up": 0.75, "down": 0.25})


@pytest.mark.parametrize(
    ("ending", "old", "new", "message"),
    [
        ("bif", "0.80004", "0.801", "table of 'rain' does not sum to one"),
        ("bif", "0.3, 0.6", "0.3, 0.7", "'wet grass' does not sum to one for rain = 5/more"),
        ("bif", "0.80004", "nan", "not finite"),
        ("bif", "0.80004", "1-0.2", "line 5: expected probabilities"),
        ("bif", "(<5)", "(<6)", "line 6.*'rain' has an unknown state '<6'"),
        ("bif", "(<5)", "(5/more)", r"gives the row \(5/more\) twice"),
        ("bif", "(5/more) 0.1, 0.3, 0.6;", "", r"lacks the row \(5/more\)"),
        ("bif", "| rain", "| snow", "unknown parent 'snow'"),
        ("bif", "discrete[2]", "discrete[3]", "declares 3 states and lists 2"),
        ("bif", "( rain ) { table", '( rain | "wet grass" ) { default', "cycle: .*rain"),
        ("bif", "probability ( rain ) { table 0.2, 0.80004; }", "", "'rain' has no table"),
        ("xdsl", "0.25 0.75", "0.25", "of 'a' needs 2 entries"),
        ("xdsl", "0.75", "x", "of 'a'.*'x'"),
        ("xdsl", "down up", "down out", "unknown state 'out'"),
        ("xdsl", "deterministic", "equation", "'b' is of an unknown type 'equation'"),
        ("xdsl", 'id="b"', 'id="a"', "'a' is given twice"),
        ("xdsl", "</smile>", "", "not valid XML"),
    ],
)
def test_a_faulty_file_is_refused_by_name(ending, old, new, message, tmp_path):
    text = BIF.replace("ROWS", ROWS) if ending == "bif" else XDSL.format("")
    (tmp_path / f"bad.{ending}").write_text(text.replace(old, new))
    with pytest.raises(InputError, match=f"bad.{ending}: .*{message}"):
        load(tmp_path / f"bad.{ending}")


@pytest.mark.parametrize("ending", ["bif", "xdsl", "npz"])
def test_a_file_cut_short_is_refused(ending, tmp_path):
    save(asia(), path := tmp_path / f"a.{ending}")
    content = path.read_bytes()
    for length in range(0, len(content) - 3, 37):
        path.write_bytes(content[:length])
        with pytest.raises(InputError):
            load(path)


def test_a_file_cannot_name_another(tmp_path):
    (other := tmp_path / "numbers.txt").write_text("0.25 0.75")
    text = XDSL.format(f'<!DOCTYPE smile [<!ENTITY row SYSTEM "{other.as_uri()}">]>')
    for encoding in ("utf-8", "utf-16"):
        content = text.replace("0.25 0.75", "&row;").replace("ISO-8859-1", encoding)
        (tmp_path / "a.xdsl").write_text(content, encoding)
        with pytest.raises(InputError, match="no DOCTYPE"):
            load(tmp_path / "a.xdsl")


def test_an_archive_holds_only_numbers_of_a_known_version(tmp_path):
    save(asia(), path := tmp_path / "a.npz")
    arrays = dict(np.load(io.BytesIO(path.read_bytes())))
    np.savez(path, **arrays | {"table0": np.array([0.5, 0.5], dtype=object)})
    with pytest.raises(InputError, match="plain numbers"):
        load(path)
    header = json.dumps(json.loads(arrays["header"].tobytes()) | {"version": 2})
    np.savez(path, **arrays | {"header": np.frombuffer(header.encode(), np.uint8)})
    with pytest.raises(InputError, match="format version 2"):
        load(path)


def test_a_short_file_cannot_ask_for_a_huge_table(tmp_path):
    names = [f"v{n}" for n in range(30)]
    text = "".join(f"variable {name} {{ type discrete [3] {{a, b, c}}; }}" for name in names)
    (tmp_path / "a.bif").write_text(text + f"probability ({', '.join(names)}) {{ default 1 0 0; }}")
    with pytest.raises(InputError, match="table of 'v0' passes the limit"):
        load(tmp_path / "a.bif")


def test_nothing_is_overwritten_or_left_behind(tmp_path):
    (path := tmp_path / "a.bif").write_text("mine")
    with pytest.raises(InputError, match="overwrite=True"):
        save(asia(), path)
    with pytest.raises(InputError, match="cannot be written"):
        save(asia(), tmp_path / "missing" / "a.bif")
    with pytest.raises(InputError, match=r"unknown ending '\.net'"):
        save(asia(), tmp_path / "a.net")
    with pytest.raises(InputError, match="no such file"):
        load(tmp_path / "b.bif")
    assert path.read_text() == "mine"
    save(asia(), path, overwrite=True)
    assert len(load(path).nodes) == 8 and list(tmp_path.iterdir()) == [path]


def test_a_property_may_hold_an_address(tmp_path):
    (tmp_path / "n.bif").write_text(
        'network n { property url = http://example.org/x ;\n}\nvariable A { property "a;b" /* ;\n'
        "type discrete [ 2 ] { a0, a1 }; }\nprobability ( A ) { property see //x; table 0.3, 0.7; } // end"
    )
    assert load(tmp_path / "n.bif").posterior("A")["a0"] == pytest.approx(0.3)


def genie(tmp_path, nodes):
    (tmp_path / "n.xdsl").write_text(f'<smile version="1.0" id="n"><nodes>{nodes}</nodes></smile>')
    return load(tmp_path / "n.xdsl")


def chance(name, probabilities):
    states = "".join(f'<state id="s{i}"/>' for i in range(len(probabilities.split())))
    return f'<cpt id="{name}">{states}<probabilities>{probabilities}</probabilities></cpt>'


def test_genie_s_noisy_max(tmp_path):
    """Against the enumeration of what each cause proposes."""
    rows = np.array(
        [[0.5, 0.3, 0.2], [0, 0, 1], [0.1, 0.6, 0.3], [0, 0.2, 0.8], [0, 0, 1], [0.01, 0.02, 0.97]]
    )
    network = genie(
        tmp_path,
        chance("A", "0.4 0.6") + chance("B", "0.2 0.3 0.5")
        + '<noisymax id="N"><state id="high"/><state id="low"/><state id="none"/><parents>A B</parents>'
        "<strengths>1 0 2 0 "
        f"1</strengths><parameters>{' '.join(map(str, rows.ravel()))}</parameters></noisymax>",
    )  # fmt: skip
    for (a, of_a), (b, of_b) in itertools.product(enumerate([1, 0]), enumerate([3, 4, 2])):
        right = np.zeros(3)
        for proposed in itertools.product(range(3), repeat=3):
            right[min(proposed)] += rows[[of_a, of_b, 5], proposed].prod()
        found = network.posterior("N", {"A": f"s{a}", "B": f"s{b}"})
        assert [found[state] for state in ("high", "low", "none")] == pytest.approx(right)


def test_genie_s_additive_utilities(tmp_path):
    nodes = (
        chance("A", "0.3 0.7") + '<decision id="D"><state id="x"/><state id="y"/></decision>'
        '<utility id="U"><parents>D</parents><utilities>1 2</utilities></utility>'
        '<utility id="V"><parents>A</parents><utilities>1 2</utilities></utility>'
        '<mau id="T"><parents>U V</parents><weights>1 1</weights></mau>'
    )
    assert genie(tmp_path, nodes).expected_utilities() == pytest.approx({"x": 2.7, "y": 3.7})
    nested = nodes + '<mau id="W"><parents>T U</parents><weights>2 -3</weights></mau>'
    assert genie(tmp_path, nested).expected_utilities() == pytest.approx({"x": 2 * 2.7 - 3, "y": 2 * 3.7 - 6})
    with pytest.raises(InputError, match="only weighted sums"):
        genie(tmp_path, nodes.replace("<weights>1 1</weights>", "<expression>U*V</expression>"))
