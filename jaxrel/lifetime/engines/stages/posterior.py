"""Bayes's rule on the cells, and the exact sums that follow: the chances of components and members.

evidence = sum over nodes of w_n * product over groups of (sum over points of w_g * likelihood)
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxrel.core.arrays import constant, library, log, normalised, share
from jaxrel.lifetime.engines.stages.cells import Cells
from jaxrel.lifetime.engines.stages.source import ChainTable, Tables
from jaxrel.lifetime.engines.stages.units import Calendar, Pieces, Units
from jaxrel.lifetime.engines.stages.witness import Guess, with_alarms
from jaxrel.lifetime.model.history import IMPOSSIBLE


class CellPosterior(NamedTuple):
    """Given each window's record of the components, and the guess at that of the whole structure."""

    log_evidence: Float[Any, " windows"]
    node: Float[Any, "windows nodes"]
    inner: Float[Any, "windows groups nodes points"]  # given the node
    log_inner: Float[Any, "windows groups nodes points"]  # the same, but for a constant
    lost: Float[Any, "tables nodes points years"]  # the chance that a unit is lost in that year
    chains: list[ChainTable]  # one for each table of the last lot
    guess: Guess | None


def infer(
    units: Units, tables: Tables, cells: Cells, calendar: Calendar, guess: Guess | None, alarms: Any
) -> CellPosterior:
    """The posterior of all windows."""
    xp = library()
    years = tables.failed.shape[-1]
    plain = units.rows.count
    chains = [tables.chains[number] for _, number in units.chains]
    lost = units.rows.unite(tables.failed)
    if units.any_repaired or chains:
        lost = lost * (np.arange(1, years + 1) <= units.table_end[:plain, None, None, None])
    log_likelihood = units.rows.add(tables.log_likelihood.clip(IMPOSSIBLE))

    def log_inner_of(log_likelihood: Any, chains: list[ChainTable]) -> Any:
        of_chains = [chain.log_likelihood.clip(IMPOSSIBLE)[None] for chain in chains]
        by_group = units.by_group.add(xp.concatenate([log_likelihood, *of_chains]))
        return by_group.reshape(len(units.table), -1, *cells.log_point.shape) + cells.log_point

    def with_chains(lots: list[Any], chains: list[ChainTable]) -> Any:
        lots = lots + [(chain.chance @ lost_in_years(chain, years))[None] for chain in chains]
        return xp.concatenate(lots) if len(lots) > 1 else lots[0]

    lots = [lost]
    if guess is not None:
        if alarms is not None:
            log_inner = log_inner_of(log_likelihood, chains)
            expected = units.by_group.add(with_chains(lots, chains)).reshape(*log_inner.shape, years)
            guess = with_alarms(guess, alarms, calendar, expected, log_inner)
        changed = slice(units.unwitnessed, plain)
        tilted, log_mean = _tilted(lost[changed], _onward(units, guess, changed), units.table_end[changed])
        lots = [lost[: units.unwitnessed], tilted]
        log_likelihood = xp.concatenate(
            [log_likelihood[: units.unwitnessed], log_likelihood[changed] + log_mean]
        )
        chains = [
            _tilted_chain(chain, _onward(units, guess, slice(table, table + 1))[0])
            for table, chain in enumerate(chains, plain)
        ]

    log_inner = log_inner_of(log_likelihood, chains)
    if guess is not None and guess.log_cell is not None:
        log_inner = log_inner + guess.log_cell
    inner, log_of_group = normalised(log_inner)
    node, log_evidence = normalised(cells.log_node + log_of_group.sum(1))
    log_evidence = log_evidence + (0 if guess is None else guess.log_intact)
    return CellPosterior(log_evidence, node, inner, log_inner, with_chains(lots, chains), chains, guess)


def lost_in_years(chain: ChainTable, years: int) -> Float[Any, "outcomes years"]:
    """1 where the life in place is lost."""
    year = np.arange(1, years + 1)
    return ((chain.loss[..., None] <= year) & (year <= chain.end[:, None])).any(1).astype("float32")


def _onward(units: Units, guess: Guess, tables: slice) -> Float[Any, "tables #nodes #points years+1"]:
    """The guess's factors for these tables. They are 1 for one that it does not change."""
    window = units.table_window[tables]
    onward = guess.onward_of_member[window, units.table_member[tables]][:, None, None]
    if guess.onward_in_cell is not None:
        onward = onward + guess.onward_in_cell[window, units.table_group[tables]]
    return onward * (window >= 0)[:, None, None, None]


def _tilted(lost: Any, onward: Any, end: Any) -> tuple[Any, Any]:
    """The chances once each year of loss is weighted by the guess, and ln of the mean of that weight."""
    xp = library()
    end = end[:, None, None, None]
    in_life = np.arange(1, lost.shape[-1] + 1) <= end
    factor = in_life * xp.exp(onward[..., :-1] - xp.take_along_axis(onward, end, -1) * in_life)
    by_year = xp.diff(lost, axis=-1, prepend=xp.zeros_like(lost[..., :1])).clip(0)
    weighted = (by_year * factor.astype("float32")).cumsum(-1)
    never = (1 - xp.take_along_axis(lost, (end - 1).clip(0), -1)).clip(0)
    mean = weighted[..., -1:] + never
    return share(weighted, mean) * in_life, log(mean[..., 0]).clip(IMPOSSIBLE)


def _tilted_chain(chain: ChainTable, onward: Any) -> ChainTable:
    """The same for a chain."""
    xp = library()
    log_factor = (onward[..., :-1] - onward[..., 1:]) @ lost_in_years(chain, onward.shape[-1] - 1).T
    weighted = chain.chance * xp.exp(log_factor).astype("float32")
    mean = weighted.sum(-1, keepdims=True)
    return chain._replace(
        log_likelihood=chain.log_likelihood + log(mean[..., 0]), chance=share(weighted, mean)
    )


def _by_node(
    chances: Any, group: Any, posterior: CellPosterior, calendar: Calendar
) -> Float[Any, "tables nodes years"]:
    """The mean over each table's inner factor, by the window of each year."""
    xp = library()
    by_year = xp.moveaxis(posterior.inner.astype("float32")[calendar.window], 0, -1)
    return xp.einsum("tngy,tngy->tny", chances, by_year[group])


def _over_nodes(
    chances: Float[Any, "parts years nodes"], posterior: CellPosterior, calendar: Calendar
) -> Any:
    return (chances * posterior.node[calendar.window]).sum(-1)


def lost_components(
    units: Units, posterior: CellPosterior, calendar: Calendar
) -> Float[Any, "components years"]:
    """The chance that each has failed."""
    by_node = _by_node(posterior.lost, units.table_group, posterior, calendar)
    return _over_nodes(by_node[units.in_place, :, np.arange(len(calendar.window))], posterior, calendar)


def lost_members(pieces: Pieces, posterior: CellPosterior, calendar: Calendar) -> Float[Any, "members years"]:
    """The chance that each is lost. Given the node, its pieces are independent."""
    by_node = _by_node(pieces.sums.unite(posterior.lost), pieces.group, posterior, calendar)
    of_pieces = by_node[pieces.in_year, :, np.arange(len(calendar.window))]
    return _over_nodes(pieces.of_parts.unite(of_pieces), posterior, calendar)


def best_fits(tables: Tables) -> Float[Any, " rows+chains"]:
    """The largest log-likelihood of each row, and then of each chain, in any cell."""
    xp = library()
    of_chains = [chain.log_likelihood[None] for chain in tables.chains]
    return constant(xp.concatenate([tables.log_likelihood, *of_chains]).max((1, 2)))
