"""`jaxrel rainflow`: from strain files to their spectrum, and to rows for the record."""

import io
import json
import sys
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

from jaxrel.cli.outputs import check_output
from jaxrel.core.errors import InputError, first_few, require
from jaxrel.core.storage import write_whole
from jaxrel.files import Case
from jaxrel.files.exports.rows import as_csv
from jaxrel.files.strain.channel import SPIKE, Channel, Spectrum
from jaxrel.files.strain.clock import DAY, Clock, date_at, in_words
from jaxrel.files.strain.counting import YEAR, CycleCounter, files_of
from jaxrel.files.strain.design import DesignSpectrum, design_of, draw_spectra, years_of
from jaxrel.files.strain.series import is_microstrain
from jaxrel.files.tables.cells import converted, convertible, is_unit
from jaxrel.files.tables.dates import FIRST_CALENDAR_YEAR, year_of_life
from jaxrel.observations import StrainGauge
from jaxrel.report.wording import counted

_STEEL = 0.21  # MPa for a microstrain
_LEAST_DAYS = 7  # of a reading: the weekly round of traffic, or a spell of weather
_MOST_OF_A_YEAR = 0.8
_EQUIVALENT_CYCLES = 2e6
_ROW = "year", "component", "method", "result", "value"


def run(
    files: Sequence[str],
    case: Case | None,
    progress: Callable[[], Any],
    *,
    channel: Sequence[str] | None,
    scale: float | None,
    rate: float | None,
    days: float | None,
    day_first: bool | None,
    year: int | None,
    keep_spikes: bool,
    remove_drift: bool,
    as_json: bool,
    out: Path | None,
    rows: Path | None,
    plot: Path | None,
) -> None:
    """A fault in a file is an error, but only once all that could be counted is printed and written."""
    for name, value in {"--scale": scale, "--rate": rate, "--days": days}.items():
        require(value is None or 0 < value < float("inf"), f"{name} must be a positive number, not {value}")
    require(rows is None or case is not None, "--rows needs the --case, which has the design's spectrum")
    for path, ending in (out, ".csv"), (rows, ".csv"), (plot, ".png"):
        check_output(path, (ending,))
    require(out is None or out != rows, "--out and --rows need a file each")
    # A channel is written as NAME, or as NAME=COMPONENT.
    places = {name.strip(): place.strip() for name, _, place in (one.partition("=") for one in channel or ())}
    designs = {} if case is None else _designs(case, {name: place or name for name, place in places.items()})

    written = {path.resolve() for path in (out, rows) if path is not None}
    counter = CycleCounter(list(places), Clock(rate, day_first), keep_spikes, not remove_drift)
    with progress() as report:
        counter.count([path for path in files_of(files) if path.resolve() not in written], report)
    channels = counter.channels
    faults = [
        *counter.faults,
        *[f"and {counted(counter.more_faults, 'more file')}"] * (counter.more_faults > 0),
    ]
    require(len(channels) > 0, "\nerror: ".join(faults) or "no file is left to count beside those to write")
    for one in channels.values() if days else ():
        one.years = {0: one.whole}
        one.years[0].seconds = DAY * (days or 0)
    scales = {name: scale or _scale(one.unit) for name, one in channels.items()}
    warnings = [*counter.notes, *_left_out(counter)]
    record: list[tuple[Any, ...]] = []
    if case is not None:
        try:
            designs = designs or _designs(
                case, {name: name for name in channels if name in case.system.components.names}
            )
            require(len(designs) > 0, "say where a gauge sits, with --channel NAME=COMPONENT")
            for name, design in designs.items():
                readings = _readings(name, channels[name], design, scales[name], warnings)
                record += _rows(case, counter.clock, year, places.get(name) or name, readings)
        except InputError as error:
            faults.append(f"no row is written: {error}")
            record = []

    # All are converted or none: a histogram with no unit would otherwise be scaled a second time.
    unit = "MPa" if all(scales.values()) else ""
    to_unit = scales if unit else {}
    spectra = {name: (one.whole, to_unit.get(name) or 1.0) for name, one in channels.items()}
    if as_json:
        print(json.dumps(_as_json(counter, spectra, unit, record) | {"warnings": warnings, "errors": faults}))
    else:
        print(*_account(counter, unit), "", *_table(spectra, unit), sep="\n")
        if record:
            print(
                "\nRows for the record:",
                as_csv(_ROW, record).decode("utf-8-sig").replace("\r", ""),
                sep="\n",
                end="",
            )
    for warning in warnings:
        print(f"warning: {warning}", file=sys.stderr)
    if out is not None:
        write_whole(out, _histogram(spectra, unit), overwrite=True)
    if rows is not None and record:
        write_whole(rows, as_csv(_ROW, record), overwrite=True)
    if plot is not None:
        picture = io.BytesIO()
        draw_spectra(spectra, designs if unit else {}, unit).savefig(
            picture, dpi=150, metadata={"Software": "jaxrel"}
        )
        write_whole(plot, picture.getvalue(), overwrite=True)
    require(not faults, "\nerror: ".join(faults) + ". All else was counted, and is kept")


