"""All marginals from one junction tree, by Hugin's two passes (Jensen, Lauritzen and Olesen 1990).

A clique's table is one flat array, and each message has the index of its entry for every entry of the two
cliques that it joins. A pass is then a few NumPy calls for each clique, however many axes that has. The tree,
and the product of the tables in each clique, are kept for new evidence.
"""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxrel.networks.discrete.cliques import Clique, cliques_of, entries
from jaxrel.networks.discrete.contraction import log_of

Scopes = tuple[tuple[str, ...], ...]
_MOST_INDICES = 2**25  # in all messages together: 256 MB
_TREES_KEPT = 2


class _Arithmetic(NamedTuple):
    """Operations on probabilities, or on their logarithms."""

    of_probability: Callable[[np.ndarray], np.ndarray]
    of_log: Callable[[np.ndarray], np.ndarray]
    to_probability: Callable[[np.ndarray], np.ndarray]
    times: np.ufunc
    over: np.ufunc
    sums: Callable[[np.ndarray, np.ndarray], np.ndarray]  # of the values that have each index
    zero: float
    one: float


def _log_sums(index: np.ndarray, logs: np.ndarray) -> np.ndarray:
    largest = np.full(index[-1] + 1, np.finfo(float).min)
    np.maximum.at(largest, index, logs)
    return log_of(np.bincount(index, np.exp(logs - largest[index]))) + largest


_PLAIN = _Arithmetic(np.asarray, np.exp, np.asarray, np.multiply, np.divide, np.bincount, 0.0, 1.0)
_LOGS = _Arithmetic(log_of, np.asarray, np.exp, np.add, np.subtract, _log_sums, -np.inf, 0.0)


class _Link(NamedTuple):
    """A clique and its parent, with the place in their separator of each entry of either."""

    child: int
    parent: int
    from_child: np.ndarray
    from_parent: np.ndarray


