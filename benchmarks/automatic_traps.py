"""`failure_probability` on problems built to hide a failure region, in two variables and in a hundred."""

import jax

from benchmarks.automatic import print_study, study
from tests.problems import TRAPS, WIDE, pair, wide

if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print_study({name: study(*pair(name), seeds=100) for name, (_, p) in TRAPS.items() if 0 < p < 1})
    print_study({name: study(*wide(name), seeds=20) for name in WIDE})