def _designs(case: Case, places: dict[str, str]) -> dict[str, DesignSpectrum]:
    require(
        any(isinstance(method, StrainGauge) for method in case.system.methods.values()),
        f'{case.source.name}: the case needs a method for its gauges: [methods.gauge] with type = "strain"',
    )
    return {name: design_of(case.system.components, place) for name, place in places.items()}


def _scale(unit: str) -> float | None:
    """The MPa that one `unit` stands for, if that is known."""
    if is_unit(unit) and convertible(unit, "MPa"):
        return converted(1, unit, "MPa", "stress")
    return _STEEL if is_microstrain(unit) else None


def _readings(
    name: str, channel: Channel, design: DesignSpectrum, scale: float | None, warnings: list[str]
) -> dict[float, float]:
    """By the middle of its stretch of the record, in seconds from the start."""
    require(
        scale is not None,
        f"{name!r} has no known unit. Give --scale, the MPa at the hotspot for one unit: 1 for MPa, or "
        f"{_STEEL} for microstrain on steel",
    )
    readings = {}
    for year, spectrum in years_of(channel).items():
        require(
            spectrum.seconds > 0 or channel.stuck.samples > 0,
            "the record has no clock: give its --rate or --days",
        )
        covered = f"{name!r} covers {in_words(spectrum.seconds)}"
        require(
            spectrum.seconds >= 0.99 * _LEAST_DAYS * DAY, f"{covered}, and a reading needs {_LEAST_DAYS} days"
        )
        if spectrum.seconds < _MOST_OF_A_YEAR * YEAR:
            warnings.append(
                f"{covered}, which is taken for a year. If the seasons differ, give the method a larger cov"
            )
        readings[year * YEAR + spectrum.seconds / 2] = design.reading(spectrum, scale or 1)
    return readings


