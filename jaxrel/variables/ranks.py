"""Spearman's rank correlation, as the correlation of a normal copula (Pearson 1907)."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxrel.core.errors import InputError, is_traced, require
from jaxrel.core.special import as_float, numpy_unless_traced
from jaxrel.variables.conditional import Conditional
from jaxrel.variables.factors import Groups
from jaxrel.variables.field import has_field
from jaxrel.variables.marginal import Marginal, has_atoms

_ROUNDING = 1e-6


def normal_of_ranks(given: Any, marginals: Mapping[str, Marginal]) -> Any:
    """`rank_correlation` as the `normal_correlation` that means the same."""
    if not isinstance(given, Mapping):
        for name in marginals:
            _require_ranks(name, marginals)
        return _converted(given)
    converted = {}
    for key, value in given.items():
        for name in key if isinstance(key, tuple) else (key,):
            _require_ranks(name, marginals)
        require(not has_field(value), f"rank_correlation of {key!r}: give a Field as normal_correlation")
        layers = value if isinstance(value, list | tuple) else [value]
        grouped = any(isinstance(layer, Groups) for layer in layers)
        converted[key] = _converted_layers(key, layers) if grouped else _converted(value)
    return converted


def _require_ranks(name: str, marginals: Mapping[str, Marginal]) -> None:
    marginal = marginals.get(name)
    require(
        marginal is None or not (isinstance(marginal, Conditional) or has_atoms(marginal)),
        f"rank_correlation: the ranks of {name!r} are tied, or follow other variables: use "
        "normal_correlation",
    )


def _converted(ranks: Any) -> Any:
    """2 sin(pi r / 6), and exactly 1 at 1. A pandas table keeps its labels."""
    xp = numpy_unless_traced(ranks)
    try:
        ranks = (
            as_float(ranks)
            if is_traced(ranks)
            else ranks
            if hasattr(ranks, "loc")
            else np.asarray(ranks, float)
        )
        valid = abs(ranks) <= 1 + _ROUNDING
    except (TypeError, ValueError) as error:
        raise InputError(f"rank_correlation must hold numbers, not {ranks!r:.60}") from error
    require(valid, "rank_correlation must be from -1 to 1")
    return xp.sin(math.pi / 6 * ranks) / math.sin(math.pi / 6) * xp.where(valid, 1, np.nan)


def _converted_layers(key: Any, layers: Any) -> list[Groups]:
    """The ranks' correlations add up from layer to layer, so it is their totals that are converted."""
    converted = []
    total: Any = 0.0
    explained = 0.0
    for layer in layers:
        groups = layer if isinstance(layer, Groups) else Groups(None, layer)
        belongs = 1 if groups.labels is None else np.array([label is not None for label in groups.labels])
        try:
            total = total + groups.correlation * belongs
        except (TypeError, ValueError) as error:
            raise InputError(f"rank_correlation of {key!r}: its layers differ in length") from error
        share = _converted(total)
        converted.append(Groups(groups.labels, share - explained))
        explained = share
    return converted
