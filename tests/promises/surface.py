"""The public surface as plain data. Run at a release, it writes `released/surface.json`."""

import importlib
import inspect
import json
from pathlib import Path

import typer

PACKAGES = [
    "core",
    "variables",
    "reliability",
    "reliability.systems",
    "reliability.time_variant",
    "solvers",
    "surrogates",
    "deterioration",
    "structures",
    "observations",
    "lifetime",
    "files",
    "planning",
    "standards",
    "networks",
    "examples",
    "distributions",
    "fitting",
    "sensitivity",
    "codes",
]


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


def surface():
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
            path = f"{package}.{name}"
            if not inspect.isclass(value):
                names[path] = parameters(value) if callable(value) else None
                continue
            names[path] = parameters(value.__init__)
            for attribute in attributes(value):
                member = inspect.getattr_static(value, attribute, None)
                method = inspect.isfunction(member) or isinstance(member, staticmethod)
                names[f"{path}.{attribute}"] = parameters(getattr(value, attribute)) if method else None
    commands = typer.main.get_command(importlib.import_module("jaxrel.cli.commands").app)
    flags = {
        name: sorted(
            option for parameter in command.params for option in (*parameter.opts, *parameter.secondary_opts)
        )
        for name, command in ({"": commands} | commands.commands).items()
    }
    return {"names": names, "flags": flags}


if __name__ == "__main__":
    found = surface()
    parts = (
        f"{json.dumps(part)}: {{\n"
        + ",\n".join(f"{json.dumps(k)}: {json.dumps(v)}" for k, v in entries.items())
        + "\n}"
        for part, entries in found.items()
    )
    (Path(__file__).parent / "released" / "surface.json").write_text("{" + ",\n".join(parts) + "}\n")
