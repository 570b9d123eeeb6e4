"""Rainflow counting against the package of that name, from arrays and from files."""

import gzip
import itertools
import json
from collections import Counter

import numpy as np
import pyarrow as pa
import pyarrow.parquet
import pytest
import rainflow as peer
from hypothesis import given, settings, strategies as st

import jaxrel as rel
from jaxrel.files.strain import series as reading
from jaxrel.files.strain.clock import Clock
from jaxrel.files.strain.counting import CycleCounter, files_of
from jaxrel.fitting import cycles

SERIES = np.random.default_rng(0).normal(size=1200).cumsum().round(2)
WHOLE_NUMBERS = st.lists(st.integers(-9, 9), min_size=2, max_size=90).filter(lambda s: len(set(s)) > 1)


def tally(*columns):
    """The last column, summed by the others."""
    total = Counter()
    for *key, count in zip(*columns, strict=True):
        total[tuple(np.round(key, 6))] += count
    return total


def counted(*files, **options):
    counter = CycleCounter(**options)
    counter.count(files)
    return counter


def assert_counts(channel, series):
    ranges, counts = np.transpose(peer.count_cycles(series))
    assert channel.whole.counts.sum() == counts.sum()
    assert channel.whole.moment() == pytest.approx(counts @ ranges**3, rel=1e-4)


def write(path, series=SERIES, start=0, row="{time:.2f},{value}", header="time,a"):
    lines = (row.format(time=(start + i) / 20, value=value, i=i) for i, value in enumerate(series))
    path.write_text("\n".join([header, *lines, ""]))
    return path


@settings(max_examples=200)
@given(WHOLE_NUMBERS, st.integers(2, 40))
def test_ranges_means_and_counts_are_those_of_the_package(series, block):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(cycles, "_AT_ONCE", block)
        patch.setattr(cycles, "_FEW_POINTS", 3)
        ours = rel.rainflow(series)
    theirs = [cycle[:3] for cycle in peer.extract_cycles(series) if cycle[0]]
    assert tally(ours.ranges, ours.means, ours.counts) == tally(*zip(*theirs, strict=True))


def test_a_long_decay_that_one_swing_closes_is_counted():
    series = np.append(np.arange(5000, 0, -1) * (-1) ** np.arange(5000), [-9000, 9000])
    ours = rel.rainflow(series)
    assert tally(ours.ranges, ours.counts) == tally(*np.transpose(peer.count_cycles(series)))


@given(WHOLE_NUMBERS, st.sets(st.integers(1, 89), max_size=5))
def test_the_counts_do_not_depend_on_how_the_series_is_cut_into_files(tmp_path_factory, series, cuts):
    folder = tmp_path_factory.mktemp("cut")
    edges = [0, *sorted(cut for cut in cuts if cut < len(series)), len(series)]
    for number, (first, last) in enumerate(itertools.pairwise(edges), 8):
        write(folder / f"part-{number}.csv", series[first:last], first)
    counter = counted(*files_of([str(folder)]))
    assert not counter.faults
    expected = [cycle for cycle in peer.count_cycles(series) if cycle[0]]
    assert tally(*counter.channels["a"].whole.filled) == tally(*np.transpose(expected))


def stamp(i):
    return f"10:{i // 1200:02}:{i // 20 % 60:02}"


@pytest.mark.parametrize(
    ("header", "line"),
    [
        (
            "Date\tTime\tLinenumber\tError status\ta",
            lambda i, v: f"2022-09-01T{stamp(i)}+02:00\t\t{i}\t0;0;1\t{v}",
        ),
        (
            "Logger 7\n\nDatum;Zeit;a",
            lambda i, v: f"01.09.2022;{stamp(i)},{i % 20 * 5:02};{v}".replace(
                f";{v}", f";{v}".replace(".", ",")
            ),
        ),
        (
            '"TIMESTAMP","RECORD","a"\n"TS","RN","MPa"',
            lambda i, v: f'"2022-09-01 {stamp(i)}.{i % 20 * 5:02}",{i},{v}',
        ),
        ("# t   a", lambda i, v: f"  {i / 20:8.2f}  {v:8.2f}"),
        ("time [ms],a,", lambda i, v: f"{1_662_026_400_000 + 50 * i},{v},"),
    ],
    ids=["stamps that repeat", "decimal commas", "a row of units", "aligned", "since 1970"],
)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_a_file_is_read_as_its_logger_wrote_it(tmp_path, monkeypatch, header, line, encoding):
    monkeypatch.setattr(reading, "_BLOCK", 9000)
    text = "\r\n".join([header, *itertools.starmap(line, enumerate(SERIES)), ""])
    (path := tmp_path / "record.txt.gz").write_bytes(gzip.compress(text.encode(encoding)))
    counter = counted(path)
    assert list(counter.channels) == ["a"] and not counter.faults and not counter.clock.gaps
    assert_counts(counter.channels["a"], SERIES)
    assert counter.channels["a"].whole.seconds == pytest.approx(60, rel=1e-3)


