"""Jackets of the OC4 kind, of any size, as the arguments of `rel.Frame`. In metres and newtons.

    python benchmarks/jackets.py COLUMNS ROWS BAYS

assesses one, and prints the processor time and the memory that it took.
"""

import itertools
import resource
import sys
import time

import jax
import numpy as np

import jaxrel as rel

LEVELS = [-43.127, -24.614, -8.922, 4.378, 15.651]
LEG_WALLS = [0.050, 0.035, 0.035, 0.035]
STEEL = 355e6


def jacket(columns=2, rows=2, bays=4):
    """Legs on a grid, with an X in every bay of every face between two of them. The load adds up to 1 MN."""
    levels = np.interp(np.linspace(0, 4, bays + 1), range(5), LEVELS)
    nodes, bars, members, load, permanent = {}, {}, {}, {}, {}

    def tube(name, start, end, diameter, thickness, **more):
        bars[name] = rel.Tube(
            start, end, diameter=diameter, thickness=thickness, yield_strength=STEEL, **more
        )

    grid = list(itertools.product(range(columns), range(rows)))
    for i, j in grid:
        for level, z in {"foot": -45.5, **dict(enumerate(levels))}.items():
            spacing = np.interp(z, [-45.5, 16.15], [12, 8])
            nodes[f"{i}.{j}.{level}"] = (i - (columns - 1) / 2) * spacing, (j - (rows - 1) / 2) * spacing, z
        tube(f"stub {i}.{j}", f"{i}.{j}.foot", f"{i}.{j}.0", 1.2, 0.05)
        for bay in range(bays):
            tube(
                f"leg {i}.{j}.{bay}", f"{i}.{j}.{bay}", f"{i}.{j}.{bay + 1}", 1.2, LEG_WALLS[4 * bay // bays]
            )
        for level, share in ((bays, 0.3), (bays - 1, 0.4), (bays - 2, 0.3)):
            load[f"{i}.{j}.{level}"] = (1e6 * share / len(grid), 0, 0)
        permanent[f"{i}.{j}.{bays}"] = (0, 0, -3e6)
    faces = [
        (f"{i}.{j}", f"{k}.{m}")
        for (i, j), (k, m) in itertools.combinations(grid, 2)
        if abs(i - k) + abs(j - m) == 1
    ]
    for one, other in faces:
        tube(f"mud {one}-{other}", f"{one}.0", f"{other}.0", 0.8, 0.02)
        tube(f"deck {one}-{other}", f"{one}.{bays}", f"{other}.{bays}", 1.2, 0.04)
        for bay in range(bays):
            corners = [f"{leg}.{level}" for level in (bay, bay + 1) for leg in (one, other)]
            a, b, c, d = (np.array(nodes[corner]) for corner in corners)
            share = np.linalg.norm(b - a) / (np.linalg.norm(b - a) + np.linalg.norm(d - c))
            nodes[middle := f"x {one}-{other}.{bay}"] = tuple(a + share * (d - a))
            for corner in corners:
                tube(name := f"{corner} to {middle}", corner, middle, 0.8, 0.02)
                members[name] = [f"{name} {end}" for end in ("leg", "x")]
    supports = {f"{i}.{j}.foot": "fixed" for i, j in grid}
    return {
        "nodes": nodes,
        "bars": bars,
        "supports": supports,
        "load": load,
        "permanent": permanent,
        "members": members,
        "directions": range(0, 360, 45),
    }


def system_of(frame, years=25):
    """With Paris' law at each end of each brace, and a 100-year storm of about half the capacity."""
    names = [name for _, welds in frame.members for name in welds]
    stress = np.random.default_rng(0).lognormal(np.log(5.0), 0.15, len(names))
    variables = {
        "initial_depth": rel.Exponential(mean=0.11),
        "log_c": rel.Normal(mean=-29.5, std=0.5),
        "stress_scale": rel.Lognormal(mean=stress, cov=0.2),
        "exponent": 3,
        "stress_shape": 0.8,
        "cycles_per_year": 5e6,
        "critical_depth": 20,
    }
    components = rel.Components(names, rel.Paris(), variables, normal_correlation={"stress_scale": 0.3})
    intact = float(frame.capacity(np.zeros(len(frame.members), bool), {}))
    return rel.System(components, frame, rel.Gumbel(mean=0.28 * intact, cov=0.3), years=years)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    frame = rel.Frame(**jacket(*map(int, sys.argv[1:])))
    result = rel.assess(system_of(frame), key=jax.random.key(0), target_beta=3.719)
    print(f"{len(frame.model.layout.bars)} bars, of which {len(frame.members)} can be lost")
    print("the first and the last year:", result.annual[0], result.annual[-1])
    print(f"{time.process_time():.0f} s, {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20:.1f} GB")
