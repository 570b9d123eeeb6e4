"""The references of the four examples of an owner's size, from quadrature in NumPy, given the whole record.

The quadrature is good to 1 % above 1e-7. The jackets' curves were sampled too, with the standard errors in
`relative_error`. `members` leaves out the small effect of survival. `filtered` holds one earlier year.
"""

import json
from pathlib import Path

import numpy as np

REFERENCES = json.loads(Path(__file__).with_suffix(".json").read_text("utf-8"))
QUADRATURE_ERROR = 0.005  # as a standard error
SMALLEST = 1e-7


def comparisons(name, result, now):
    """For each reference that `result` should meet: its label, our band, its value and its standard error.

    The record ends in year `now`; a filter meets the smoothed values from then on.
    """
    entry = REFERENCES[name]
    yield "evidence", result.evidence, entry["evidence"], QUADRATURE_ERROR
    curves = {
        key: (getattr(result, key), entry[key], entry["relative_error"])
        for key in ("annual", "cumulative", "hazard")
    }
    members = result.members
    curves |= {key: (members[key], values, np.zeros(len(values))) for key, values in entry["members"].items()}
    for key, (band, values, errors) in curves.items():
        for year in range(1 if result.smoothed else now, len(values) + 1):
            if values[year - 1] > SMALLEST:
                yield (
                    f"{key} {year}",
                    band[year - 1],
                    values[year - 1],
                    np.hypot(errors[year - 1], QUADRATURE_ERROR),
                )
    if "filtered" in entry and not result.smoothed:
        early = entry["filtered"]
        for key in ("annual", "cumulative", "hazard"):
            error = np.hypot(early["relative_error"], QUADRATURE_ERROR)
            yield (
                f"{key} {early['year']}, filtered",
                getattr(result, key)[early["year"] - 1],
                early[key],
                error,
            )
        for key, value in early["members"].items():
            yield f"{key} {early['year']}, filtered", members[key][early["year"] - 1], value, QUADRATURE_ERROR
