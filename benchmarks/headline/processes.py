"""What only a whole process shows: its peak memory."""

import os
import subprocess
import sys

from benchmarks.common import seconds
from benchmarks.headline.row import Row

MONTE_CARLO = """
import resource, jax, jaxrel as rel
x = rel.RandomVector({{"r": rel.Normal(mean=7, std=1), "s": rel.Normal(mean=2, std=1)}})
result = rel.monte_carlo(lambda v: v["r"] - v["s"], x, key=jax.random.key(0), samples={})
print(result.probability, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024)
"""


def python(*arguments, **environment):
    call = lambda: subprocess.run(
        [sys.executable, *arguments], env=os.environ | environment, check=True, capture_output=True, text=True
    )
    time, done = seconds(call)
    return time, done.stdout


def memory():
    (_, few), (chance, many) = (
        map(float, python("-c", MONTE_CARLO.format(n))[1].split()) for n in (10**7, 10**9)
    )
    accuracy = f"{chance / 2.03476e-4 - 1:+.1%} of the truth"
    yield Row(
        "Monte Carlo, 1e9 samples, peak memory",
        "1e7 samples",
        many / few,
        True,
        f"{many:.0f} MB; {few:.0f} MB",
        accuracy,
        0,
    )
