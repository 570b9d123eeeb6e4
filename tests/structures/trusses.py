"""Space trusses, and analyses of frames that share no code with jaxrel."""

import itertools

import numpy as np
from scipy import optimize, sparse

import jaxrel as rel


def tower(bays, random):
    """Four legs with both diagonals in each face, which can be lost. As the arguments of `rel.Frame`."""
    corners = [(1, 1), (-1, 1), (-1, -1), (1, -1)]
    nodes = {
        f"{k}.{z}": (x * (2 + 0.3 * (bays - z)), y * 2.0, 3.0 * z)
        for z in range(bays + 1)
        for k, (x, y) in enumerate(corners)
    }
    bars, members = {}, {}
    for z, k in itertools.product(range(bays), range(4)):
        here, beside, above, across = (
            f"{k}.{z}",
            f"{(k + 1) % 4}.{z}",
            f"{k}.{z + 1}",
            f"{(k + 1) % 4}.{z + 1}",
        )
        bars[f"leg {here}"] = rel.Bar(here, above, tension=150 * bays)
        bars[f"ring {here}"] = rel.Bar(above, across, tension=90, compression=70)
        for name, ends in ((f"up {here}", (here, across)), (f"down {here}", (beside, above))):
            bars[name] = rel.Bar(*ends, tension=random.uniform(60, 100), compression=random.uniform(25, 45))
            members[name] = [name]
    return {
        "nodes": nodes,
        "bars": bars,
        "members": members,
        "supports": {f"{k}.0": "pinned" for k in range(4)},
        "load": [{f"{k}.{bays}": force for k in range(4)} for force in ((0.25, 0, 0), (0, -0.25, 0))],
        "permanent": {f"{k}.{bays}": (0, 0, -10) for k in range(4)},
    }


def collapse_load(truss, state):
    free = {name: i for i, name in enumerate(n for n in truss["nodes"] if n not in truss["supports"])}
    lost = set(itertools.compress(truss["members"], state))
    bars = [bar for name, bar in truss["bars"].items() if name not in lost]
    matrix = np.zeros((len(free), 3, len(bars)))
    for column, bar in enumerate(bars):
        axis = np.subtract(truss["nodes"][bar.end], truss["nodes"][bar.start])
        for node, sign in ((bar.start, 1), (bar.end, -1)):
            if node in free:
                matrix[free[node], :, column] = sign * axis / np.linalg.norm(axis)
    vector = lambda forces: np.array([forces.get(node, (0, 0, 0)) for node in free], float).ravel()
    limits = [(-(bar.compression or bar.tension), bar.tension) for bar in bars]

    def largest(load, most):
        equations = sparse.csr_array(np.column_stack([matrix.reshape(-1, len(bars)), vector(load)]))
        cost = np.append(np.zeros(len(bars)), -1)
        return optimize.linprog(
            cost, A_eq=equations, b_eq=-vector(truss["permanent"]), bounds=[*limits, (0, most)]
        )

    return min(-largest(load, None).fun for load in truss["load"]) if largest({}, 0).success else 0.0


def elastic_stresses(frame, lost):
    """The members' cubic mean over the directions, by the direct stiffness method."""
    number = {name: i for i, name in enumerate(frame["nodes"])}
    stiffness, elements = np.zeros((6 * len(number),) * 2), {}
    for name, tube in frame["bars"].items():
        axis = np.subtract(frame["nodes"][tube.end], frame["nodes"][tube.start])
        length, inner = np.linalg.norm(axis), tube.diameter - 2 * tube.thickness
        area, moment = np.pi * (tube.diameter**2 - inner**2) / 4, np.pi * (tube.diameter**4 - inner**4) / 64
        side = np.cross(axis, [0.3, 0.7, 0.2])
        turn = np.kron(np.eye(4), [v / np.linalg.norm(v) for v in (axis, side, np.cross(axis, side))])
        own = np.zeros((12, 12))
        for places, size in (([0, 6], area), ([3, 9], 2 * moment / 2.6)):
            own[np.ix_(places, places)] = size / length * np.array([[1, -1], [-1, 1]])
        bending = (
            np.array([[12, 6, -12, 6], [6, 4, -6, 2], [-12, -6, 12, -6], [6, 2, -6, 4]]) * moment / length**3
        )
        for places, arm in (([1, 5, 7, 11], length), ([2, 4, 8, 10], -length)):
            own[np.ix_(places, places)] = bending * np.outer([1, arm, 1, arm], [1, arm, 1, arm])
        places = (6 * np.array([[number[tube.start]], [number[tube.end]]]) + np.arange(6)).ravel()
        stiffness[np.ix_(places, places)] += turn.T @ own @ turn * (name != lost)
        elements[name] = own @ turn, places, area, 2 * moment / tube.diameter
    free = np.repeat([name not in frame["supports"] for name in number], 6)
    loads = np.zeros((len(number), 6, len(frame["directions"])))
    for node, (force, _, _) in frame["load"].items():
        loads[number[node], :2] = force * np.array(
            [f(np.radians(frame["directions"])) for f in (np.cos, np.sin)]
        )
    motion = np.zeros((len(free), loads.shape[-1]))
    motion[free] = np.linalg.solve(stiffness[np.ix_(free, free)], loads.reshape(motion.shape)[free])
    stresses = []
    for matrix, places, area, modulus in map(elements.get, frame["members"]):
        forces = matrix @ motion[places]
        stresses.append(
            np.abs(forces[0]) / area + np.maximum(np.hypot(*forces[4:6]), np.hypot(*forces[10:])) / modulus
        )
    return (np.array(stresses) ** 3).mean(1) ** (1 / 3)
