"""An assessment as a short table for the terminal."""

import numpy as np
from rich import box
from rich.console import Console
from rich.table import Table
from scipy.special import ndtri

from jaxrel.files import Case
from jaxrel.lifetime import Assessment
from jaxrel.lifetime.importance import criticality


def print_summary(case: Case, result: Assessment) -> None:
    # Names come from the user's files, so nothing is read as markup.
    console, data = Console(markup=False, highlight=False, emoji=False), result.to_dict()
    say = lambda text="": console.print(text, soft_wrap=True)
    say(case.name)
    say(
        f"{len(case.observations)} observations, {'smoothed' if result.smoothed else 'filtered'}. "
        f"Engine {result.engine}: {result.reason}."
    )
    annual, years = data["annual"], case.system.years
    beta = {name: -ndtri(values) for name, values in annual.items()}
    below = {name: _first_year(values < (case.target_beta or -np.inf)) for name, values in beta.items()}
    shown = {1, years, *range(0, years, max(1, round(years / 10))), below["probability"] or 1} - {0}
    table = _table("year", "annual", "95 % interval", "beta", "cumulative", "beta", "hazard")
    for i in (year - 1 for year in sorted(shown)):
        cumulative = data["cumulative"]["probability"][i]
        table.add_row(
            str(i + 1),
            f"{annual['probability'][i]:.2e}",
            f"{annual['lower'][i]:.2e} to {annual['upper'][i]:.2e}",
            f"{beta['probability'][i]:.2f}",
            f"{cumulative:.2e}",
            f"{-ndtri(cumulative):.2f}",
            f"{data['hazard']['probability'][i]:.2e}",
        )
    console.print(table)
    if case.target_beta is not None:
        say(_verdict(case.target_beta, below))
    if case.observations:
        tiny = result.evidence.log_probability < -700
        say(
            f"Evidence: exp({result.evidence.log_probability:.1f})"
            if tiny
            else f"Evidence: {result.evidence}"
        )
    met = "met" if result.target_met else "NOT MET"
    say(f"Largest coefficient of variation: {result.worst_cov:.2%} (target {result.target_cov:.2%}, {met}).")

    say(f"\nComponents that matter most in year {years}:")
    failed = np.asarray(result.all_components.probability)[:, -1]
    alone, rank = criticality(case.system, failed)
    table = _table("component", "has failed", "annual, if it alone is lost")
    for i in rank[:5]:
        table.add_row(result.names[i], f"{failed[i]:.2e}", f"{alone[i]:.2e}")
    console.print(table)


def _table(*columns: str) -> Table:
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False)
    for column in columns:
        table.add_column(column, justify="right")
    return table


def _first_year(condition: np.ndarray) -> int | None:
    return int(np.argmax(condition)) + 1 if condition.any() else None


def _verdict(target: float, below: dict[str, int | None]) -> str:
    first, earliest, latest = below["probability"], below["upper"], below["lower"]
    if first is None:
        doubt = "" if earliest is None else f", though its interval reaches below it in year {earliest}"
        return f"The annual reliability index stays at or above the target of {target:g}{doubt}."
    doubt = "" if earliest == latest else f" (by its interval, year {earliest} to {latest or 'never'})"
    return f"The annual reliability index first falls below the target of {target:g} in year {first}{doubt}."
