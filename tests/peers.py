"""The small problems as OpenTURNS events, with symbolic functions: its fastest form."""

import openturns as ot

normals = lambda count: [ot.Normal()] * count
lognormal = lambda mean, std: ot.LogNormalMuSigma(mean, std).getDistribution()
total = lambda term, numbers: " + ".join(term.format(i) for i in numbers)

PEERS = {
    "RP8": (
        "x1 + 2 * x2 + 2 * x3 + x4 - 5 * x5 - 5 * x6",
        [*[lognormal(120, 12)] * 4, lognormal(50, 10), lognormal(40, 8)],
    ),
    "RP14": (
        "x1 - 32 / (pi_ * x2^3) * sqrt((x3 * x4)^2 / 16 + x5^2)",
        [
            ot.Uniform(70, 80),
            ot.Normal(39, 0.1),
            ot.GumbelMuSigma(1500, 350).getDistribution(),
            ot.Normal(400, 0.1),
            ot.Normal(250_000, 35_000),
        ],
    ),
    "RP22": ("2.5 - (x1 + x2) / sqrt(2) + 0.1 * (x1 - x2)^2", normals(2)),
    "RP28": ("x1 * x2 - 146.14", [ot.Normal(78064, 11710), ot.Normal(0.0104, 0.00156)]),
    "RP31": ("2 - x2 + 256 * x1^4", normals(2)),
    "RP53": ("sin(2.5 * x1) + 2 - (x1^2 + 4) * (x2 - 1) / 20", [ot.Normal(1.5, 1), ot.Normal(2.5, 1)]),
    "RP54": (total("x{}", range(1, 21)) + " - 8.951", [ot.Exponential(1)] * 20),
    "RP63": (f"0.1 * ({total('x{}^2', range(2, 101))}) - 4.5 - x1", normals(100)),
    "RP75": ("3 - x1 * x2", normals(2)),
    "RP107": (f"5 * sqrt(10) - ({total('x{}', range(1, 11))})", normals(10)),
    "RP110": ("min(x1 <= 3.5 ? 0.85 - 0.1 * x1 : 4 - x1, x2 <= 2 ? 2.3 - x2 : 0.5 - 0.1 * x2)", normals(2)),
    "four branches": (
        "min(3 + 0.1 * (x1 - x2)^2 - abs(x1 + x2) / sqrt(2), 7 / sqrt(2) - abs(x1 - x2))",
        normals(2),
    ),
    "S-N": ("1 - 1e7 * x1^3 / x2", [ot.Normal(50, 12.5), ot.LogNormal(30.5, 0.45)]),
}


def openturns_event(name):
    formula, marginals = PEERS[name]
    g = ot.SymbolicFunction([f"x{i + 1}" for i in range(len(marginals))], [formula])
    standard = all(marginal == ot.Normal() for marginal in marginals)
    law = ot.Normal(len(marginals)) if standard else ot.JointDistribution(marginals)
    return ot.ThresholdEvent(ot.CompositeRandomVector(g, ot.RandomVector(law)), ot.LessOrEqual(), 0.0)


def openturns_search(g, law):
    """From a threshold to the reliability index, by the search alone: `ot.FORM` costs many times as much."""
    in_normal_space = ot.ComposedFunction(g, law.getInverseIsoProbabilisticTransformation())

    def search(threshold):
        solver = ot.AbdoRackwitz(ot.NearestPointProblem(in_normal_space, threshold))
        solver.setStartingPoint([0.0] * law.getDimension())
        solver.run()
        return solver.getResult().getOptimalPoint().norm()

    return search
