"""The capacities of the two frames that ship, against nonlinear pushovers in OpenSees.

    pip install openseespy
    python benchmarks/pushovers.py [zayas-frame | oc4-jacket]

Each tube is eight fibre elements of steel that hardly hardens, with large displacements and a bow of L / 500.
The pushover's capacity is the highest load before the frame sways by 2 % of its height.
"""

import itertools
import os
import sys

import numpy as np
import openseespy.opensees as ops

import jaxrel as rel
from jaxrel.structures.limit_analysis import collapse_load

PIECES = 8
BOW = 1 / 500
HARDENING = 1e-3
SWAY = 0.02
STEPS = 120
SHORTEST_STEP = 0.01
FALL = 0.85  # of the highest load, at which a pushover ends


def build(model, lost):
    layout = model.layout
    ops.wipe()
    ops.logFile(os.devnull, "-noEcho")  # it reports each step that is cut
    ops.model("basic", "-ndm", 3, "-ndf", 6)
    out_of_plane = [0, 0, 1, 1, 1, 0] if layout.plane else [0] * 6

    tags = itertools.count(1)

    def node(place, held=(0,) * 6):
        tag = next(tags)
        ops.node(tag, *place)
        if (fixed := np.maximum(held, out_of_plane)).any():
            ops.fix(tag, *fixed.tolist())
        return tag

    for place, held in zip(layout.places.tolist(), layout.held.astype(int), strict=True):
        node(place, held)
    for bar, (diameter, wall, strength, modulus, *_) in enumerate(zip(*layout.sections, strict=True)):
        if bar in lost:
            continue
        tag, axis = bar + 1, layout.axes[bar]
        side = np.array([0, 0, 1.0]) if layout.plane else np.cross(axis, [0.1, 0.2, 1])
        side /= np.linalg.norm(side)
        ops.geomTransf("Corotational", tag, *side)
        ops.uniaxialMaterial("Steel01", tag, strength, modulus, HARDENING)
        ops.section("Fiber", tag, "-GJ", modulus / 1.3 * layout.sections.second_moment[bar])
        ops.patch("circ", tag, 16, 1, 0, 0, diameter / 2 - wall, diameter / 2, 0, 360)
        ops.beamIntegration("Legendre", tag, tag, 2)
        bow = BOW * (np.cross(side, axis) if layout.plane else side * layout.lengths[bar])
        start, end = layout.ends[bar].tolist()
        along = np.arange(1, PIECES) / PIECES
        inner = [node(layout.places[start] + share * axis + np.sin(np.pi * share) * bow) for share in along]
        chain = [start + 1, *inner, end + 1]
        for piece in range(PIECES):
            ops.element("dispBeamColumn", PIECES * tag + piece, *chain[piece : piece + 2], tag, tag)


def apply(tag, forces):
    ops.timeSeries("Linear", tag)
    ops.pattern("Plain", tag, tag)
    for node in np.flatnonzero(forces.any(1)).tolist():
        ops.load(node + 1, *forces[node])


def pushover(model, lost, case):
    """The highest load factor, and whether the analysis ended by itself, and not for want of convergence."""
    layout, forces = model.layout, model.cases[case]
    build(model, lost)
    ops.system("UmfPack")
    ops.numberer("RCM")
    ops.constraints("Plain")
    ops.test("NormDispIncr", 1e-5, 15)
    ops.algorithm("Newton")
    apply(1, model.permanent + layout.weight())
    ops.integrator("LoadControl", 1.0)
    ops.analysis("Static")
    assert ops.analyze(1) == 0
    ops.loadConst("-time", 0.0)
    apply(2, forces)
    node = np.argmax(np.where(forces.any(1), layout.places[:, layout.up], -np.inf))
    direction = np.abs(forces[node, :3]).argmax()
    full = SWAY * np.ptp(layout.places[:, layout.up]) / STEPS * np.sign(forces[node, direction])
    highest, done, share = 0.0, 0.0, 4.0
    while done < STEPS:
        ops.integrator("DisplacementControl", int(node) + 1, int(direction) + 1, share * full)
        if ops.analyze(1) != 0:
            if (share := share / 4) < SHORTEST_STEP:
                return highest, False
            continue
        done, share = done + share, min(2 * share, 2.0)
        highest = max(highest, ops.getTime())
        if ops.getTime() < FALL * highest:
            break
    return highest, True


def compare(name):
    model = rel.examples.load(name).system.structure.model
    bars = model.layout.bars
    # The jacket has the symmetries of a square, so half of one face stands for all braces.
    members = [
        i
        for i, bar in enumerate(model.members)
        if name != "oc4-jacket" or bars[bar][0] + bars[bar][3:5] == "AAB"
    ]
    print(f"{name}\n| lost | jaxrel | OpenSees | ratio | by direction |\n|---|---|---|---|---|")
    for member in [None, *members]:
        state = np.arange(len(model.members)) == member
        ours = np.array(
            [collapse_load(model.mechanisms(state, cases=[case])) for case in range(len(model.cases))]
        )
        # Of the jacket's eight directions: both along the face, and the weakest diagonal.
        cases = range(2) if len(ours) == 2 else [0, 4, 1 + 2 * ours[1::2].argmin()]
        theirs, ended = zip(*(pushover(model, model.members[state], case) for case in cases), strict=True)
        each = ", ".join(
            f"{ours[c]:.3g} / {peak:.3g}{'' if ok else '*'}"
            for c, peak, ok in zip(cases, theirs, ended, strict=True)
        )
        lost = "none" if member is None else bars[model.members[member]]
        print(
            f"| {lost} | {ours.min():.3g} | {min(theirs):.3g} | {ours.min() / min(theirs):.2f} | {each} |",
            flush=True,
        )


if __name__ == "__main__":
    for name in sys.argv[1:] or ["zayas-frame", "oc4-jacket"]:
        compare(name)
    print("* It stopped converging, so its capacity is at least this.")
