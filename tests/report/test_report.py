"""Plots, tables and the report, on a small case whose names try to be markup and formulas."""

import base64
import csv
import datetime
import io
import json
import re
import shlex
import zipfile
from dataclasses import replace
from html.parser import HTMLParser

import jax
import numpy as np
import pytest

import jaxrel as rel
from jaxrel.report import findings, ranking

NAMES = ["<script>", "=1+1", "$x^$"]
CASE = f"""format = 1
name = "<img src=x onerror=alert(1)>"
years = 8
commissioned = 2001
target_beta = 2.5
observations = "record.csv"
components.names = {json.dumps(NAMES)}
structure = {{ type = "k-out-of-n", needed = 2 }}
methods.eye = {{ type = "detection", curve = {{ type = "exponential", scale = 0.5 }} }}
costs = {{ campaign = 1, inspection.eye = 1, repair = 1, failure = 2e6, discount_rate = 0.05 }}
[deterioration]
law = "miner"
[deterioration.variables]
log10_k = {{ distribution = "normal", mean = 12.4, std = 0.3, correlation = 0.5 }}
stress_range = 50
exponent = 3
cycles_per_year = 1e6
"""
REVISION = 'B"</style><script>'
RECORD = "year,component,method,result,value\n3,<script>,eye,none,\n3,=1+1,eye,found,\n"


@pytest.fixture(scope="module")
def folder(tmp_path_factory, command):
    path = tmp_path_factory.mktemp("report")
    (path / "mine.toml").write_text(CASE)
    (path / "record.csv").write_text(RECORD)
    for out in ("result.csv", "result.json"):
        options = [
            "--out",
            path / out,
            *["--report", path / "report.html", "--revision", REVISION] * (out == "result.csv"),
        ]
        assert (
            command("run", path / "mine.toml", "--smooth", "--seed", 7, "--target-cov", 0.05, *options)[0]
            == 0
        )
    return path


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.text = [], []
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.text.append(data)


def test_the_report_loads_nothing_and_names_stay_text(folder):
    page = Page((folder / "report.html").read_text("utf-8"))
    links = [
        value for _, attributes in page.tags for name, value in attributes.items() if name in ("src", "href")
    ]
    assert len(links) == 3 and all(link.startswith("data:") for link in links)
    assert not any(tag == "script" or "onerror" in attributes for tag, attributes in page.tags)
    assert set(NAMES) <= set(page.text)
    text = "".join(page.text)
    order = [
        f"Revision {REVISION}",
        "first falls below the target",
        "What is due when",
        "Warnings",
        "Approved by",
    ]
    order += ["over its life", "Ranking and due dates", "risk in money", "Assumptions", "Appendix"]
    assert sorted(order, key=text.index) == order
    for link in links[:2]:
        assert "<script" not in base64.b64decode(link.partition(",")[2]).decode()


def test_the_report_holds_enough_to_repeat_the_run(folder, tmp_path, command, monkeypatch):
    page = Page((folder / "report.html").read_text("utf-8"))
    archive = next(attributes["href"] for tag, attributes in page.tags if tag == "a")
    zipfile.ZipFile(io.BytesIO(base64.b64decode(archive.partition(",")[2]))).extractall(tmp_path)
    monkeypatch.chdir(tmp_path)
    line = next(text for text in page.text if text.startswith("jaxrel run"))
    again, first = (
        json.loads(command(*shlex.split(line)[1:], "--json")[1]),
        json.loads((folder / "result.json").read_text()),
    )
    assert (again["annual"], again["seed"]) == (first["annual"], 7)


def test_the_report_s_dates_and_money_are_the_result_s(folder):
    case = rel.read_case(folder / "mine.toml")
    result = rel.Assessment.load(folder / "result.json")
    text = "|".join(Page((folder / "report.html").read_text("utf-8")).text)
    due = result.due["structure"]
    assert ("|now|the structure" if due == 3 else f"|end of year {due} ({2001 + due})|the structure") in text
    assert "|3 (2004)|<script>|eye|none|" in text
    cumulative = np.asarray(result.cumulative.probability)
    risk = 2e6 * np.diff(cumulative[2:]) @ 1.05 ** -np.arange(1, 6) / (1 - cumulative[2])
    total = findings.risk_in_money(case, result)[-1][1][-1][-1]
    assert float(total.replace(",", "")) == pytest.approx(risk, rel=0.01) and f"|{total}|" in text
    for figure in (result.plot(name, commissioned=2001) for name in ("hazard", "components")):
        assert 2000 < figure.axes[0].get_xlim()[0] < 2002 and 2009 <= figure.axes[0].get_xlim()[1] < 2010
        figure.draw_without_rendering()
        assert all(
            figure.bbox.contains(*corner) for corner in figure.legends[0].get_window_extent().corners()
        )


@pytest.mark.long
def test_years_that_hindsight_shows_to_have_stood_are_not_rows_of_zeros(key):
    """The weld's crack was measured at a tenth of its critical depth in year 15."""
    case = rel.examples.load("weld")
    result = rel.assess(case.system, case.observations, key=key, smooth=True, target_cov=0.2)
    rows = findings.by_year(case, result)[1]
    assert rows[0][0] == "16 (2021)" and all(float(row[1]) > 0 for row in rows)
    assert findings.years_left_out(case, result).startswith("No sample fails by the end of year 15 (2020)")


