"""An assessment of a fleet, asset by asset."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxrel.core.arrays import share
from jaxrel.core.errors import first_few
from jaxrel.core.figures import BLUE, GREY, LEGEND, RED, calendar_years, new, over_years
from jaxrel.files import Case
from jaxrel.lifetime import Assessment
from jaxrel.lifetime.due import Chances, lost_after_repairs
from jaxrel.lifetime.model.record import last_year
from jaxrel.lifetime.result import index_of, probability_of
from jaxrel.report.wording import Rows, chance_cell, counted, when, year_cell
from jaxrel.structures import Fleet

_NAMED = 3  # assets, in a sentence or a legend
_LOWEST = 1e-4  # of the highest curve, at which a picture is cut off


def is_fleet(case: Case) -> bool:
    return isinstance(case.system.structure, Fleet)


class AssetCurves(NamedTuple):
    """Over assets and the years after the record, for an asset that stands when that ends."""

    fails: Float[np.ndarray, "assets years"]  # the chance that it fails in each
    reach: Float[np.ndarray, "assets years"]  # half of the 95 % interval of that
    error: Float[np.ndarray, "assets years"]  # its standard error

    @property
    def stood(self) -> np.ndarray:
        return 1 - self.fails.cumsum(1) + self.fails

    def measure(self, name: str) -> np.ndarray:
        """An asset that has failed stays so, so its `annual` probability is the `cumulative` one."""
        return share(self.fails, self.stood) if name == "hazard" else self.fails.cumsum(1)


def curves(case: Case, result: Assessment) -> AssetCurves:
    """They are differences of the chances to be lost, whose errors are added as if they were independent."""
    now = last_year(case.observations)
    band = {name: np.array(values) for name, values in result.all_members.to_dict().items()}
    lost = band["probability"]
    chances = Chances(lost[0], lost, np.array(result.all_components.to_dict()["probability"]))
    before = lost_after_repairs(case.system, case.observations, chances)[: len(lost), None]

    def of_difference(error: np.ndarray) -> np.ndarray:
        return share(np.hypot(error, np.pad(error, ((0, 0), (1, 0)))[:, :-1])[:, now:], 1 - before)

    fails = share(np.diff(lost[:, now:], axis=1, prepend=before).clip(0), 1 - before)
    fails[before[:, 0] >= 1, :1] = 1
    return AssetCurves(fails, of_difference(band["upper"] - lost), of_difference(band["cov"] * lost))


def last_years(case: Case, result: Assessment) -> dict[str, int | None]:
    """The last year in which each asset is within the target; None with no target."""
    end = None if case.target_beta is None else case.system.years
    return {name: end if year is None else year for name, year in result.due["members"].items()}


def as_json(case: Case, result: Assessment) -> dict[str, Any]:
    """The hazard runs over all years, and is zero in those of the record, which the asset has stood."""
    found = curves(case, result)
    hazard, reach = found.measure("hazard"), share(found.reach, found.stood)
    band = {
        "probability": hazard,
        "lower": (hazard - reach).clip(0),
        "upper": (hazard + reach).clip(max=1),
        "cov": share(found.error, found.fails),
    }
    past = [0.0] * last_year(case.observations)
    return {
        name: {
            "hazard": {key: past + values[row].tolist() for key, values in band.items()},
            "last_year": year,
        }
        for row, (name, year) in enumerate(last_years(case, result).items())
    }


def _order(case: Case, result: Assessment, measure: np.ndarray) -> list[int]:
    """First those that leave the target first, and among equals those that end highest."""
    years = [year or 0 for year in last_years(case, result).values()]
    highest = [float(f"{value:.2e}") for value in measure.max(1, initial=0)]
    return sorted(range(len(years)), key=lambda row: (years[row], -highest[row]))


def verdict(case: Case, result: Assessment, index: str) -> tuple[str, int | None]:
    """A sentence, and the first year in which an asset is below the target. Some years must remain."""
    measure = curves(case, result).measure(case.target_on)
    names = result.member_names
    if case.target_beta is None:
        row, year = np.unravel_index(measure.argmax(), measure.shape)
        least = (
            f"{when(case, last_year(case.observations) + int(year) + 1)}, at {index_of(measure.max()):.2f}"
        )
        return f"The {index} is least for {names[row]} in {least}. The case sets no target.", None
    due = {name: year for name, year in result.due["members"].items() if year is not None}
    target = f"the target of {case.target_beta:g}"
    if not due:
        return f"For each of the {len(names)} assets, the {index} stays at or above {target}.", None
    first = min(due.values())
    ranked = [names[row] for row in _order(case, result, measure) if due.get(names[row]) == first]
    date = "now" if first == last_year(case.observations) else f"by the end of {when(case, first)}"
    return (
        f"For {len(due)} of {counted(len(names), 'asset')}, the {index} falls below {target} within the "
        f"life. Due {date}: {first_few(ranked, most=_NAMED)}."
    ), first + 1


def table(case: Case, result: Assessment) -> Rows:
    """Every asset, in the order in which they need attention."""
    found = curves(case, result)
    now, end = last_year(case.observations), case.system.years
    if now == end:
        return ("rank", "asset"), list(
            zip(map(str, range(1, len(found.fails) + 1)), result.member_names, strict=True)
        )
    years = list(last_years(case, result).values())
    hazard = found.measure("hazard")
    with_target = case.target_beta is not None

    def within(year: int) -> tuple[str, str]:
        return year_cell(case, year), f"{year - now}{' or more' * (year == end)}"

    header = ("last year within the target", "years left") * with_target
    return ("rank", "asset", *header, "hazard, next year", "hazard, last year", "fails by the end"), [
        (
            str(rank),
            result.member_names[row],
            *(within(years[row] or 0) if with_target else ()),
            *map(chance_cell, (hazard[row, 0], hazard[row, -1], found.fails[row].sum())),
        )
        for rank, row in enumerate(_order(case, result, found.measure(case.target_on)), 1)
    ]


def plot(case: Case, result: Assessment) -> Any:
    """Each asset's curve after the record, by the measure that the target is on."""
    measure = curves(case, result).measure(case.target_on)
    figure, (axes,) = new(size=(8, 3.6))
    if not measure.any():
        return figure
    years = calendar_years(np.arange(last_year(case.observations), case.system.years) + 1, case.commissioned)
    order = _order(case, result, measure)
    shown = np.ma.masked_less(measure, _LOWEST * measure.max())
    for row, style in zip(order[:_NAMED], ("-", "--", "-."), strict=False):
        label = result.member_names[row].replace("$", r"\$").lstrip("_")
        axes.plot(years, shown[row], style, color=BLUE, zorder=3, label=label)
    for line in axes.plot(years, shown[order[_NAMED:]].T, color=GREY, linewidth=0.6)[:1]:
        line.set_label("the others")
    if case.target_beta is not None:
        axes.axhline(probability_of(case.target_beta), color=RED, linestyle=":", label="target")
    axes.set(
        yscale="log",
        ylabel=f"{'hazard' if case.target_on == 'hazard' else 'cumulative probability'} of an asset",
    )
    axes.legend(**LEGEND)
    over_years(axes, years)
    return figure
