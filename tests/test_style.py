"""What a reader of the source may rely on: documented public names, and one meaning for each class name."""

import ast
import doctest
import graphlib
import importlib
import inspect
import re
import textwrap
from collections import defaultdict
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxrel as rel
from tests.promises.surface import APART, PACKAGES

ROOT = Path(rel.__file__).parent
SOURCES = {path.relative_to(ROOT): ast.parse(path.read_text("utf-8")) for path in sorted(ROOT.rglob("*.py"))}
ENTRY_POINTS = [
    rel.active_learning,
    rel.assess,
    rel.bus,
    rel.calibrate_cracks,
    rel.external,
    rel.failure_probability,
    rel.fit,
    rel.form,
    rel.monte_carlo,
    rel.networks.Model,
    rel.read_case,
    rel.sobol_indices,
    rel.subset_simulation,
]


def public_names():
    for package in PACKAGES:
        module = importlib.import_module(f"jaxrel.{package}")
        yield from (getattr(module, name) for name in module.__all__)


def definition(function):
    """Its syntax tree; None if it is not written in jaxrel, as a dataclass's constructor is not."""
    function = inspect.unwrap(getattr(function, "method", getattr(function, "__func__", function)))
    if not inspect.isfunction(function) or not function.__code__.co_filename.startswith(str(ROOT)):
        return None
    return ast.parse(textwrap.dedent(inspect.getsource(function))).body[0]


def faults(doc, tree):
    """What `doc` lacks, as the docstring of the function with this syntax tree."""
    if not doc:
        return ["a docstring"]
    section = re.search(r"^Args:\n((?: {4}.*\n?)+)", doc, re.MULTILINE)
    listed = re.findall(r"^ {4}\**(\w+):", section[1], re.MULTILINE) if section else []
    names = [node.arg for node in ast.walk(tree.args) if isinstance(node, ast.arg) and node.arg != "self"]
    return [f"Args for {', '.join(names)}"] if sorted(listed) != sorted(names) else []


def documented_functions(value):
    """The label, the docstring and the syntax tree of a public function, or of a public class's methods."""
    if not inspect.isclass(value):
        if callable(value) and (tree := definition(value)):
            yield value.__name__, inspect.getdoc(value), tree
        return
    if not issubclass(value, int) and (tree := definition(value.__init__)):
        yield value.__name__, inspect.getdoc(value), tree
    ours = [base for base in value.__mro__ if base.__module__.startswith("jaxrel.")]
    for name in {name for base in ours for name in vars(base) if not name.startswith("_")}:
        # A method that overrides another is documented where it is first defined.
        first = next(base for base in reversed(ours) if name in vars(base))
        if tree := definition(vars(first)[name]):
            yield f"{first.__name__}.{name}", ast.get_docstring(tree), tree


def test_every_public_name_has_an_entry_for_each_parameter():
    functions = [item for value in public_names() for item in documented_functions(value)]
    assert len(functions) > 200
    assert {label: found for label, doc, tree in functions if (found := faults(doc, tree))} == {}
    assert [value for value in public_names() if not vars(value).get("__doc__", value.__doc__)] == []


def test_the_check_of_docstrings_notices_each_fault():
    tree = ast.parse("def f(a, *, b) -> int: ...").body[0]
    assert faults("Does.\n\nArgs:\n    a: One.\n", tree) == ["Args for a, b"]
    assert faults("", tree) == ["a docstring"]


@pytest.mark.long
@pytest.mark.parametrize("entry", ENTRY_POINTS, ids=lambda entry: entry.__name__)
def test_the_example_of_each_entry_point_prints_what_it_says(entry):
    names = {"rel": rel, "jax": jax, "np": np}
    example = doctest.DocTestParser().get_doctest(inspect.getdoc(entry), names, entry.__name__, None, 0)
    failed, attempted = doctest.DocTestRunner().run(example)
    assert attempted > 0 and failed == 0


def test_the_stub_of_the_top_level_lists_every_name_that_is_used_there():
    for package in PACKAGES:
        module = importlib.import_module(f"jaxrel.{package}")
        if package.rpartition(".")[2] not in APART:
            assert [n for n in module.__all__ if getattr(rel, n, None) is not getattr(module, n)] == []


def test_there_is_no_circle_of_imports():
    """Imports within functions count too."""
    modules = {".".join(("jaxrel", *p.with_suffix("").parts)).removesuffix(".__init__"): p for p in SOURCES}
    imports = {
        name: {
            inner if (inner := f"{node.module}.{alias.name}") in modules else node.module
            for node in ast.walk(SOURCES[path])
            if isinstance(node, ast.ImportFrom)
            for alias in node.names
        }
        for name, path in modules.items()
    }
    assert "jaxrel.lifetime.result" in imports["jaxrel.lifetime.assess"]
    assert set(graphlib.TopologicalSorter(imports).static_order()) >= modules.keys()


def test_a_class_name_is_defined_once():
    places = defaultdict(list)
    for path, tree in SOURCES.items():
        for node in ast.walk(tree):
            if isinstance(node, ast.ClassDef):
                places[node.name.lstrip("_")].append(str(path))
    assert {name: paths for name, paths in places.items() if len(paths) > 1} == {}


def test_no_package_reads_the_private_attributes_of_another():
    defined = defaultdict(set)
    read = set()
    for path, tree in SOURCES.items():
        package = path.parts[0]
        for node in ast.walk(tree):
            if isinstance(node, ast.FunctionDef):
                defined[package].add(node.name)
            elif isinstance(node, ast.Name | ast.Attribute) and isinstance(node.ctx, ast.Store):
                defined[package].add(getattr(node, "id", None) or node.attr)
            elif isinstance(node, ast.Attribute) and re.match("_[a-z]", node.attr):
                read.add((package, node.attr))
    of_named_tuples = {"_replace", "_asdict", "_fields"}
    assert {pair for pair in read if pair[1] not in defined[pair[0]] | of_named_tuples} == set()
