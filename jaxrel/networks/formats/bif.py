"""The Bayesian Interchange Format, version 0.15, as pyAgrum, bnlearn and JavaBayes write it."""

import itertools
import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxrel.core.errors import InputError, require, unknown
from jaxrel.networks.discrete.graph import Node, require_tables_fit, table_shape

_WORD = r'(?:[^\s{}()\[\],;|"/]|/(?![/*]))+'
_TOKEN = re.compile(rf'//[^\n]*|/\*.*?(?:\*/|\Z)|"[^"\n]*"|{_WORD}|[^\s,]', re.DOTALL)
_PROPERTY = re.compile(r'(?:"[^"\n]*"|[^;])*+;')


class _TableRow(NamedTuple):
    """One line of a probability block."""

    given: tuple[str, ...] | str  # the parents' states, or "table" or "default"
    values: list[float]
    line: int


class _Tokens:
    """The words and marks of a file, without its comments and commas."""

    def __init__(self, text: str) -> None:
        self._text = text
        self._at = 0
        self.line = 1

    def __iter__(self) -> Iterator[str]:
        while match := _TOKEN.search(self._text, self._at):
            self._move_to(match.end())
            if not match[0].startswith(("//", "/*")):
                yield match[0]

    def _move_to(self, place: int) -> None:
        """Go on to this place in the text, counting the lines."""
        self.line += self._text.count("\n", self._at, place)
        self._at = place

    def skip_property(self) -> None:
        """Pass a property. Its text runs to the next semicolon outside quotes, and a // in it begins no
        comment.
        """
        if (match := _PROPERTY.match(self._text, self._at)) is None:
            raise self.fault("a property must end with ';'")
        self._move_to(match.end())

    def fault(self, message: str) -> InputError:
        """An error that names the present line."""
        return InputError(f"line {self.line}: {message}")

    def take(self, *expected: str) -> str:
        """The next token, which must be one of those `expected`, if any are."""
        for token in self:
            if expected and token not in expected:
                raise self.fault(f"expected {' or '.join(map(repr, expected))}, not {token[:40]!r}")
            return token
        raise self.fault("the file ends too soon")

    def until(self, end: str) -> list[str]:
        """The tokens before the next `end`, which is passed too."""
        return list(iter(self.take, end))

    def names(self, end: str) -> tuple[str, ...]:
        """The names before the next `end`, without their quotes."""
        words = self.until(end)
        for word in words:
            if word in set('{}()[];"'):
                raise self.fault(f"expected {end!r} before {word!r}")
        return tuple(word.strip('"') for word in words if word != "|")

    def numbers(self) -> list[float]:
        """The numbers before the next semicolon."""
        words = self.until(";")
        try:
            return [float(word) for word in words]
        except ValueError as error:
            raise self.fault(f"expected probabilities and then ';': {error}") from None


def read_bif(content: bytes) -> tuple[list[Node], dict[str, np.ndarray]]:
    """The nodes and tables in the bytes of a BIF file."""
    try:
        text = content.decode("utf-16" if content[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
    except UnicodeDecodeError:
        text = content.decode("latin-1")
    tokens = _Tokens(text)
    states: dict[str, tuple[str, ...]] = {}
    blocks: dict[str, tuple[tuple[str, ...], list[_TableRow]]] = {}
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
    require_tables_fit(nodes)
    tables = {name: _table(nodes[name], nodes, rows) for name, (_, rows) in blocks.items()}
    return list(nodes.values()), tables


def _states(tokens: _Tokens, name: str) -> tuple[str, ...]:
    """The states in the block of the variable `name`."""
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


def _rows(tokens: _Tokens) -> Iterator[_TableRow]:
    """The lines of one probability block."""
    tokens.take("{")
    while (word := tokens.take("(", "table", "default", "property", "}")) != "}":
        if word == "property":
            tokens.skip_property()
        else:
            yield _TableRow(tokens.names(")") if word == "(" else word, tokens.numbers(), tokens.line)


def _table(node: Node, nodes: dict[str, Node], rows: list[_TableRow]) -> np.ndarray:
    """A node's table from its `rows`. Every combination of its parents' states must be given just once."""
    shape = table_shape(node, nodes)
    table = np.zeros(shape)
    filled = np.zeros(shape[:-1], bool)
    for given, values, line in sorted(rows, key=lambda row: row.given == "default"):
        where = f"line {line}: the table of {node.name!r}"
        count = table.size if given == "table" else shape[-1]
        require(len(values) == count, f"{where} needs {count} numbers here, not {len(values)}")
        if given == "default":
            table[~filled] = values
            filled[...] = True
        elif given == "table":  # the node's own state changes slowest
            require(not filled.any(), f"{where} gives a row twice")
            table[...] = np.moveaxis(np.reshape(values, (shape[-1], *shape[:-1])), 0, -1)
            filled[...] = True
        else:
            require(len(given) == len(node.parents), f"{where} needs a state for each of its parents")
            for parent, state in zip(node.parents, given, strict=True):
                if state not in nodes[parent].states:
                    raise InputError(
                        f"{where}: {parent!r} has an {unknown('state', state, nodes[parent].states)}"
                    )
            index = tuple(nodes[p].states.index(state) for p, state in zip(node.parents, given, strict=True))
            require(not filled[index], f"{where} gives the row ({', '.join(given)}) twice")
            table[index] = values
            filled[index] = True
    if not filled.all():
        gap = np.unravel_index(filled.argmin(), filled.shape)
        missing = ", ".join(nodes[p].states[i] for p, i in zip(node.parents, gap, strict=True))
        raise InputError(f"the table of {node.name!r} lacks the row ({missing})")
    return table


def write_bif(nodes: dict[str, Node], tables: dict[str, np.ndarray]) -> bytes:
    """The network as the bytes of a BIF file."""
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
    """A probability with all its digits, in a form that other readers take."""
    return np.format_float_scientific(number, trim="0") if 0 < number < 1e-4 else repr(number)


def _quoted(name: str) -> str:
    """A name as BIF can hold it: bare if it is one word."""
    require('"' not in name and "\n" not in name, f"BIF cannot hold the name {name!r}: use .xdsl or .npz")
    return name if re.fullmatch(_WORD, name) else f'"{name}"'
