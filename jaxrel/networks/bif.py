"""The Bayesian Interchange Format, version 0.15, as pyAgrum, bnlearn and JavaBayes write it."""

import itertools
import math
import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxrel.core.errors import InputError, require, unknown
from jaxrel.networks.graph import Node, table_shape

_WORD = r'(?:[^\s{}()\[\],;|"/]|/(?![/*]))+'
_TOKEN = re.compile(rf'//[^\n]*|/\*.*?(?:\*/|\Z)|"[^"\n]*"|{_WORD}|[^\s,]', re.DOTALL)
_PROPERTY = re.compile(r'(?:"[^"\n]*"|[^;])*+;')


class _Row(NamedTuple):
    given: tuple[str, ...] | str  # the parents' states, or "table" or "default"
    values: list[float]
    line: int


class _Tokens:
    """The words and marks of a file, without its comments and commas."""

    def __init__(self, text: str) -> None:
        self._text, self._at, self.line = text, 0, 1

    def __iter__(self) -> Iterator[str]:
        while match := _TOKEN.search(self._text, self._at):
            self._move_to(match.end())
            if not match[0].startswith(("//", "/*")):
                yield match[0]

    def _move_to(self, place: int) -> None:
        self.line += self._text.count("\n", self._at, place)
        self._at = place

    def skip_property(self) -> None:
        """Its text runs to the next semicolon outside quotes, and a // in it begins no comment."""
        if (match := _PROPERTY.match(self._text, self._at)) is None:
            raise self.fault("a property must end with ';'")
        self._move_to(match.end())

    def fault(self, message: str) -> InputError:
        return InputError(f"line {self.line}: {message}")

    def take(self, *expected: str) -> str:
        for token in self:
            if expected and token not in expected:
                raise self.fault(f"expected {' or '.join(map(repr, expected))}, not {token[:40]!r}")
            return token
        raise self.fault("the file ends too soon")

    def until(self, end: str) -> list[str]:
        return list(iter(self.take, end))

    def names(self, end: str) -> tuple[str, ...]:
        words = self.until(end)
        for word in words:
            if word in set('{}()[];"'):
                raise self.fault(f"expected {end!r} before {word!r}")
        return tuple(word.strip('"') for word in words if word != "|")

    def numbers(self) -> list[float]:
        words = self.until(";")
        try:
            return [float(word) for word in words]
        except ValueError as error:
            raise self.fault(f"expected probabilities and then ';': {error}") from None