def _rows(
    case: Case, clock: Clock, year: int | None, component: str, readings: dict[float, float]
) -> list[Any]:
    """`year` is that of the first reading, where the clock does not tell."""
    method = next(name for name, one in case.system.methods.items() if isinstance(one, StrainGauge))
    rows = []
    for middle, value in readings.items():
        when: Any = None if year is None else year + int(middle // YEAR)
        if when is None:
            require(clock.is_dated and case.commissioned is not None, "say with --year when it was measured")
            when = date_at((clock.first or 0) + middle)
        in_life = (
            when
            if isinstance(when, int) and when < FIRST_CALENDAR_YEAR
            else year_of_life(when, case.commissioned)
        )
        require(in_life <= case.system.years, f"{when} is after the case's {case.system.years} years")
        rows.append((str(when), component, method, "measured", float(f"{value:.3g}")))
    return rows


def _left_out(counter: CycleCounter) -> Iterator[str]:
    """A sentence for each kind of sample that was not counted."""
    if counter.broken.samples:
        yield (
            f"{counter.broken.first}: its number of cells is not the header's. "
            f"{counted(counter.broken.samples, 'such line')} left out"
        )
    kinds = {
        "stuck": "is stuck at one value. {} left out, with their time",
        "missing": "has no number. {} left out, with their time",
        "spikes": f"has a spike of over {SPIKE} times the span of the rest. {{}} left out; see --keep-spikes",
    }
    for kind, sentence in kinds.items():
        found = {
            name: getattr(one, kind) for name, one in counter.channels.items() if getattr(one, kind).samples
        }
        for name, incidents in list(found.items())[:5]:
            yield f"{incidents.first}: {name!r} {sentence.format(counted(incidents.samples, 'sample'))}"
        if others := list(found)[5:]:
            yield f"likewise {first_few(others)}"


def _account(counter: CycleCounter, unit: str) -> Iterator[str]:
    channels, clock = counter.channels, counter.clock
    seconds = max(one.whole.seconds for one in channels.values())
    span = f", over {in_words(seconds)}" if seconds else ""
    if clock.is_dated:
        span += f" from {date_at(clock.first or 0)} to {date_at(clock.last or 0)}"
    samples = f" of {counter.samples:,} samples" if counter.samples else ""
    yield f"Counted {counted(len(channels), 'channel')}{samples} in {counted(counter.files, 'file')}{span}."
    if counter.left_out:
        yield f"No channels: {first_few(list(map(repr, counter.left_out)))}."
    if unit and any(is_microstrain(one.unit) for one in channels.values()):
        yield f"Without --scale, a microstrain is {_STEEL} MPa, as in steel with no concentration of stress."
    series = {name: one for name, one in channels.items() if one.levels is not None}
    if not series:
        return
    gaps = "none" if seconds else "not known, for want of a clock"
    if clock.gaps:
        gaps = (
            f"{clock.gaps:,}, of {in_words(clock.gap_seconds)} in all, the first before {clock.first_gap}. "
            "The series is joined across them, and their time is not counted"
        )
    yield f"Gaps: {gaps}."
    spikes = sum(one.spikes.samples for one in series.values())
    yield f"Spikes: {'kept' if counter.keeps_spikes else f'{spikes:,} left out' if spikes else 'none'}."

    def moved(name: str) -> float:
        first, last = series[name].levels or (0, 0)
        return last - first

    most = max(series, key=lambda name: abs(moved(name)))
    slow = sum(one.slow_damage for one in series.values()) / (
        sum(one.whole.moment() for one in series.values()) or 1
    )
    done = (
        "It is counted, as a real stress would be" if counter.keeps_drift else "Each file's trend was removed"
    )
    drift = f"{moved(most):+.3g} {series[most].unit}".strip()
    yield (
        f"Drift: from the first file to the last, the level moves by up to {drift}, in {most!r}. "
        f"{done}. The files' residues are joined, and do {slow:.0%} of the damage."
    )


def _equivalent(spectrum: Spectrum, scale: float) -> float:
    """The range that does the damage of a year, or else of the whole record, in `_EQUIVALENT_CYCLES`."""
    damage = spectrum.moment() * (YEAR / spectrum.seconds if spectrum.seconds else 1)
    return scale * (damage / _EQUIVALENT_CYCLES) ** (1 / 3)


def _table(spectra: dict[str, tuple[Spectrum, float]], unit: str) -> Iterator[str]:
    width = max(map(len, ["channel", *spectra]))
    yield f"{'channel':<{width}}  {'cycles':>15}  {'largest range':>13}  {'equivalent':>10}"
    for name, (spectrum, scale) in spectra.items():
        largest = scale * spectrum.filled[0].max(initial=0)
        equivalent = _equivalent(spectrum, scale)
        yield f"{name:<{width}}  {spectrum.counts.sum():>15,.1f}  {largest:>13.4g}  {equivalent:>10.4g}"
    whose = "a year's" if any(spectrum.seconds for spectrum, _ in spectra.values()) else "the record's"
    yield (
        f"Ranges are in {unit or 'the unit of the files'}. The equivalent range does {whose} damage in two "
        "million cycles, at a slope of 3."
    )


def _as_json(
    counter: CycleCounter, spectra: dict[str, tuple[Spectrum, float]], unit: str, record: list[Any]
) -> dict[str, Any]:
    channels = {
        name: {
            "ranges": (scale * spectrum.filled[0]).tolist(),
            "counts": spectrum.filled[1].tolist(),
            "days": spectrum.seconds / DAY or None,
            "equivalent_range": _equivalent(spectrum, scale),
            **{
                kind: getattr(counter.channels[name], kind).samples for kind in ("missing", "spikes", "stuck")
            },
        }
        for name, (spectrum, scale) in spectra.items()
    }
    rows = [dict(zip(_ROW, row, strict=True)) for row in record]
    return {
        "kind": "rainflow",
        "unit": unit or None,
        "gaps": counter.clock.gaps,
        "channels": channels,
        "rows": rows,
    }


def _histogram(spectra: dict[str, tuple[Spectrum, float]], unit: str) -> bytes:
    """In the form that the command reads, so that the files need be counted only once."""
    bins = (
        (name, f"{scale * size:.5e}", count, f"{spectrum.seconds / DAY:.5e}")
        for name, (spectrum, scale) in spectra.items()
        for size, count in zip(*(part.tolist() for part in spectrum.filled), strict=True)
    )
    return as_csv(("channel", f"range [{unit}]" if unit else "range", "cycles", "days"), bins)
