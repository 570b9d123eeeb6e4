import subprocess
import sys

import pytest

from jaxrel.lifetime.engines.choice import ENGINES


@pytest.mark.parametrize("arguments", [["--help"], ["examples"], ["run", "--help"]])
def test_help_and_the_list_of_examples_do_not_load_jax(arguments):
    command = [sys.executable, "-X", "importtime", "-m", "jaxrel", *arguments]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert done.stdout and "typer" in imported and imported.isdisjoint({"jax", "numpy"})


def test_the_help_names_every_engine(command):
    assert ", ".join(engine.name for engine in ENGINES) in " ".join(command("run", "--help")[1].split())
