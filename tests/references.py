"""Reference values for the shipped fatigue cases, for tests and benchmarks.

They were computed from the continuous models by quadrature or plain Monte Carlo in NumPy, apart from this
library, and are good to about 2 %.
"""

from typing import NamedTuple

ERROR = 0.02


def clear(year, components, method="mpi"):
    return [(year, component, method, "none") for component in components]


RECORDS = {
    "none": [],
    "minor": clear(10, [5, 6, 13, 14, 21, 22]),
    "major": clear(10, range(15, 21)),
    "found": [*clear(10, range(15, 19)), (10, 19, "mpi", "found"), (10, 20, "mpi", "found")],
    "campaign": [
        *clear(10, [15, 16, 7, 8, 5, 6]),
        *clear(20, [17, 18, 9, 10, 13, 14]),
        *clear(30, [19, 20, 11, 12, 21, 22]),
        *clear(40, [1, 2, 3, 4]),
    ],
    "ten bars": clear(10, range(1, 11)),
    "bar 1 clear": [(step, 1, "visual", "none") for step in range(10, 101, 10)],
    "3 mm": [(10, 1, "sizing", "measured", 3.0)],
    "no alarm": [(10, None, "monitoring", "none")],
    "alarm": [(10, None, "monitoring", "found")],
    "never an alarm": [(year, None, "monitoring", "none") for year in range(1, 51)],
}


class Reference(NamedTuple):
    """`values` maps a curve or a component's name to its values by year; `evidence` has the year None."""

    case: str
    record: str
    values: dict
    smooth: bool = True

    def compare(self, result):
        """Each quantity's name, its band in `result` and its reference value."""
        for name, by_year in self.values.items():
            band = result.components[name] if name.isdigit() else getattr(result, name)
            for year, value in by_year.items():
                yield f"{name} {year or ''}".strip(), band if year is None else band[year - 1], value


def _zayas(dependence, record, evidence, *values):
    annual, cumulative = (dict(zip((10, 30, 50), part, strict=True)) for part in (values[:3], values[3:]))
    hotspot = {"1": {10: 1.34e-3, 20: 9.26e-3, 30: 2.38e-2, 50: 6.46e-2}} if record == "none" else {}
    return Reference(
        f"zayas-{dependence}",
        record,
        {"evidence": {None: evidence}, "annual": annual, "cumulative": cumulative} | hotspot,
    )


def _daniels(dependence, *values):
    prior, inspected = dict(zip((10, 30, 50), values[:3], strict=True)), {30: values[4], 50: values[5]}
    return [
        Reference(f"daniels-{dependence}", "none", {"annual": prior}),
        Reference(f"daniels-{dependence}", "ten bars", {"evidence": {None: values[3]}, "annual": inspected}),
    ]


REFERENCES = [
    _zayas("low", "none", 1, 1.20e-4, 1.13e-2, 5.24e-2, 1.63e-4, 1.43e-2, 6.84e-2),
    _zayas("low", "minor", 0.6714, 7.09e-5, 8.23e-3, 4.16e-2, 1.06e-4, 1.06e-2, 5.51e-2),
    _zayas("low", "major", 0.6714, 2.42e-6, 4.33e-3, 3.14e-2, 1.53e-5, 6.09e-3, 4.41e-2),
    _zayas("low", "found", 0.003683, 1.71e-3, 5.99e-2, 1.67e-1, 1.89e-3, 6.75e-2, 1.94e-1),
    _zayas("low", "campaign", 0.1689, 1.30e-6, 1.77e-4, 5.18e-3, 1.30e-5, 3.94e-4, 7.78e-3),
    _zayas("medium", "none", 1, 5.61e-4, 2.12e-2, 7.10e-2, 6.08e-4, 2.40e-2, 8.32e-2),
    _zayas("medium", "minor", 0.6883, 9.20e-5, 9.90e-3, 4.35e-2, 1.14e-4, 1.15e-2, 5.25e-2),
    _zayas("medium", "major", 0.6883, 2.96e-6, 6.46e-3, 3.72e-2, 1.64e-5, 7.97e-3, 4.64e-2),
    _zayas("medium", "found", 0.003879, 3.61e-3, 1.04e-1, 2.37e-1, 3.80e-3, 1.12e-1, 2.59e-1),
    _zayas("medium", "campaign", 0.2604, 1.30e-6, 7.07e-5, 2.64e-3, 1.30e-5, 1.61e-4, 3.74e-3),
    _zayas("high", "none", 1, 1.32e-3, 2.78e-2, 7.82e-2, 1.36e-3, 2.92e-2, 8.37e-2),
    _zayas("high", "minor", 0.7046, 3.26e-5, 9.34e-3, 4.13e-2, 4.58e-5, 1.01e-2, 4.52e-2),
    _zayas("high", "major", 0.7046, 1.91e-6, 7.93e-3, 3.93e-2, 1.40e-5, 8.71e-3, 4.34e-2),
    _zayas("high", "found", 0.003855, 2.06e-3, 1.16e-1, 2.50e-1, 2.15e-3, 1.20e-1, 2.61e-1),
    _zayas("high", "campaign", 0.3378, 1.30e-6, 1.72e-5, 1.44e-3, 1.30e-5, 6.19e-5, 1.82e-3),
    *_daniels("low", 1.37e-6, 6.06e-6, 1.21e-4, 0.5254, 2.61e-6, 2.56e-5),
    *_daniels("medium", 4.76e-6, 8.92e-4, 6.28e-3, 0.5590, 1.60e-5, 5.38e-4),
    *_daniels("high", 1.97e-4, 7.83e-3, 2.85e-2, 0.5886, 2.23e-4, 4.69e-3),
    Reference(
        "daniels-ten",
        "none",
        {
            "1": {10: 4.08e-4, 20: 5.19e-3, 50: 6.62e-2, 100: 0.2366},
            "annual": {10: 1.93e-5, 20: 4.88e-4, 50: 1.93e-2, 100: 0.1257},
        },
    ),
    Reference(
        "daniels-ten",
        "bar 1 clear",
        {
            "annual": {10: 8.55e-6, 20: 6.81e-5, 50: 2.18e-3, 100: 1.60e-2},
            "2": {10: 2.58e-4, 20: 2.74e-3, 50: 2.85e-2, 100: 9.83e-2},
        },
        smooth=False,
    ),
    Reference("daniels-ten", "3 mm", {"annual": {50: 5.16e-2, 100: 0.348}}),
    Reference("zayas-dbn", "none", {"annual": {10: 7.62e-4, 50: 7.72e-2, 100: 0.301}}),
    Reference("zayas-dbn", "3 mm", {"annual": {50: 0.189, 100: 0.601}, "1": {50: 0.244, 100: 0.808}}),
    Reference("daniels-monitored", "none", {"cumulative": {50: 0.0284}}),
    Reference("daniels-monitored", "no alarm", {"evidence": {None: 1 - 0.1227}, "cumulative": {50: 0.0213}}),
    Reference("daniels-monitored", "alarm", {"evidence": {None: 0.1227}, "cumulative": {50: 0.0791}}),
    Reference("daniels-monitored", "never an alarm", {"evidence": {None: 1.6e-3}}),
]


def reference(case, record):
    return next(entry for entry in REFERENCES if entry[:2] == (case, record))
