"""`assess` on a space truss against brute force, and `analyse_states` on the jacket of the OC4 kind.

python -m benchmarks.frames truss | states
"""

import sys
import warnings

import jax
import numpy as np
from scipy import stats

import jaxrel as rel
from tests.lifetime.test_frames import cracks, drawn
from tests.structures.trusses import collapse_load, tower

YEARS = 10
LOG_STRESS = 3.85
SAMPLES = 40_000


def truss():
    """Brute force draws the last year's states. It solves each by a linear programme of its own."""
    random = np.random.default_rng(0)
    model = tower(5, random)
    frame = rel.Frame(**model | {"members": {name: [i + 1] for i, name in enumerate(model["members"])}})
    count = len(frame.members)
    intact = collapse_load(model, np.zeros(count, bool))
    load = stats.gumbel_r(0.25 * intact, 0.06 * intact)
    left, fall = drawn(random, count, LOG_STRESS, SAMPLES)
    states, which = np.unique(left - fall * YEARS <= 20**-0.5, axis=0, return_inverse=True)
    fails = load.sf([collapse_load(model, state) for state in states])[which]
    print(f"brute force: {fails.mean():.3e} +- {2 * stats.sem(fails):.1e}, from {len(states)} solves")
    system = rel.System(
        cracks(count, LOG_STRESS), frame, rel.Gumbel(mean=load.mean(), std=load.std()), years=YEARS
    )
    for seed in range(3):
        print("assess:", rel.assess(system, key=jax.random.key(seed), target_cov=0.03).annual[-1], flush=True)


def states():
    """Over 40 years, in the last of which most of the probability comes from damaged states."""
    example = rel.examples.load("oc4-jacket").system
    frame, names, key = example.structure, example.member_names, jax.random.key(0)
    system = lambda structure: rel.System(
        example.components, structure, example.load, years=40, redistribution=False
    )
    solver = lambda lost: frame.model.loads(np.isin(names, lost))
    table = rel.CapacityTable({(): solver(())}, members=dict(frame.members), unlisted="fitted", scatter=0.15)
    filled, wanted = rel.analyse_states(system(table), solver, key=key)
    print(f"{len(filled.structure.listed()) - 1} pushovers leave a doubt of {wanted.doubt:.0%}")
    for name, one in (("table", filled), ("frame", system(frame))):
        annual = rel.assess(one, key=key, target_cov=0.03).annual
        print(name, annual[0], annual[29], annual[-1], flush=True)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", rel.AssumptionWarning)
    {"truss": truss, "states": states}[sys.argv[1]]()
