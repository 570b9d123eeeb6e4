"""A million surface cracks beside an adaptive solver, and `jacket` with calibrated surface cracks.

The cracks have the inputs of Hlaing et al. (2022), with the JCSS's weld magnification in place of theirs, and
without their plasticity correction. SciPy's solver runs on a share of the same samples, with ln depth for its
time and at the loosest tolerance that keeps every life within 0.5 %.
"""

import math
import tempfile
from pathlib import Path

import jax
import numpy as np

import jaxrel as rel
from benchmarks.common import print_table, processor_seconds
from benchmarks.whole_process import measured
from jaxrel.catalogue import paths
from tests.deterioration.surface_ode import grow

SAMPLES, BATCH, SOLVED, YEARS = 1_000_000, 4000, 500, 20
TOLERANCES = 1e-2, 3e-3, 1e-3, 3e-4, 1e-4, 3e-5, 1e-5, 1e-6
LIVES = """[deterioration]
law = "fatigue-life"
growth = "surface-crack"
life = { column = "life" }
detail = "D"
environment = "air"
thickness = 20
cycles_per_year = 5e6
stress_shape = 0.8

[deterioration.variables]
initial_depth = { distribution = "exponential", mean = 0.11 }
attachment_length = 30
bending_share = 0.5
log_c = { correlation = 0.4 }

[deterioration.variables.stress_factor]
distribution = "lognormal"
mean = 1
cov = 0.2
normal_correlation = [{ groups = "zone", value = 0.6 }]

"""


def cracks():
    random = np.random.default_rng(0)
    by_median = lambda median, cov: random.lognormal(math.log(median), math.log1p(cov**2) ** 0.5, SAMPLES)
    stress = random.normal(6.4839, 0.2 * 6.4839, SAMPLES).clip(0.1) * math.gamma(1 + 1 / 0.8)
    scale = (11 + 77 * math.exp(-17 / 52)) * (25 / 16 * -math.log(0.95)) ** 0.25
    v = {
        "initial_depth": random.exponential(0.1603, SAMPLES),
        "log_c": random.normal(-27.6302, 0.4599, SAMPLES),
        "stress_range": stress,
        "peak_stress": stress / 2,
        "toughness": (20 + scale * random.weibull(4, SAMPLES)) * 1000**0.5,
        "yield_strength": by_median(355, 0.07),
        "residual_stress": by_median(300, 0.2),
        "fad_resistance": by_median(1.7, 0.18),
    }
    fixed = {"initial_aspect": 0.2, "thickness": 16, "bending_share": 0.81, "attachment_length": 1.17 * 16}
    fixed |= {"exponent": 3, "cycles_per_year": 3.5e7, "residual_bending_share": 0.81}
    return v | {name: np.full(SAMPLES, float(value)) for name, value in fixed.items()}


def million():
    v = cracks()
    run = jax.jit(lambda v: jax.lax.map(rel.SurfaceCrack().failure_age, v, batch_size=BATCH))
    (first, lives), (later, _) = (processor_seconds(lambda: run(v)) for _ in range(2))
    some = [{name: float(column[i]) for name, column in v.items()} for i in range(SOLVED)]
    solve = lambda tolerance: np.array([grow(one, tolerance)[0] for one in some])
    exact = solve(1e-9)
    worst = lambda found: np.max(np.abs(found[exact > 0] / exact[exact > 0] - 1))
    for tolerance in TOLERANCES:
        seconds, solved = processor_seconds(lambda tolerance=tolerance: solve(tolerance))
        if worst(solved) <= 0.005:
            break
    peer = seconds * SAMPLES / SOLVED
    print(f"Failed in {YEARS} years: {np.mean(lives <= YEARS):.4f}")
    rows = [
        (
            "jaxrel, first call",
            f"{first:.1f}",
            f"{peer / first:.0f}",
            f"{worst(np.array(lives[:SOLVED])):.2%}",
        ),
        ("jaxrel, later", f"{later:.1f}", f"{peer / later:.0f}", ""),
        (f"solve_ivp at {tolerance:g}, scaled up", f"{peer:.0f}", 1, f"{worst(solved):.2%}"),
    ]
    print_table(["a million cracks", "processor seconds", "ratio", "largest error of a life"], rows)


def with_surface_cracks(folder):
    """The welds keep their stresses: each gets the life that the design curve gives it."""
    for path in paths()["jacket"].parent.iterdir():
        (folder / path.name).write_bytes(path.read_bytes())
    header, *rows = (folder / "welds.csv").read_text().split()
    curve = vars(rel.standards.named("s-n/D/air")) | {"cycles_per_year": 5e6, "stress_shape": 0.8}
    life = jax.vmap(
        lambda q: rel.Miner().failure_age(jax.tree.map(jax.numpy.asarray, curve) | {"stress_scale": q})
    )
    lives = life(np.array([float(row.split(",")[2]) for row in rows]))
    lines = [f"{row},{years:.0f}" for row, years in zip(rows, lives, strict=True)]
    (folder / "welds.csv").write_text("\n".join([f"{header},life", *lines]))
    text = (folder / "case.toml").read_text()
    (folder / "case.toml").write_text(
        text[: text.index("[deterioration]")] + LIVES + text[text.index("[structure]") :]
    )
    return folder / "case.toml"


def jackets():
    with tempfile.TemporaryDirectory() as scratch:
        cases = {"jacket": "jacket", "with surface cracks": str(with_surface_cracks(Path(scratch)))}
        run = lambda case: f"{measured(['-m', 'jaxrel', 'run', case], Path(scratch) / 'cache')[0]:.0f}"
        print_table(
            ["`jaxrel run`", "first call, s", "second call, s"],
            ((name, run(case), run(case)) for name, case in cases.items()),
        )


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    million()
    jackets()
