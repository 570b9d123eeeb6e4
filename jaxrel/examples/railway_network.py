"""The railway network of Straub and Der Kiureghian (2010), in kN and kNm.

Its layout is a stand-in: three parallel lines between two cities, each with a bridge and a control system.
"""

import operator
from typing import Any

from jaxrel.examples.frame_networks import annual_load, frame_capacity
from jaxrel.networks import Interval, Model, Network, connectivity, deterioration, fragility, site_hazard
from jaxrel.variables import Beta, Lognormal

YEARS = 10
_LINES = (1, 2, 3)
_BINS = 96  # of a capacity: each year's loss is about a bin wide


def _year(*, ageing: bool) -> Model:
    """A year's hazard, elements and network. The inputs are the capacities of the year before."""
    capacities = [f"Q{line}" for line in _LINES]
    year = Model(inputs=["U_H", *(f"old_{name}" for name in capacities)], outputs=capacities * ageing)
    year.continuous("H", annual_load, "U_H", observable=True)
    site_factor = Lognormal(mean=0.8, cov=0.1)
    edges = []
    for line in _LINES:
        capacity = f"old_Q{line}"
        if ageing:
            capacity = deterioration(year, f"Q{line}", capacity, Beta(mean=0.98, std=0.01), bins=_BINS)
        load = site_hazard(year, f"bridge{line}_load", "H", site_factor)
        bridge = year.limit_state(f"bridge{line}", operator.sub, [capacity, load])
        load = site_hazard(year, f"control{line}_load", "H", site_factor)
        control = fragility(year, f"control{line}", load, Lognormal(log_mean=4.76, log_std=0.246))
        edges.append(("A", "B", [bridge, control]))
    connectivity(year, "network", edges, "A", "B")
    return year


def railway_model() -> Model:
    """The declaration of `railway`."""
    model = Model()
    bridge = frame_capacity(bins=_BINS)
    inputs = {"U_H": model.continuous("U_H", Lognormal(mean=35, std=10), observable=True)}
    for line in _LINES:
        inputs[f"old_Q{line}"] = model.include(bridge, f"bridge{line}_{{}}")["Q"]
    model.include(_year(ageing=False), "{}_1", inputs)
    carry = {f"old_Q{line}": f"Q{line}" for line in _LINES}
    model.unroll(_year(ageing=True), range(2, YEARS + 1), inputs, carry)
    return model


def railway() -> Network:
    """Ten years of the railway. In year t: the hazard H_t, and bridge1_t, control1_t, ... and network_t.

    Each is the state in that year, whatever happened before. bridge1_M4 and the like are measurements.
    """
    return railway_model().compile(samples=2**20)


def railway_observations() -> dict[str, dict[str, Any]]:
    """The evidence of the paper's example.

    Returns:
        For each of its steps, "a" to "g", all the evidence until then.
    """

    def survived(year: int) -> dict[str, str]:
        return {f"{kind}{line}_{year}": "safe" for kind in ("bridge", "control") for line in _LINES}

    news: dict[str, dict[str, Any]] = {
        "a": {},
        "b": {f"bridge{line}_M4": 180.0 for line in _LINES},
        "c": {"H_1": 40.0, **survived(1)},
        "d": {"H_2": 35.0, **survived(2)},
        "e": {"H_3": Interval(low=70.0)},
        "f": {"bridge3_3": "safe", "control3_3": "safe"},
        "g": {"H_3": 85.0, **survived(3)},
    }
    known: dict[str, Any] = {}
    return {step: (known := known | new) for step, new in news.items()}
