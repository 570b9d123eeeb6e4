"""The portal frame of Straub and Der Kiureghian (2010), in kN and kNm."""

import math

import jax.numpy as jnp
from jax import Array

from jaxrel.core.errors import require_count
from jaxrel.networks import Model, Network
from jaxrel.variables import Gamma, Gumbel, Lognormal, Normal

LIFE = 20  # years
_MEMBERS = ["R1", "R2", "R3", "R4", "R5", "V"]


def _plastic_moment(shared: Array) -> Lognormal:
    """Of mean 150 and cov 0.2, with logarithms correlated at 0.3 through the normal `shared`."""
    variance = math.log(1 + 0.2**2)
    log_mean = math.log(150) - variance / 2 + math.sqrt(0.3 * variance) * shared
    return Lognormal(log_mean=log_mean, log_std=math.sqrt(0.7 * variance))


def _measurement(moment: Array) -> Normal:
    return Normal(mean=moment, std=15)


def _capacity(r1: Array, r2: Array, r3: Array, r4: Array, r5: Array, v: Array) -> Array:
    """The horizontal load at collapse; zero if the beam fails under its vertical load alone."""
    sway = (r1 + r2 + r4 + r5) / 5
    combined = (r1 + 2 * r3 + 2 * r4 + r5) / 5 - v
    return jnp.where(r2 + 2 * r3 + r4 <= 5 * v, 0, jnp.minimum(sway, combined).clip(0))


def _mechanisms(r1: Array, r2: Array, r3: Array, r4: Array, r5: Array, v: Array, h: Array) -> Array:
    sway = r1 + r2 + r4 + r5 - 5 * h
    beam = r2 + 2 * r3 + r4 - 5 * v
    return jnp.minimum(jnp.minimum(sway, beam), r1 + 2 * r3 + 2 * r4 + r5 - 5 * h - 5 * v)


def annual_load(mode: Array) -> Gumbel:
    return Gumbel(mode=mode, scale=20 * math.sqrt(6) / math.pi)


def _failed_by_now(capacity: Array, load: Array, failed_before: Array) -> Array:
    return jnp.where(failed_before, -1, capacity - load)


def _members(*, measured: bool, outputs: tuple[str, ...] = ()) -> Model:
    model = Model(outputs=outputs)
    model.continuous("U_R", Normal(mean=0, std=1))
    for n in range(1, 6):
        model.continuous(f"R{n}", _plastic_moment, "U_R", observable=measured and n >= 4)
    model.continuous("V", Gamma(mean=60, cov=0.2))
    for n in (4, 5) if measured else ():
        model.continuous(f"M{n}", _measurement, f"R{n}", observable=True)
    return model


def frame_capacity(*, measured: bool = True, bins: int | None = None) -> Model:
    """A part whose output Q is the frame's capacity. Without `bins` it is integrated out."""
    model = _members(measured=measured, outputs=("Q",))
    model.continuous("Q", _capacity, _MEMBERS, bins=bins)
    return model


def portal_frame_model() -> Model:
    """The declaration of `portal_frame`."""
    model = _members(measured=True)
    model.continuous("H", Gumbel(mean=50, cov=0.4))
    model.limit_state("E", _mechanisms, [*_MEMBERS, "H"])
    return model


def portal_frame() -> Network:
    """The frame under one load. E is its state; M4 and M5 measure the plastic moments R4 and R5."""
    return portal_frame_model().compile()


def portal_frame_life_model(replace_after: int | None = None) -> Model:
    """The declaration of `portal_frame_life`.

    Args:
        replace_after: As there.
    """
    model = Model()
    model.include(frame_capacity(bins=64), "{}")
    model.continuous("U_H", Lognormal(mean=35, std=10), observable=True)
    model.discrete("E_0", ["safe", "failed"], [1, 0])
    year = Model(inputs=["Q", "U_H", "before"], outputs=["E"])
    year.continuous("H", annual_load, "U_H", observable=True)
    year.limit_state("E", _failed_by_now, ["Q", "H", "before"])

    def live(years: range, capacity: str) -> None:
        inputs = {"Q": capacity, "U_H": "U_H", "before": f"E_{years.start - 1}"}
        model.unroll(year, years, inputs, carry={"before": "E"})

    if replace_after is None:
        live(range(1, LIFE + 1), "Q")
        return model
    replace_after = require_count("replace_after", replace_after, 0, LIFE - 1)
    if replace_after > 0:
        live(range(1, replace_after + 1), "Q")
    model.decision("action", ["keep", "replace"])
    new = model.include(frame_capacity(measured=False), "new_{}")
    model.continuous("Q_after", _chosen, ["action", "Q", new["Q"]], observable=True)
    live(range(replace_after + 1, LIFE + 1), "Q_after")
    model.utility("replacement_cost", [0, -1e4], "action")
    model.utility("failure_cost", [0, -1e5], f"E_{LIFE}")
    return model


def _chosen(replace: Array, old: Array, new: Array) -> Array:
    return jnp.where(replace, new, old)


def portal_frame_life(replace_after: int | None = None) -> Network:
    """The frame over 20 years. H_t is year t's largest load, of mode U_H; E_t is its state up to year t.

    With `replace_after`, the decision "action" may replace the frame at the end of that year (0 is at once),
    for 1e4; a failure costs 1e5.

    Args:
        replace_after: The year after which the frame may be replaced; by default there is no such decision.
    """
    return portal_frame_life_model(replace_after).compile()