def test_every_part_that_is_due_is_counted_once(folder):
    case = rel.read_case(folder / "mine.toml")
    result = replace(rel.Assessment.load(folder / "result.json"), _due=np.array([12, *[-1] * 6]))
    parts = [ranking.RankedPart(f"W{n}", 3 + n // 8 if n < 90 else None, 0.1, 0.1) for n in range(100)]
    rows = ranking.due_dates(case, result, ranking.Ranking(parts, []))[1]
    assert rows[0] == ("now", "8 components: W0, W1, W2, W3, W4, W5 and 2 more")
    assert rows[-1] == ("from year 9 (2010)", "the structure; 42 components")
    assert sum(int(re.search(r"(\d+) comp", what)[1]) for _, what in rows) == 90
    for day, passed in ((datetime.date(2013, 6, 1), False), (datetime.date(2013, 8, 1), True)):
        assert ("has passed" in ranking.what_is_due(case, result, ranking.Ranking([], []), day)[-1]) == passed


def test_a_warning_names_a_table_without_its_folder(folder):
    case = rel.read_case(folder / "mine.toml")
    assert findings.without_folder(case, case.observations[0].source) == "record.csv, line 2"


def test_a_shortfall_in_accuracy_is_no_verdict_on_safety(folder):
    result = rel.Assessment.load(folder / "result.json")
    rough = replace(result, target_cov=np.asarray(1e-9), _warnings=("short of the target",))
    assert "met" not in findings.accuracy(rough).lower()
    assert "not about the safety target" in findings.doubts(rel.read_case(folder / "mine.toml"), rough)[0]


def test_the_csv_has_the_json_s_numbers_and_no_formula(folder):
    rows = list(csv.DictReader(io.StringIO((folder / "result.csv").read_text("utf-8-sig"))))
    data = json.loads((folder / "result.json").read_text())
    assert {row["component"] for row in rows} == {"", "<script>", "'=1+1", "$x^$"}
    assert [float(row["upper"]) for row in rows if row["quantity"] == "hazard"] == data["hazard"]["upper"]


def test_a_saved_result_opens_whole(folder, tmp_path):
    result, data = (
        rel.Assessment.load(folder / "result.json"),
        json.loads((folder / "result.json").read_text()),
    )
    result.save(tmp_path / "again.json")
    again = json.loads((tmp_path / "again.json").read_text())
    assert jax.tree.leaves(again) == pytest.approx(jax.tree.leaves({name: data[name] for name in again}))
    (tmp_path / "cut.json").write_text(json.dumps(data)[:-40])
    with pytest.raises(rel.InputError, match="no whole assessment"):
        rel.Assessment.load(tmp_path / "cut.json")


@pytest.mark.parametrize(
    ("option", "name", "complaint"),
    [
        ("--out", "record.csv", "no earlier output"),
        ("--out", "a.txt", "must end in"),
        ("--report", "no/a.html", "no folder"),
    ],
)
def test_an_output_that_would_harm_or_fail_is_refused_first(folder, command, option, name, complaint):
    before = {path: path.read_bytes() for path in folder.iterdir()}
    code, out, error = command("run", folder / "mine.toml", option, folder / name)
    assert (code, out) == (2, "") and complaint in error
    assert before == {path: path.read_bytes() for path in folder.iterdir()}


def test_an_assessment_s_plots_show_its_numbers(folder):
    result = rel.Assessment.load(folder / "result.json")
    left, right = result.plot(prior=result, target_beta=2.5).axes
    lines = {line.get_label(): line for line in right.lines}
    shown = np.asarray(result.annual.probability) > 0
    np.testing.assert_allclose(lines["given the record"].get_ydata()[shown], result.annual.beta[shown])
    assert lines["nothing found"].get_xdata().tolist() == [3] and "without the record" in lines
    assert left.get_yscale() == "log" and lines["target, index 2.5"].get_ydata()[0] == 2.5
    assert result.plot(target_beta=-3).axes[1].get_ylim()[0] < -3
    by_year = result.plot("components")
    assert [label.get_text() for label in by_year.axes[0].get_yticklabels()] == NAMES and by_year.encoded(
        "png"
    )
    table = result.to_pandas()
    np.testing.assert_allclose(table["component =1+1"], result.components["=1+1"].probability)
    assert "<table>" in result._repr_html_()


@pytest.mark.long
def test_the_other_results(key):
    x = rel.RandomVector({"<b>": rel.Normal(mean=0, std=3), "s": rel.Normal(mean=0, std=4)})
    g = lambda v: 15 - v["<b>"] - v["s"]
    form, subset = rel.form(g, x), rel.subset_simulation(g, x, key=key)
    assert [bar.get_width() for bar in form.plot().axes[0].patches] == pytest.approx([0.64, 0.36])
    assert "&lt;b&gt;" in form._repr_html_() and "<b>" not in form._repr_html_()
    assert np.nanmin(subset.plot().axes[0].lines[0].get_ydata()) == float(subset.probability)
    assert subset.to_pandas()["probability"].item() == float(subset.probability)
    updated = rel.bus(lambda v: -((v["s"] - 2) ** 2), x, key=key)
    assert len(updated.plot("s", prior=x).axes[0].patches) == 2
    np.testing.assert_array_equal(updated.to_pandas()["s"], updated.samples["s"])


def test_prior_against_posterior(folder, key):
    case = rel.read_case(folder / "mine.toml")
    states = rel.posterior(case.system, case.observations, key=key)
    prior, after = (patch.get_data() for patch in states.plot("log10_k", component="=1+1").axes[0].patches)
    mean = lambda stairs: stairs.values @ (stairs.edges[1:] + stairs.edges[:-1]) / 2 / stairs.values.sum()
    assert mean(prior) == pytest.approx(12.4, abs=0.02) and mean(after) < 12.35
    assert re.search("&lt;script&gt;", states._repr_html_())