class JunctionTree:
    """The tree for tables over these `scopes`. `junction_tree` makes it."""

    def __init__(self, scopes: Scopes, sizes: Mapping[str, int], cliques: Sequence[Clique]) -> None:
        self._number = {name: number for number, name in enumerate(sizes)}
        self._sizes = list(sizes.values())
        self._scopes = [[self._number[name] for name in scope] for scope in scopes]
        self._cliques = cliques
        self._roots = [number for number, clique in enumerate(cliques) if clique.parent < 0]
        self._links = [
            _Link(number, parent, self._places(number, separator), self._places(parent, separator))
            for number, (_, parent, separator) in enumerate(cliques)
            if parent >= 0
        ]
        self._holding: dict[int, list[int]] = {}  # each variable's cliques, the smallest first
        for number in sorted(range(len(cliques)), key=lambda n: entries(self._sizes, cliques[n].variables)):
            for variable in cliques[number].variables:
                self._holding.setdefault(variable, []).append(number)
        self._homes = {name: self._home(variable) for name, variable in self._number.items()}
        self._loaded: dict[_Arithmetic, tuple[Sequence[np.ndarray], list[np.ndarray]]] = {}

    def marginals(
        self, tables: Sequence[np.ndarray], log_likelihoods: Mapping[str, np.ndarray]
    ) -> dict[str, np.ndarray] | None:
        """Each variable's distribution under the product of all these; None if that is zero everywhere.

        If any number leaves the range of a float, all is done again in logarithms.
        """
        try:
            with np.errstate(under="raise", over="raise"):
                return self._propagate(_PLAIN, tables, log_likelihoods)
        except FloatingPointError:
            with np.errstate(under="ignore"):
                return self._propagate(_LOGS, tables, log_likelihoods)

    def _propagate(
        self, arithmetic: _Arithmetic, tables: Sequence[np.ndarray], log_likelihoods: Mapping[str, np.ndarray]
    ) -> dict[str, np.ndarray] | None:
        """Enter the likelihoods, collect the messages towards the roots, and distribute them again."""
        times, over, sums, zero = arithmetic.times, arithmetic.over, arithmetic.sums, arithmetic.zero
        beliefs = list(self._products(arithmetic, tables))
        for name, log in log_likelihoods.items():
            if (largest := log.max()) == -np.inf:
                return None
            clique, shape = self._homes[name]
            likelihood = arithmetic.of_log(log - largest)
            beliefs[clique] = times(beliefs[clique].reshape(shape), likelihood[:, None]).ravel()

        sent = []
        for child, parent, from_child, from_parent in reversed(self._links):
            message = sums(from_child, beliefs[child])
            if (largest := message.max()) == zero:
                return None
            beliefs[parent] = times(beliefs[parent], over(message, largest).take(from_parent))
            sent.append(message)
        for root in self._roots:
            if (largest := beliefs[root].max()) == zero:
                return None
            beliefs[root] = over(beliefs[root], largest)

        for (child, parent, from_child, from_parent), message in zip(
            self._links, reversed(sent), strict=True
        ):
            message[message == zero] = arithmetic.one  # the parent has zeros there too
            news = over(sums(from_parent, beliefs[parent]), message)
            beliefs[child] = times(beliefs[child], news.take(from_child))

        found = {}
        for name, (clique, shape) in self._homes.items():
            weights = np.einsum("asb->s", arithmetic.to_probability(beliefs[clique]).reshape(shape))
            found[name] = weights / weights.sum()
        return found

    def _products(self, arithmetic: _Arithmetic, tables: Sequence[np.ndarray]) -> list[np.ndarray]:
        """Of the tables in each clique. They are kept for tables that cannot have changed."""
        kept, products = self._loaded.get(arithmetic, ((), []))
        if products and all(
            old is new and not new.flags.writeable for old, new in zip(kept, tables, strict=True)
        ):
            return products
        products = [np.full(entries(self._sizes, one.variables), arithmetic.one) for one in self._cliques]
        for scope, table in zip(self._scopes, tables, strict=True):
            clique = next(
                n for n in self._holding[scope[-1]] if set(scope) <= set(self._cliques[n].variables)
            )
            spread = arithmetic.of_probability(table).take(self._places(clique, scope))
            arithmetic.times(products[clique], spread, out=products[clique])
        self._loaded[arithmetic] = tables, products
        return products

    def _places(self, clique: int, part: Sequence[int]) -> np.ndarray:
        """For each entry of a clique, its place in a flat table over a `part` of its variables."""
        strides = {variable: entries(self._sizes, part[n + 1 :]) for n, variable in enumerate(part)}
        places = np.zeros(1, np.intp)
        for variable in reversed(self._cliques[clique].variables):
            places = np.add.outer(strides.get(variable, 0) * np.arange(self._sizes[variable]), places).ravel()
        return places

    def _home(self, variable: int) -> tuple[int, tuple[int, int, int]]:
        """The variable's smallest clique, and a shape for that with the variable as its middle axis."""
        clique = self._holding[variable][0]
        variables = self._cliques[clique].variables
        return clique, (
            entries(self._sizes, variables[: variables.index(variable)]),
            self._sizes[variable],
            -1,
        )


@functools.lru_cache(maxsize=_TREES_KEPT)
def junction_tree(scopes: Scopes, shapes: tuple[tuple[int, ...], ...]) -> JunctionTree | None:
    """The tree for tables of these `shapes`; None if it would be too large."""
    sizes = {name: n for pair in zip(scopes, shapes, strict=True) for name, n in zip(*pair, strict=True)}
    number = {name: n for n, name in enumerate(sizes)}
    lengths = list(sizes.values())
    cliques = cliques_of([[number[name] for name in scope] for scope in scopes], lengths, _MOST_INDICES)
    if cliques is None:
        return None
    size = [entries(lengths, clique.variables) for clique in cliques]
    indices = sum(size) + sum(size[clique.parent] for clique in cliques if clique.parent >= 0)
    return JunctionTree(scopes, sizes, cliques) if indices <= _MOST_INDICES else None