def test_parquet_and_a_clock_that_starts_again_in_each_file(tmp_path):
    for number, part in enumerate(np.split(SERIES, 2)):
        pyarrow.parquet.write_table(
            pa.table({"t": np.arange(600) / 20, "a": part}), tmp_path / f"{number}.parquet"
        )
    counter = counted(*files_of([str(tmp_path / "*.parquet")]))
    assert_counts(counter.channels["a"], SERIES)
    assert not counter.faults and counter.channels["a"].whole.seconds == pytest.approx(60)


def test_gaps_spikes_missing_and_stuck_samples_are_left_out_with_their_time(tmp_path):
    spoilt = [*SERIES[:600], 5000, "ERR", -9999, *SERIES[600:], *[7.0] * 300]
    first = write(tmp_path / "1.csv", spoilt)
    second = write(tmp_path / "2.csv", [*[7.0] * 800, *SERIES], start=len(spoilt) + 2400)
    counter = counted(first, second)
    channel = counter.channels["a"]
    assert_counts(channel, [*SERIES, 7, *SERIES])
    assert (channel.spikes.samples, channel.spikes.first) == (1, f"{first}, line 602")
    assert (channel.missing.samples, channel.missing.first) == (2, f"{first}, line 603")
    assert (channel.stuck.samples, channel.stuck.first) == (1100, f"{first}, line 1205")
    assert (counter.clock.gaps, counter.clock.gap_seconds) == (1, pytest.approx(120))
    assert channel.whole.seconds == pytest.approx(2401 / 20)


def test_a_fault_names_its_file_and_line_and_the_other_counts_are_kept(tmp_path, command):
    write(tmp_path / "1.csv", SERIES[:400])
    (tmp_path / "2.csv").write_text("time,a\nno,data\n")
    (tmp_path / "3.csv").write_text(write(tmp_path / "3.csv", SERIES[400:800], 400).read_text() + "39,1\n")
    (tmp_path / "4.csv.gz").write_bytes(gzip.compress(b"time,a\n" + b"40,1\n" * 99)[:-20])
    write(tmp_path / "5.csv", SERIES[800:], 800)
    code, out, errors = command("rainflow", tmp_path, "--json", "--out", kept := tmp_path / "counts.csv")
    assert code == 2
    assert (
        "2.csv, line 2: the file has no numbers" in errors and "4.csv.gz, line 1: it cannot be read" in errors
    )
    assert "3.csv, line 402: the clock runs backwards" in errors
    assert sum(json.loads(out)["channels"]["a"]["counts"]) == rel.rainflow(SERIES).counts.sum()
    assert_counts(counted(kept).channels["a"], SERIES)


def test_a_date_that_could_be_two_is_not_guessed(tmp_path):
    path = write(tmp_path / "1.csv", SERIES[:60], row="01/02/2024 10:00:{i:02},{value}")
    assert "line 2: '01/02/2024' could have its day or its month first" in counted(path).faults[0]
    assert counted(path, clock=Clock(day_first=True)).clock.first == np.datetime64(
        "2024-02-01T10:00:00"
    ).astype(int)


def test_a_spectrum_like_the_designs_gives_its_factor_as_a_row_that_the_case_reads(tmp_path, command):
    case = rel.examples.load("road-bridge")
    calibration = case.calibrations[0]
    name, shape, cycles_a_year = calibration.components.names[1], 1.2, 1e6
    edges = np.linspace(0, 15, 1501)
    ranges = 0.8 * calibration.stress_scale[1] * (edges[1:] + edges[:-1]) / 2
    counts = -np.diff(np.exp(-(edges**shape))) * cycles_a_year * 100 / 365.25
    lines = (f"{1000 * size:.1f};{count:.6e}" for size, count in zip(ranges, counts, strict=True))
    (histogram := tmp_path / "counted.csv").write_text("\n".join(["Stress range (kPa);Cycles", *lines]))
    given = "rainflow", histogram, "--case", "road-bridge", "--channel", f"gauge={name}", "--year", 2024
    code, _, errors = command(
        *given, "--days", 100, "--rows", tmp_path / "rows.csv", "--plot", tmp_path / "a.png"
    )
    assert code == 0 and "covers 100 days" in errors
    (row,) = rel.examples.load("road-bridge", observations=tmp_path / "rows.csv").observations
    assert (row.component, row.result, row.value) == (name, "measured", 0.8)
    assert "a reading needs 7 days" in command(*given, "--days", 2)[2]


def test_ranges_are_in_the_unit_that_is_named(tmp_path, command):
    file = write(tmp_path / "a.csv", row="{time:.2f},{value},{value}", header="time,a [microstrain],air [K]")

    def largest(*options):
        found = json.loads(command("rainflow", file, "--json", *options)[1])
        return found["unit"], max(found["channels"]["a"]["ranges"])

    assert largest() == (None, pytest.approx(np.ptp(SERIES), rel=0.01))
    assert largest("--channel", "a") == ("MPa", pytest.approx(0.21 * np.ptp(SERIES), rel=0.01))
