"""How good a plan is, and how fast. All blocks are simulated.

python benchmarks/planning.py flights    the predicted RMS against the true errors of 200 flights
python benchmarks/planning.py exposures  the same for a plan that was made from a table of exposures
python benchmarks/planning.py subsets    the choice against all subsets of the sites
python benchmarks/planning.py grids      the points that reach the accuracy of an even grid
python benchmarks/planning.py speed      20 points among 100,000 in 2,000 photos, against the adjustment
"""

import sys
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
from common import BLOCKS, parser, publish, timed
from scipy.optimize import linear_sum_assignment
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

import bundle

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
from tests.bundle.planning import support
from tests.bundle.planning.support import SIGMA, chosen, in_plan_and_height, predicted, stated, surveyed

FLIGHTS = 200
SMALL = {"strips": 3, "photos_per_strip": 7, "points_per_photo": 100, "control": "none"}
DRONE = """sigma_image = 0.7
[cameras.drone]
model = "brown"
f = 8.8
width = 5472
height = 3648
pixel_size = 0.00241
estimate = ["f", "x0", "y0", "k1", "k2", "p1", "p2"]
"""
"""From 100 m it sees 100 m along the flight and 150 m across."""


def _borne_out(title, plan, flown, count=FLIGHTS, **options):
    """`flown` gives a block with the plan's control and its truth, for a seed."""
    true, said = [], []
    for block, truth in map(flown, range(1, count + 1)):
        with bundle.adjust(block, threads=1, **options) as result:
            true.append(in_plan_and_height(support.errors(result, block, truth)))
            said.append(stated(result))
    true, said = (np.sqrt(np.mean(np.square(own), axis=0)) / predicted(plan) for own in (true, said))
    return title, count, *predicted(plan), *(" / ".join(f"{ratio:.3f}" for ratio in own) for own in (said, true))


def flights(folder):
    exact, truth = bundle.simulate(**SMALL, noise=0.0)

    def with_noise(seed, names=()):
        random = np.random.default_rng(seed)
        rows = replace(
            exact.observations, xy=exact.observations.xy + 0.5 * random.normal(size=(len(exact.observations), 2))
        )
        return surveyed(replace(exact, observations=rows, sigma_image=0.5), truth, names, random), truth

    for options in ({"blunders": "report"}, {}):
        plan = bundle.plan(with_noise(0)[0], choose=8, sigma_control=SIGMA, **options)
        title = f"one block with new noise{', --blunders report' * bool(options)}"
        yield _borne_out(title, plan, lambda seed, plan=plan: with_noise(seed, chosen(plan)), **options)


