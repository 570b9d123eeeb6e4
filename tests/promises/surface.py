"""The public surface as plain data.

Run with a release's checkout on the path, it writes the part that the release's user docs show to
`released/surface.json`.
"""

import importlib
import inspect
import json
import re
from pathlib import Path

import typer

PACKAGES = [
    "core",
    "variables",
    "reliability",
    "reliability.systems",
    "reliability.time_variant",
    "reliability.costly.solvers",
    "reliability.costly.surrogates",
    "deterioration",
    "structures",
    "observations",
    "lifetime",
    "files",
    "planning",
    "standards",
    "networks",
    "examples",
    "variables.distributions",
    "fitting",
    "reliability.sensitivity",
    "codes",
]
# The names of the other packages are used as `jaxrel.NAME`.
APART = "codes", "examples", "networks", "planning", "standards", "systems", "time_variant"
USER_DOCS = "README.md", "docs/index.md", "docs/guide/*.md", "docs/reference/*.md", "notebooks/*.ipynb"
# Attributes that the guides and the reference show, though no docstring does.
SHOWN_IN_PROSE = {
    "Assessment": ("effective_samples", "events", "target_cov"),
    "FailureCurve": ("cumulative",),
    "Marginal": ("mean", "shape", "std"),
    "Network": ("sampling_errors", "tables"),
    "Plan": ("inspections",),
}


def as_used(path):
    """`package.name`, without the package if a program does not write that."""
    package, _, name = path.partition(".")
    return path if package in APART else name


def parameters(function):
    """Each one's name, kind and default; a default that is no plain value is only marked as there."""
    try:
        found = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return None

    def default(value):
        if value is inspect.Parameter.empty:
            return "required"
        return repr(value) if isinstance(value, bool | int | float | str | None) else "optional"

    return [[p.name, p.kind.name, default(p.default)] for p in found]


def attributes(kind):
    annotated = {name for base in kind.__mro__ for name in vars(base).get("__annotations__", ())}
    return sorted(name for name in {*dir(kind), *annotated} if not name.startswith("_"))


def entries(value, heading):
    """The names under this heading of its own docstring."""
    text = inspect.cleandoc(value.__doc__ or "")
    section = re.search(rf"^{heading}:\n((?: +.*\n?)+)", text, re.MULTILINE)
    return re.findall(r"^ {4}\**(\w+):", section[1], re.MULTILINE) if section else []


def shown_arguments(kind, docs):
    """The API page shows no class's signature, but only its docstring. The guides may call it."""
    named = entries(kind, "Args")
    if not named and re.search(rf"\b{kind.__name__}\(", docs):
        named = entries(kind, "Attributes")
    return [one for one in parameters(kind.__init__) or () if one[0] in ("self", *named)] if named else None


def is_shown(kind, attribute, docs):
    """The API page has a class's own members that have docstrings. The guides may use inherited ones."""
    if attribute in (*entries(kind, "Attributes"), *SHOWN_IN_PROSE.get(kind.__name__, ())):
        return True
    if attribute in getattr(kind, "__members__", ()):  # of an enumeration
        return re.search(rf"\b{attribute}\b", docs) is not None
    member = inspect.getattr_static(kind, attribute, None)
    described = isinstance(member, property | staticmethod | classmethod) or inspect.isfunction(member)
    used = re.search(rf"\.{attribute}\b", docs)
    return described and bool(member.__doc__) and (attribute in vars(kind) or bool(used))


def surface(docs=None):
    """All of it, or what the API page and the text of the user `docs` show."""
    names = {}
    for package in PACKAGES:
        module = importlib.import_module(f"jaxrel.{package}")
        own = [
            n
            for n, v in vars(module).items()
            if getattr(v, "__module__", "") == module.__name__ and n[0] != "_"
        ]
        for name in getattr(module, "__all__", own):
            value = getattr(module, name)
            path = f"{package.rpartition('.')[2]}.{name}"
            if not inspect.isclass(value):
                names[path] = parameters(value) if callable(value) else None
                continue
            names[path] = parameters(value.__init__) if docs is None else shown_arguments(value, docs)
            for attribute in attributes(value):
                if docs is not None and not is_shown(value, attribute, docs):
                    continue
                member = inspect.getattr_static(value, attribute, None)
                method = inspect.isfunction(member) or isinstance(member, staticmethod)
                names[f"{path}.{attribute}"] = parameters(getattr(value, attribute)) if method else None
    commands = typer.main.get_command(importlib.import_module("jaxrel.cli.commands").app)
    flags = {
        name: sorted(
            option
            for parameter in command.params
            for option in (*parameter.opts, *parameter.secondary_opts)
            if option.startswith("-") and (docs is None or re.search(rf"{option}(?![\w-])", docs))
        )
        for name, command in ({"": commands} | commands.commands).items()
    }
    return {"names": names, "flags": flags}


if __name__ == "__main__":
    root = Path(importlib.import_module("jaxrel").__file__).parents[1]
    found = surface(
        "\n".join(page.read_text("utf-8") for pattern in USER_DOCS for page in root.glob(pattern))
    )
    parts = (
        f"{json.dumps(part)}: {{\n"
        + ",\n".join(f"{json.dumps(k)}: {json.dumps(v)}" for k, v in listed.items())
        + "\n}"
        for part, listed in found.items()
    )
    (Path(__file__).parent / "released" / "surface.json").write_text("{" + ",\n".join(parts) + "}\n")
