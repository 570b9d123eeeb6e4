"""A counted spectrum beside the design's: the reading of a strain gauge, and its picture."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxrel.core import figures
from jaxrel.core.errors import require, unknown
from jaxrel.core.kernel import BriefKernel
from jaxrel.core.special import as_float
from jaxrel.deterioration.paris import material
from jaxrel.deterioration.stress import DESIGN_STRESS, has_design
from jaxrel.files.strain.channel import Channel, Spectrum
from jaxrel.files.strain.counting import YEAR
from jaxrel.lifetime.model.components import Components, declared
from jaxrel.lifetime.model.unrolled import Unrolled
from jaxrel.variables.vector import Values

_LEAST_LAST_YEAR = 0.5  # a shorter end of a record is joined to the year before it
_MOST_DRAWN = 8  # channels


class DesignSpectrum(NamedTuple):
    """The stress ranges of a year for which a component was designed."""

    stress: float  # the Weibull scale, or the one range
    shape: float  # infinite for one range
    cycles: float
    exponent: float  # of the damage

    def reading(self, spectrum: Spectrum, scale: float) -> float:
        """The factor on these ranges that does the damage of the `spectrum`, whose unit is `scale` MPa."""
        yearly = spectrum.moment(self.exponent) * YEAR / spectrum.seconds
        of_unit_scale = self.cycles * math.gamma(1 + self.exponent / self.shape)
        return scale * (yearly / of_unit_scale) ** (1 / self.exponent) / self.stress


@BriefKernel
def _medians(components: Components, number: np.ndarray) -> Values:
    values = components.values(jnp.zeros(len(components.random)), number)
    return values if isinstance(components.law, Unrolled) else components.law.visible(values, as_float(0))


def design_of(components: Components, name: str) -> DesignSpectrum:
    """At the medians of its variables."""
    require(name in components.names, unknown("component", name, components.names))
    number = components.names.index(name)
    own = declared(components, number)
    require(
        has_design(own) and "cycles_per_year" in own,
        f"a gauge cannot update {name!r}: its law needs cycles, and a stress_factor or a design_stress",
    )
    v = {key: float(value) for key, value in _medians(components, np.asarray(number)).items() if key in own}
    stress = v.get(DESIGN_STRESS) or v.get("stress_range") or v["stress_scale"]
    exponent = v["exponent"] if "exponent" in v else material(v)[1]
    return DesignSpectrum(stress, v.get("stress_shape", math.inf), v["cycles_per_year"], float(exponent))


def years_of(channel: Channel) -> dict[int, Spectrum]:
    """The years of the record that each give a reading."""
    years: dict[int, Spectrum] = {}
    for year, spectrum in sorted(channel.years.items()):
        if years and min(spectrum.seconds, years[max(years)].seconds) < _LEAST_LAST_YEAR * YEAR:
            years[max(years)] += spectrum
        else:
            years[year] = spectrum
    return years


def draw_spectra(
    spectra: Mapping[str, tuple[Spectrum, float]], designs: Mapping[str, DesignSpectrum], unit: str
) -> Any:
    """The `spectra` with most damage, each with its scale; and dashed, their `designs`."""
    figure, (axes,) = figures.new(size=(7.2, 4.0))
    yearly = all(spectrum.seconds > 0 for spectrum, _ in spectra.values())
    worst = sorted(spectra, key=lambda name: -spectra[name][0].moment() * spectra[name][1] ** 3)
    lines, labels = [], []
    for name in worst[:_MOST_DRAWN]:
        spectrum, scale = spectra[name]
        ranges, counts = (part[::-1] for part in spectrum.filled)
        exceeded = counts.cumsum() * (YEAR / spectrum.seconds if yearly else 1)
        lines += axes.plot(exceeded, scale * ranges, drawstyle="steps-pre", linewidth=1.5)
        labels.append(name)
        if yearly and (design := designs.get(name)):
            cycles = np.geomspace(min(exceeded.min(initial=design.cycles) / 10, 100), design.cycles, 200)
            ranges = design.stress * np.log(design.cycles / cycles).clip(0) ** (1 / design.shape)
            lines += axes.plot(cycles, ranges, "--", color=lines[-1].get_color(), linewidth=1.1)
            labels.append(f"{name}, design")
    for text in axes.legend(lines, labels, **figures.LEGEND).get_texts():
        text.set_parse_math(False)
    axes.set(xscale="log", xlabel=f"cycles {'a year ' * yearly}with at least that range")
    axes.set_ylabel(f"range, {unit}" if unit else "range", parse_math=False)
    axes.set_ylim(0)
    return figure