def exposures(folder):
    """Each flight has its own path and tie points, and its control is the free point nearest to each site."""
    drone = SMALL | {"forward_overlap": 0.8, "side_overlap": 0.6, "photos_per_strip": 10, "navigation": "positions"}
    table = support.write_exposures(folder, bundle.simulate(**drone, jitter=0)[1].position)
    plan = bundle.plan(table, choose=8, ground=0, tie_points=100, sigma_control=SIGMA, sigma_navigation=0.05)

    def as_planned(seed, **effects):
        block, truth = bundle.simulate(**drone, **effects, jitter=0.3, relief=10, seed=seed)
        distances = cdist(plan.curve.array("X", "Y")[1:], truth.points[:, :2])
        nearest = linear_sum_assignment(distances)[1]
        return surveyed(block, truth, block.points.names.take(nearest), np.random.default_rng(seed)), truth

    yield _borne_out("as planned", plan, as_planned)
    flaws = {"deformation": 0.2, "wrong_lens": "f,k1", "wander": 0.05}
    yield _borne_out("with a flawed lens and wander", plan, lambda seed: as_planned(seed, **flaws), FLIGHTS // 4)


def subsets(folder):
    kinds = {
        "no control": {},
        "corners": {"control": "corners"},
        "RTK": {"navigation": "positions"},
        "self-calibration": {"estimate": "f,k1,k2"},
    }
    for name, settings in kinds.items():
        for count in (3, 5):
            ratios = []
            for seed in range(4):
                block, _ = bundle.simulate(**SMALL | {"points_per_photo": 40} | settings, seed=seed)
                ties = np.arange(len(block.control), len(block.points))
                names = block.points.names.take(np.random.default_rng(seed).choice(ties, 10, replace=False))
                ours, others = support.against_all_subsets(block, names.tolist(), count, folder, threads=1)
                ratios.append([ours / others[0], np.median(others) / others[0]])
            yield (name, count, len(others), f"{np.max(ratios, axis=0)[0]:.3f}", float(np.median(ratios, axis=0)[1]))


def _grid(places, columns, rows, margin=30.0):
    """It spans the exposures and a margin beside the outer strips, and keeps the nodes that lie under the flight."""
    (left, bottom), (right, top) = places[:, :2].min(axis=0), places[:, :2].max(axis=0)
    nodes = np.stack(np.meshgrid(np.linspace(left, right, columns), np.linspace(bottom - margin, top + margin, rows)))
    nodes = nodes.reshape(2, -1).T
    return nodes[KDTree(places[:, :2]).query(nodes, p=np.inf)[0] <= margin + 1e-6]


def grids(folder):
    shapes = {
        "L": ([31] * 4 + [13] * 6, [(4, 4), (6, 6)]),
        "corridor": ([80] * 2, [(6, 2), (11, 2)]),
    }
    for name, (lengths, sizes) in shapes.items():
        places = support.strips(lengths, base=25.0, apart=60.0, height=100.0)
        table = support.write_exposures(folder, places, DRONE)
        for receiver, sigma in (("none", None), ("RTK", (0.02, 0.04))):
            options = {"ground": 0, "tie_points": 60, "sigma_control": (0.01, 0.02), "sigma_navigation": sigma}
            for size in sizes:
                nodes = _grid(places, *size)
                even = bundle.plan(
                    table, choose=len(nodes), sites=support.write_table(folder / "grid.csv", "X,Y", nodes), **options
                )
                count = len(chosen(bundle.plan(table, accuracy=predicted(even), **options)))
                yield (
                    f"{name}, {len(places)} photos",
                    receiver,
                    len(nodes),
                    *predicted(even),
                    count,
                    f"{1 - count / len(nodes):.0%}",
                )


def speed(folder):
    for name, settings in {
        "corners": {"control": "corners"},
        "RTK": {"control": "none", "navigation": "positions"},
    }.items():
        block, truth = bundle.simulate(**BLOCKS["aerial-2000"], points_per_photo=175, **settings)
        adjusting, _ = timed(lambda block=block: bundle.adjust(block).close())
        planning, plan = timed(lambda block=block: bundle.plan(block, choose=20, sigma_control=SIGMA), warm=True)
        with bundle.adjust(surveyed(block, truth, chosen(plan))) as result:
            ratios = " / ".join(f"{ratio:.3f}" for ratio in predicted(plan) / stated(result))
            yield (name, f"{len(block.points):,}", adjusting, planning, planning / adjusting, ratios)


_BORNE_OUT = "flights", "count", "predicted in plan, m", "in height, m", "stated over predicted", "true over predicted"
TABLES = {
    flights: _BORNE_OUT,
    exposures: _BORNE_OUT,
    subsets: ("block", "points", "subsets", "choice over best, worst of 4 blocks", "median subset over best"),
    grids: ("block", "positions", "even grid", "its RMS in plan, m", "in height, m", "planned points", "saved"),
    speed: ("2,000 photos", "points", "adjust, s", "plan, s", "ratio", "predicted / stated"),
}

if __name__ == "__main__":
    (command := parser(__doc__)).add_argument("parts", nargs="*")
    parts = {part.__name__: part for part in TABLES}
    for name in command.parse_args().parts or parts:
        with tempfile.TemporaryDirectory() as scratch:
            publish(f"planning-{name}", TABLES[parts[name]], parts[name](Path(scratch)))