def read_bif(content: bytes) -> tuple[list[Node], dict[str, np.ndarray]]:
    try:
        text = content.decode("utf-16" if content[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
    except UnicodeDecodeError:
        text = content.decode("latin-1")
    tokens = _Tokens(text)
    states: dict[str, tuple[str, ...]] = {}
    blocks: dict[str, tuple[tuple[str, ...], list[_Row]]] = {}
    for word in tokens:
        if word == "network":
            tokens.until("{")
            while tokens.take("property", "}") == "property":
                tokens.skip_property()
        elif word == "variable":
            name = tokens.take().strip('"')
            require(name not in states, f"line {tokens.line}: variable {name!r} is declared twice")
            states[name] = _states(tokens, name)
        elif word == "probability":
            tokens.take("(")
            name, *parents = tokens.names(")") or ("",)
            require(name not in blocks, f"line {tokens.line}: {name!r} has two tables")
            blocks[name] = tuple(parents), list(_rows(tokens))
        else:
            raise tokens.fault(f"expected 'network', 'variable' or 'probability', not {word[:40]!r}")
    for name in blocks:
        if name not in states:
            raise InputError(f"there is a table for an {unknown('variable', name, states)}")
    nodes = {name: Node(name, own, blocks[name][0] if name in blocks else ()) for name, own in states.items()}
    # A default row makes a large table out of a short text.
    entries = sum(math.prod(table_shape(node, nodes)) for node in nodes.values())
    require(entries <= 2**27, f"the tables hold {entries:,} entries, past the limit of {2**27:,}")
    return list(nodes.values()), {
        name: _table(nodes[name], nodes, rows) for name, (_, rows) in blocks.items()
    }


def _states(tokens: _Tokens, name: str) -> tuple[str, ...]:
    states: tuple[str, ...] = ()
    tokens.take("{")
    while (word := tokens.take("type", "property", "}")) != "}":
        if word == "type":
            tokens.take("discrete")
            tokens.take("[")
            count = " ".join(tokens.names("]"))
            tokens.take("{")
            states = tokens.names("}")
            if count != str(len(states)):
                raise tokens.fault(f"variable {name!r} declares {count} states and lists {len(states)}")
            tokens.take(";")
        else:
            tokens.skip_property()
    require(len(states) > 0, f"line {tokens.line}: variable {name!r} has no states")
    return states


def _rows(tokens: _Tokens) -> Iterator[_Row]:
    tokens.take("{")
    while (word := tokens.take("(", "table", "default", "property", "}")) != "}":
        if word == "property":
            tokens.skip_property()
        else:
            yield _Row(tokens.names(")") if word == "(" else word, tokens.numbers(), tokens.line)


def _table(node: Node, nodes: dict[str, Node], rows: list[_Row]) -> np.ndarray:
    shape = table_shape(node, nodes)
    table, filled = np.zeros(shape), np.zeros(shape[:-1], bool)
    for given, values, line in sorted(rows, key=lambda row: row.given == "default"):
        where = f"line {line}: the table of {node.name!r}"
        count = table.size if given == "table" else shape[-1]
        require(len(values) == count, f"{where} needs {count} numbers here, not {len(values)}")
        if given == "default":
            table[~filled], filled[...] = values, True
        elif given == "table":  # the node's own state changes slowest
            require(not filled.any(), f"{where} gives a row twice")
            table[...], filled[...] = np.moveaxis(np.reshape(values, (shape[-1], *shape[:-1])), 0, -1), True
        else:
            require(len(given) == len(node.parents), f"{where} needs a state for each of its parents")
            for parent, state in zip(node.parents, given, strict=True):
                if state not in nodes[parent].states:
                    raise InputError(
                        f"{where}: {parent!r} has an {unknown('state', state, nodes[parent].states)}"
                    )
            index = tuple(nodes[p].states.index(state) for p, state in zip(node.parents, given, strict=True))
            require(not filled[index], f"{where} gives the row ({', '.join(given)}) twice")
            table[index], filled[index] = values, True
    if not filled.all():
        gap = np.unravel_index(filled.argmin(), filled.shape)
        missing = ", ".join(nodes[p].states[i] for p, i in zip(node.parents, gap, strict=True))
        raise InputError(f"the table of {node.name!r} lacks the row ({missing})")
    return table


def write_bif(nodes: dict[str, Node], tables: dict[str, np.ndarray]) -> bytes:
    lines = ["network unnamed {", "}"]
    for node in nodes.values():
        require(node.kind == "chance", f"BIF cannot hold the {node.kind} {node.name!r}: use .xdsl or .npz")
        states = f"  type discrete [ {len(node.states)} ] {{ {', '.join(map(_quoted, node.states))} }};"
        lines += [f"variable {_quoted(node.name)} {{", states, "}"]
    for node in nodes.values():
        parents = ", ".join(map(_quoted, node.parents))
        lines.append(f"probability ( {_quoted(node.name)}{parents and ' | '}{parents} ) {{")
        givens = itertools.product(*([_quoted(state) for state in nodes[p].states] for p in node.parents))
        for given, row in zip(givens, tables[node.name].reshape(-1, len(node.states)).tolist(), strict=True):
            start = f"({', '.join(given)})" if given else "table"
            lines.append(f"  {start} {', '.join(map(_decimal, row))};")
        lines.append("}")
    return "\n".join([*lines, ""]).encode()


def _decimal(number: float) -> str:
    return np.format_float_scientific(number, trim="0") if 0 < number < 1e-4 else repr(number)


def _quoted(name: str) -> str:
    require('"' not in name and "\n" not in name, f"BIF cannot hold the name {name!r}: use .xdsl or .npz")
    return name if re.fullmatch(_WORD, name) else f'"{name}"'
