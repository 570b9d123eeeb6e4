"""A surface crack by an adaptive solver, in scalar Python. It shares no code with the law."""

from math import cos, exp, hypot, inf, log, pi, sqrt

from scipy.integrate import solve_ivp


def magnification(v, a, bending):
    if "attachment_length" not in v:
        return 1
    x, length = a / v["thickness"], v["attachment_length"] / v["thickness"]
    if bending and length <= 1:
        limit, shallow, deep = 0.03 * length**0.55, 0.45 * length**0.21, 0.68 * x ** (-0.19 * length**0.21)
    elif bending:
        limit, shallow, deep = 0.03, 0.45, 0.68 * x**-0.19
    elif length <= 2:
        limit, shallow, deep = 0.05 * length**0.55, 0.51 * length**0.27, 0.83 * x ** (-0.15 * length**0.46)
    else:
        limit, shallow, deep = 0.073, 0.615, 0.83 * x**-0.2
    return max(1, shallow * x**-0.31 if x <= limit else deep)


def factors(v, a, c):
    """Y at the depth and at the surface."""
    x, r = a / v["thickness"], min(a / c, c / a)
    if a <= c:
        f = (
            1.13
            - 0.09 * r
            + (0.89 / (0.2 + r) - 0.54) * x**2
            + (0.5 - 1 / (0.65 + r) + 14 * (1 - r) ** 24) * x**4
        )
        deep, surface = f, f * (1.1 + 0.35 * x**2) * sqrt(r)
        h_deep = 1 - (1.22 + 0.12 * r) * x + (0.55 - 1.05 * r**0.75 + 0.47 * r**1.5) * x**2
        h_surface = 1 - 0.34 * x - 0.11 * r * x
    else:
        f = sqrt(r) * (1 + 0.04 * r) + 0.2 * r**4 * x**2 - 0.11 * r**4 * x**4
        deep, surface = f * sqrt(r), f * (1.1 + 0.35 * r * x**2)
        h_deep = 1 + (0.77 * r - 2.11) * x + (0.55 - 0.72 * r**0.75 + 0.14 * r**1.5) * x**2
        h_surface = 1 - (0.04 + 0.41 * r) * x + (0.55 - 1.93 * r**0.75 + 1.38 * r**1.5) * x**2
    angle = min(pi * c / v["width"] * sqrt(x), 1.569) if "width" in v else 0
    scale, share = 1 / sqrt((1 + 1.464 * r**1.65) * cos(angle)), v.get("bending_share", 0)
    load = lambda at, h: (1 - share) * magnification(v, at, False) + share * h * magnification(v, at, True)
    return max(scale * deep * load(a, h_deep), 1e-3), scale * surface * load(0.15, h_surface)


def margin(v, a, c):
    share, peak, wall = v.get("bending_share", 0), v["peak_stress"], v["thickness"]
    plate = {name: v[name] for name in ("thickness", "width") if name in v}
    residual = factors(plate | {"bending_share": v.get("residual_bending_share", 0)}, a, c)[0]
    stress = peak * factors(v, a, c)[0] + v.get("residual_stress", 0) * residual
    brittle = stress * sqrt(pi * a) / v["toughness"]
    width = v.get("width", inf)
    left = 1 - (
        (a / wall) / (1 + wall / c) if width >= 2 * (c + wall) else a * min(2 * c, width) / (wall * width)
    )
    reference = (share * peak + sqrt((share * peak) ** 2 + 9 * ((1 - share) * peak * left) ** 2)) / (
        3 * left**2
    )
    return v["fad_resistance"] - hypot(brittle, reference / v["yield_strength"])


def grow(v, tolerance=1e-9, dense=False):
    """The life, and a function from ln depth to (ln c, age). With ln depth for the time, no step is stiff."""
    first, m = v["initial_depth"], v["exponent"]
    half_length = first / v["initial_aspect"]
    level = exp(v["log_c"]) * v["cycles_per_year"] * v["stress_range"] ** m

    def rates(log_a, state):
        a, c = exp(log_a), exp(min(max(state[0], -20), 20))
        deep, surface = factors(v, a, c)
        return a / c * (surface / deep) ** m, a / (deep * sqrt(pi * a)) ** m

    def fracture(log_a, state):
        return margin(v, exp(log_a), exp(state[0]))

    fracture.terminal = True
    if "toughness" in v and margin(v, first, half_length) <= 0:
        return 0.0, None
    solution = solve_ivp(
        rates,
        (log(first), log(v.get("critical_depth", v["thickness"]))),
        (log(half_length), 0),
        rtol=tolerance,
        atol=tolerance / 100,
        events=fracture if "toughness" in v else None,
        dense_output=dense,
    )
    return solution.y[1, -1] / level, lambda log_a: solution.sol(log_a) / [1, level]


def random_cracks(random, count, *optional):
    """Variables by name, over the whole range that welds have. `optional` names the further ones."""
    spread = lambda low, high: low * (high / low) ** random.random(count)
    thickness = spread(8, 80)
    v = {
        "thickness": thickness,
        "initial_depth": spread(0.01, 4),
        "initial_aspect": spread(0.05, 1.5),
        "exponent": spread(2.5, 4),
        "log_c": -29 + random.standard_normal(count),
        "stress_range": spread(10, 60),
        "cycles_per_year": spread(1e6, 1e7),
    }
    others = {
        "bending_share": 0.9 * random.random(count),
        "attachment_length": thickness * spread(0.3, 4),
        "width": thickness * spread(60, 200),
        "toughness": spread(1500, 5000),
        "yield_strength": spread(300, 450),
        "peak_stress": spread(100, 300),
        "fad_resistance": spread(1.2, 2),
        "residual_stress": spread(100, 300),
        "residual_bending_share": random.random(count),
    }
    return v | {name: others[name] for name in optional}
