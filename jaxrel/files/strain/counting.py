"""From the files of a record to the cycles of each channel. A fault costs only what it spoils."""

import glob
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from jaxrel.core.errors import InputError, require, unknown
from jaxrel.files.strain.channel import Channel, Incidents, Spectrum
from jaxrel.files.strain.clock import DAY, Clock, clock_titles
from jaxrel.files.strain.series import Block, blocks_of, numbers_in
from jaxrel.files.tables.cells import Names
from jaxrel.files.tables.header import Choices, Kind, title_and_unit
from jaxrel.files.tables.table import Table, within
from jaxrel.files.tables.text import Source

YEAR = 365.25 * DAY
_ENDINGS = ".csv", ".tsv", ".txt", ".dat", ".asc", ".gz", ".parquet", ".pq"  # of the files in a folder
_NO_CHANNEL = re.compile(
    r"(line|row|record|sample|scan|frame)? ?(number|no|nr|index|id|counter)?|seq|n|i|unnamed.*"
    r"|.*\b(status|flags?|quality|errors?|valid)\b.*"
)
_FIRST_ROWS = 200  # of a block, which show whether a column holds numbers
_MOST_FAULTS = 20  # that are kept in words
HISTOGRAM = Kind(
    rows="bins",
    required={
        "range": (
            "range",
            "stress range",
            "strain range",
            "ranges",
            "delta sigma",
            "\u0394\u03c3",
            "bin centre",
        ),
        "cycles": ("cycles", "count", "counts", "number of cycles", "cycle count", "n", "occurrences"),
    },
    optional={"channel": ("channel", "gauge", "sensor"), "days": ("days",)},
    most_rows=1_000_000,
)


def files_of(given: Sequence[str]) -> list[Path]:
    """Those that are named, lie in a folder, or match a pattern. `part-2` comes before `part-10`."""

    def natural(path: object) -> list[object]:
        return [int(part) if part.isdecimal() else part for part in re.split(r"(\d+)", str(path))]

    # A shell has sorted them by their letters. Any other order is the user's own.
    names = sorted(given, key=natural) if list(given) == sorted(given) else given
    files: list[Path] = []
    for name in names:
        if Path(name).is_dir():
            found = [path for path in Path(name).rglob("[!.]*") if path.suffix.lower() in _ENDINGS]
        else:
            found = [Path(name)] if Path(name).exists() else list(map(Path, glob.glob(name, recursive=True)))
        found = [path for path in found if path.is_file()]
        require(
            len(found) > 0,
            f"{name}: " + ("no file of samples is in it" if Path(name).is_dir() else "no such file"),
        )
        files += sorted(found, key=natural)
    return list(dict.fromkeys(files))


