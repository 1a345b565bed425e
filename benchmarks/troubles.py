"""The default run on troubled blocks, held against the simulated truth.

    python benchmarks/troubles.py [mismatches sound navigation large wander detectable] [--blocks N] [--first SEED]

A run is right if at least 85% of the photos are adjusted, each within 5 of its standard deviations, and thinned if it
is right for fewer. It is wrong if a photo is farther off and the verdict is not `failed`; otherwise it has stopped.
"""

import argparse
import sys
import time
from collections import Counter
from pathlib import Path

import numpy as np
from common import DRONE, SHARED, header, row

import bundle

sys.path.append(str(Path(__file__).resolve().parents[1]))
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


def with_mismatches(seed):
    block, truth, random = random_block(seed, **({"navigation": "none"} if seed % 2 else {}))
    return troubles.with_mismatches(block, random.uniform(0, 0.1), random), truth


def mismatches(seeds):
    counts = Counter(judged(*with_mismatches(seed))[0] for seed in seeds)
    header("blocks with up to 10% mismatches", *OUTCOMES)
    row(len(seeds), *(counts[outcome] for outcome in OUTCOMES))


def sound(seeds):
    results = (judged(*random_block(seed, fewest_points=30)[:2])[1] for seed in seeds)
    found = [("failed", False) if one is None else (one.verdict, bool(one.mends)) for one in results]
    header("sound blocks with control and GNSS", "with a mend", "not `sound`")
    row(len(seeds), sum(mended for _, mended in found), sum(verdict != "sound" for verdict, _ in found))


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
    "positions turned": (lambda b, t, r, size: troubles.with_turned_positions(b, r.uniform(1, 4)), {"navigation"}),
    "noise": (lambda b, t, r, size: troubles.moved(b, size * r.normal(size=t.position.shape)), set()),
}


def with_trouble(name, seed):
    block, truth, random = random_block(seed, fewest_points=30)
    size = block.navigation.sigma_position.max() * np.exp(random.uniform(np.log(10), np.log(300)))
    return NAVIGATION[name][0](block, truth, random, min(size, 20.0)), truth


def _has_just(result, expected):
    mends = {mend["mend"] for mend in result.mends}
    return mends <= expected and bool(mends) == bool(expected)


def navigation(seeds):
    header(f"trouble, in {len(seeds)} blocks each", *OUTCOMES, "with just its own mends")
    for name, (_, expected) in NAVIGATION.items():
        found = [judged(*with_trouble(name, seed)) for seed in seeds]
        counts = Counter(outcome for outcome, _ in found)
        named = sum(_has_just(one, expected) for _, one in found if one is not None)
        row(name, *(counts[outcome] for outcome in OUTCOMES), named)


def large_block(seed):
    """1,400 photos: a fifth with under 20 points, ten stray parts of three kinds, and positions 16 m too high."""
    settings = {"forward_overlap": 0.75, "side_overlap": 0.6, "points_per_photo": 150, "flying_height": 120}
    block, truth = bundle.simulate(strips=28, photos_per_strip=50, navigation="positions", seed=seed, **settings)
    random = np.random.default_rng(seed)
    strays = [50 * strip + random.integers(5, 40) + np.arange(2 + strip % 3) for strip in range(4, 24, 2)]
    others = np.setdiff1d(np.arange(1400), np.concatenate(strays))
    block = troubles.with_few_points(block, random.choice(others, 280, replace=False), 18, random)
    for number, photos in enumerate(strays):
        block = troubles.with_stray_part(
            block, photos, joined=number % 3, navigated=number % 2 == 0 and number % 3 == 0
        )
    return troubles.moved(block, [0, 0, 16]), truth


def large(seeds):
    header("1,400 photos, seed", "outcome", "verdict", "photos", "mends", "factorisations")
    for seed in seeds:
        outcome, result = judged(*large_block(seed))
        mends = " ".join(mend["options"] for mend in result.mends)
        row(seed, outcome, result.verdict, len(result.photos), mends, result.factorizations)


def wander(seeds):
    """A consumer receiver that wanders by 1.5 m over 100 s, with control at every tenth photo."""
    header("wandering GNSS, photos", "seconds", "factorisations", "verdict", "worst photo, in its sigmas")
    for seed in seeds:
        for strips, length in ((4, 10), (10, 30), (30, 100)):  # the first warms up
            settings = {"navigation": "positions", "navigation_sigma": 0.3, "control_spacing": 10, "seed": seed}
            block, truth = bundle.simulate(strips=strips, photos_per_strip=length, **DRONE | settings)
            block = troubles.with_wander(block, 1.5, 100, np.random.default_rng(seed))
            started, result = time.perf_counter(), bundle.adjust(block)
            seconds, worst = time.perf_counter() - started, float(troubles.worst_error(result, block, truth))
            row(f"{strips * length:,}", seconds, result.factorizations, result.verdict, worst)


def detectable(seeds):
    """Errors of their own stated minimal detectable size: 60 at a time in the images, and one at a time in control."""
    header("errors of the detectable size, in", "planted", "found")
    settings = {"strips": 3, "photos_per_strip": 8, "points_per_photo": 400, "control_spacing": 3}
    blocks = {f"simulated, tail {tail}": bundle.simulate(**settings, noise_tail=tail)[0] for tail in (None, 4)}
    for name, block in (blocks | {"ign-68": bundle.read(SHARED / "blocks/ign-68")}).items():
        row(name, 60 * len(seeds), f"{troubles.found_in_the_images(block, 60, len(seeds)):.0%}")
    fewer = troubles.found_in_the_images(blocks["simulated, tail None"], 20, 3 * len(seeds))
    row("simulated, tail None, 20 at a time", 60 * len(seeds), f"{fewer:.0%}")
    found = []
    for seed in range(4 * len(seeds)):
        own = {"points_per_photo": 40, "navigation": "positions" if seed % 2 else "none", "seed": seed}
        found += troubles.found_in_the_control(bundle.simulate(**settings | own)[0], 8, np.random.default_rng(seed))
    row("simulated control", len(found), f"{np.mean(found):.0%}")


PARTS = {"mismatches": (mismatches, 500), "sound": (sound, 500), "navigation": (navigation, 20), "large": (large, 3)}
PARTS |= {"wander": (wander, 2), "detectable": (detectable, 8)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("parts", nargs="*", default=list(PARTS))
    parser.add_argument("--blocks", type=int)
    parser.add_argument("--first", type=int, default=1)
    arguments = parser.parse_args()
    for part in arguments.parts:
        work, count = PARTS[part]
        work(range(arguments.first, arguments.first + (arguments.blocks or count)))
