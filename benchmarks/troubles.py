"""The default run on troubled blocks, held against the simulated truth.

A run is right if at least 85% of the photos are adjusted, each within 5 of its standard deviations, and thinned if it
is right for fewer. It is wrong if a photo is farther off and the verdict is not `failed`; otherwise it has stopped.
The seeds of the runs that are not right, or whose mends are not those of their fault, are printed.
"""

import sys
from functools import partial

import numpy as np
from common import ROOT, on_all_cores, parser, publish

import bundle

sys.path.append(str(ROOT))
from tests import troubles

OUTCOMES = ("right", "thinned", "stopped", "wrong")


def random_block(seed, fewest_points=15, **settings):
    """A drone or an aerial block, with the generator for whatever is to be planted in it."""
    random = np.random.default_rng(seed)
    drone = {"flying_height": 90, "focal_length": 9, "pixel_size": 0.0024, "width": 3600, "height": 5400, "jitter": 2}
    drone |= {"forward_overlap": random.choice([0.7, 0.8]), "side_overlap": random.choice([0.6, 0.7])}
    aerial = {"forward_overlap": random.choice([0.6, 0.8]), "side_overlap": random.choice([0.3, 0.6])}
    chosen = drone if random.random() < 0.5 else aerial
    chosen |= {
        "strips": random.integers(3, 7),
        "photos_per_strip": random.integers(6, 13),
        "points_per_photo": np.exp(random.uniform(np.log(fewest_points), np.log(200))),
        "control": random.choice(["perimeter", "grid"]),
        "control_spacing": random.uniform(3, 6),
        "navigation": random.choice(["positions", "positions", "opk"]),
        "navigation_sigma": random.choice([0.02, 0.05, 1.5]),
        "start": random.choice(["photos", "none"]),
        "start_angle_error": random.choice([0.3, 1.0]),
        "estimate": random.choice(["", "f,k1"]),
        "camera_error": random.choice([5, 100]),
    }
    chosen = {name: value.item() if isinstance(value, np.generic) else value for name, value in chosen.items()}
    return *bundle.simulate(**chosen | settings, seed=seed), random


def judged(block, truth):
    """The outcome, and the result if there is one."""
    try:
        result = bundle.adjust(block, threads=1)
    except bundle.AdjustmentError:
        return "stopped", None
    if result.verdict == "failed":
        return "stopped", result
    if troubles.worst_error(result, block, truth) > 5:
        return "wrong", result
    return "right" if len(result.photos) >= 0.85 * len(block.photos) else "thinned", result


def _stretch(block, random, size):
    length = random.integers(4, len(block.photos) // 2)
    first = random.integers(0, len(block.photos) - length + 1)
    return troubles.with_stretch(block, first, first + length, size * random.normal(size=3))


NAVIGATION = {  # each with the mends that name it rightly
    "shift": (lambda b, t, r, size: troubles.moved(b, size * r.normal(size=3)), {"shift"}),
    "heights 10 to 100 m off": (
        lambda b, t, r, size: troubles.moved(b, [0, 0, r.choice([-1, 1]) * r.uniform(10, 100)]),
        {"shift"},
    ),
    "shift of each strip": (lambda b, t, r, size: troubles.moved(b, size * r.normal(size=(9, 3))[t.strip]), {"shift"}),
    "stretch": (lambda b, t, r, size: _stretch(b, r, size), {"stretch"}),
    "lag": (lambda b, t, r, size: troubles.with_lag(b, t, min(size, 3.0)), {"lag", "lever arm"}),
    "shift and stretch": (
        lambda b, t, r, size: _stretch(troubles.moved(b, size * r.normal(size=3)), r, size),
        {"shift", "stretch"},
    ),
    "shift and 5% mismatches": (
        lambda b, t, r, size: troubles.with_mismatches(troubles.moved(b, size * r.normal(size=3)), 0.05, r),
        {"shift"},
    ),
    "geotags one off": (
        lambda b, t, r, size: troubles.with_geotags_one_off(b, r.choice([0, len(b.photos) // 2])),
        {"navigation"},
    ),
    "positions turned": (  # and not the attitudes with them
        lambda b, t, r, size: troubles.with_turned_positions(b, r.uniform(1, 4)),
        {"site calibration", "boresight"},
    ),
    "noise": (lambda b, t, r, size: troubles.moved(b, size * r.normal(size=t.position.shape)), set()),
}


def sound(seed):
    """Like the next two, it gives a block, its truth, and the mends that name its fault rightly."""
    return *random_block(seed, fewest_points=30)[:2], set()


def mismatches(seed):
    block, truth, random = random_block(seed, **({"navigation": "none"} if seed % 2 else {}))
    return troubles.with_mismatches(block, random.uniform(0, 0.1), random), truth, set()


def navigation(seed):
    plant, mends = list(NAVIGATION.values())[seed % len(NAVIGATION)]
    block, truth, random = random_block(seed, fewest_points=30)
    size = block.navigation.sigma_position.max() * np.exp(random.uniform(np.log(10), np.log(300)))
    return plant(block, truth, random, min(size, 20.0)), truth, mends


def trial(trouble, seed):
    """The outcome, whether the run made just the mends of its fault, and whether its verdict is `sound`."""
    block, truth, expected = trouble(seed)
    outcome, result = judged(block, truth)
    mends = set() if result is None else {mend["mend"] for mend in result.mends}
    is_named = result is not None and mends <= expected and bool(mends) == bool(expected)
    if outcome != "right" or not is_named:
        print(f"{trouble.__name__}, seed {seed}: {outcome}, with the mends {sorted(mends)}", file=sys.stderr)
    return outcome, is_named, result is not None and result.verdict == "sound"


def tally(trouble, seeds):
    outcomes, named, trusted = zip(*on_all_cores(partial(trial, trouble), seeds), strict=True)
    return trouble.__name__, *map(outcomes.count, OUTCOMES), sum(named), sum(trusted)


if __name__ == "__main__":
    command = parser(__doc__)
    command.add_argument("--blocks", type=int, default=50, help="of each kind")
    command.add_argument("--first", type=int, default=1, help="the first seed")
    given = command.parse_args()
    seeds = range(given.first, given.first + given.blocks)
    rows = (tally(trouble, seeds) for trouble in (sound, mismatches, navigation))
    publish("troubles", ("simulated", *OUTCOMES, "named", "`sound`"), rows)