@dataclass
class CycleCounter:
    """Counts the files of one record, in their order.

    Attributes:
        wanted: The channels to count; if none, all.
        faults: What could not be counted, each with its file and line.
    """

    wanted: Sequence[str] = ()
    clock: Clock = field(default_factory=Clock)
    keeps_spikes: bool = False
    keeps_drift: bool = True
    channels: dict[str, Channel] = field(default_factory=dict)
    faults: list[str] = field(default_factory=list)
    more_faults: int = 0
    broken: Incidents = field(default_factory=Incidents)  # lines with another number of cells than the header
    left_out: dict[str, None] = field(default_factory=dict)  # the columns that are no channels
    notes: list[str] = field(default_factory=list)  # of histograms
    files: int = 0
    samples: int = 0  # rows

    def count(self, files: Sequence[Path], progress: Callable[[float], None] = lambda share: None) -> None:
        """Ctrl-C ends it with the counts so far."""
        for number, path in enumerate(files):
            try:
                self._count_file(path)
            except InputError as error:
                self._fault(str(error))
            except KeyboardInterrupt:
                self.faults.append(f"{path}: the counting was interrupted here")
                break
            progress((number + 1) / len(files))
        for channel in self.channels.values():
            channel.close()

    def _fault(self, text: str) -> None:
        self.more_faults += len(self.faults) == _MOST_FAULTS
        self.faults = [*self.faults, text][:_MOST_FAULTS]

    def _count_file(self, path: Path) -> None:
        if path.suffix.lower() == ".xlsx":
            return self._add_histogram(path)
        for number, block in enumerate(blocks_of(path)):
            if (
                not number
                and "range" not in HISTOGRAM.missing(list(block.columns))
                and not clock_titles(block)
            ):
                return self._add_histogram(path)
            self._count_block(block, is_first=not number)

    def _count_block(self, block: Block, *, is_first: bool) -> None:
        clock = clock_titles(block)
        titles = self._channels_in(block, clock)
        columns = {title: numbers_in(block.columns[title]) for title in titles}
        has_numbers = any(not np.isnan(samples).all() for samples in columns.values())
        require(has_numbers or not is_first, f"{block.where(0)}: the file has no numbers in any channel")
        for title, name in titles.items():
            unit = title_and_unit(title)[1]
            known = self.channels.get(name, Channel(unit)).unit
            require(
                Names.key(known) == Names.key(unit),
                f"{block.where(0)}: {name!r} is in {unit or 'no unit'}, and was in {known or 'none'} before",
            )
        if block.broken:
            self.broken.samples += len(block.broken)
            self.broken.first = self.broken.first or f"{block.file}, line {block.broken[0]}"

        # Empty lines are no samples.
        filled = np.any(
            [column.is_valid().to_numpy(zero_copy_only=False) for column in block.columns.values()], 0
        )
        rows = len(filled) - int(filled[::-1].argmax()) if filled.any() else 0
        rows, seconds, complaint = self.clock.follow(block, clock, rows)
        year = int(((self.clock.last or 0) - (self.clock.first or 0)) // YEAR)
        options = {"keeps_spikes": self.keeps_spikes, "keeps_drift": self.keeps_drift}
        for title, samples in columns.items() if rows else ():
            channel = self.channels.setdefault(titles[title], Channel(title_and_unit(title)[1]))
            channel.count(samples[:rows], seconds, year, block.where, **options)
        self.files += is_first and rows > 0
        self.samples += rows
        require(complaint is None, f"{complaint}. The file is left out from there on")

    def _channels_in(self, block: Block, clock: list[str]) -> dict[str, str]:
        """By the title of its column, the name of each channel."""
        names = {title: title_and_unit(title)[0] for title in block.columns}
        if len(set(names.values())) < len(names):
            names = {title: title for title in names}
        if self.wanted:
            titles = Names("channel", [*names.values(), *names])
            found = {}
            for name in self.wanted:
                known = titles.find(name)
                require(known is not None, f"{block.where(0)}: {unknown('channel', name, names.values())}")
                found[next(title for title in names if known in (title, names[title]))] = name
            return found
        channels = {}
        for title, name in names.items():
            if title in clock:
                continue
            is_named = name not in self.channels and _NO_CHANNEL.fullmatch(Names.key(name))
            first = block.columns[title].drop_null()[:_FIRST_ROWS]
            if name in self.channels or not (is_named or np.isnan(numbers_in(first)).all()):
                channels[title] = name
                self.left_out.pop(name, None)
            else:
                self.left_out[name] = None
        return channels

    def _add_histogram(self, path: Path) -> None:
        """Cycles that another program has counted. A range with a unit of stress is turned into MPa."""
        table = Table(Source.at(path), HISTOGRAM, Choices(), self.wanted)
        found: dict[str, tuple[Spectrum, str]] = {}
        for row in table.rows:
            name = table.text(row, "channel") if row.header.find("channel") is not None else ""
            name = name or (self.wanted[0] if len(self.wanted) == 1 else "histogram")
            unit = row.header.units[row.header.place("range")]
            size = table.number(row, "range", "stress", {"stress": unit or "MPa"})
            cycles = table.number(row, "cycles", "cycles", {"cycles": "-"})
            days = table.number(row, "days", "days", {"days": "days"}) if table.peek(row, "days") else 0
            with within(row):
                require(min(size, cycles, days) >= 0, "a range, its cycles and their days cannot be negative")
            spectrum = found.setdefault(name, (Spectrum(seconds=days * DAY), unit))[0]
            spectrum.add(np.array([size]), cycles)
        require(len(found) > 0, f"{path}, line 2: the file has no numbers")
        for name in self.wanted:
            require(name in found, f"{path}: {unknown('channel', name, found)}")
        for name, (spectrum, unit) in found.items():
            if name in (self.wanted or found):
                channel = self.channels.setdefault(name, Channel(unit))
                require(channel.unit == unit, f"{path}: {name!r} was in {channel.unit or 'no unit'} before")
                channel.years[0] = channel.years.get(0, Spectrum()) + spectrum
        self.notes += table.reading((), []).doubts
        self.files += 1
