"""The runs that FORM needs of a solver that prints few digits, beside Pystra 2 with its defaults.

Usage: python -m benchmarks.solver_form PYTHON_WITH_PYSTRA_2
"""

import json
import subprocess
import sys
import warnings

import jax
import numpy as np

import jaxrel as rel
from benchmarks.common import print_table
from benchmarks.costly import COSTLY, HARD, for_jaxrel, printed

PROBLEMS = COSTLY | HARD


def of_peer(python, *arguments):
    command = [python, "-m", "benchmarks.costly_peer", *map(str, arguments)]
    return json.loads(subprocess.run(command, capture_output=True, check=True, text=True).stdout)


def cell(runs, beta):
    return f"{runs}: " + (f"{beta:.3f}" if np.isfinite(beta) else "none")


def ours(name, digits):
    result = rel.form(*for_jaxrel(PROBLEMS[name], printed(PROBLEMS[name], digits)), throw=False)
    return cell(int(result.evaluations), result.beta)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    peer = {digits: of_peer(sys.argv[1], "form", digits, *PROBLEMS) for digits in (7, 4)}
    print_table(
        ["problem", "16 digits", "7 digits", "Pystra", "4 digits", "Pystra"],
        (
            [name, ours(name, 16), ours(name, 7), cell(*peer[7][name]), ours(name, 4), cell(*peer[4][name])]
            for name in PROBLEMS
        ),
    )
