"""Rainflow counting beside pylife's, and the command's rate with the reading of its files."""

import gzip
import tempfile
import time
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet
from pylife.stress import rainflow as peer
from scipy import signal

import jaxrel as rel
from benchmarks.common import print_table
from jaxrel.files.strain.counting import CycleCounter

SAMPLES, RATE, IN_A_FILE, FILES, CHANNELS = 10**7, 20, 12_000, 30, 8


def rate(call, samples):
    """Million samples a CPU second: the best of three."""
    times = []
    for _ in range(3):
        start = time.process_time()
        call()
        times.append(time.process_time() - start)
    return f"{samples / min(times) / 1e6:.1f}"


def signals():
    noise = np.random.default_rng(0).standard_normal(SAMPLES)
    response = signal.lfilter(*signal.butter(2, 1, fs=RATE), noise)
    yield "a response up to 1 Hz, sampled at 20 Hz", response
    yield "the same, rounded to 1 % of its deviation", (100 * response / response.std()).round()
    yield "white noise", noise


def written(folder, ending):
    series = next(signals())[1][: FILES * IN_A_FILE * CHANNELS].reshape(CHANNELS, FILES, IN_A_FILE)
    for number in range(FILES):
        times = np.datetime64("2024-01-01") + (number * IN_A_FILE + np.arange(IN_A_FILE)) * np.timedelta64(
            50, "ms"
        )
        table = pa.table(
            {"time": times} | {f"gauge {k}": (100 * one[number]).round(2) for k, one in enumerate(series)}
        )
        path = folder / f"{number}{ending}"
        if ending == ".parquet":
            pyarrow.parquet.write_table(table, path)
        else:
            with (gzip.open if ending.endswith("gz") else open)(path, "wb") as file:
                pyarrow.csv.write_csv(table, file)
        yield path


def by_pylife(series):
    return peer.FourPointDetector(recorder=peer.LoopValueRecorder()).process(series)


if __name__ == "__main__":
    print_table(
        ["series", "jaxrel", "pylife"],
        (
            [
                name,
                rate(lambda s=series: rel.rainflow(s), SAMPLES),
                rate(lambda s=series: by_pylife(s), SAMPLES),
            ]
            for name, series in signals()
        ),
    )
    with tempfile.TemporaryDirectory() as folder:
        files = {ending: list(written(Path(folder), ending)) for ending in (".csv", ".csv.gz", ".parquet")}
        samples = FILES * IN_A_FILE * CHANNELS
        rows = (
            [name, rate(lambda p=paths: CycleCounter().count(p), samples)] for name, paths in files.items()
        )
        print_table([f"ten-minute files of {CHANNELS} channels", "with reading"], rows)
