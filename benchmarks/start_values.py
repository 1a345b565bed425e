"""How much longer an adjustment takes with no start values, on a shuffled simulated block. Compiled code is warm.

python benchmarks/start_values.py [STRIPS PHOTOS_PER_STRIP]
"""

import sys
import time

import bundle
from blocks.simulator import Simulation, simulate

TARGET = 10.0


def timed(settings: Simulation) -> tuple[float, float]:
    """The best of three runs' seconds, and sigma0."""
    block, _ = simulate(settings)
    seconds = []
    for _ in range(3):
        began = time.perf_counter()
        result = bundle.adjust(block, blunders="report", statistics=False)
        seconds.append(time.perf_counter() - began)
    if not result.converged:
        sys.exit(f"no convergence with start = {settings.start}")
    return min(seconds), result.sigma0


def main(strips: int = 10, photos_per_strip: int = 50) -> int:
    settings = Simulation(strips=strips, photos_per_strip=photos_per_strip, shuffle=True)
    runs = {start: timed(settings.changed(start=start)) for start in ("photos", "positions", "none")}
    print(f"{strips * photos_per_strip:,} photos\n{'start values':14}{'seconds':>8}{'ratio':>7}{'sigma0':>10}")
    for start, (seconds, sigma0) in runs.items():
        print(f"{start:14}{seconds:8.2f}{seconds / runs['photos'][0]:7.1f}{sigma0:10.6f}")
    met = runs["none"][0] <= TARGET * runs["photos"][0] and abs(runs["none"][1] - runs["photos"][1]) < 1e-4
    print(f"The same minimum in at most {TARGET:g} times as long: {'met' if met else 'MISSED'}")
    return 0 if met else 1


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
