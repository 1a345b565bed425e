"""The default run on simulated flights with ordinary imperfections, as ../shared/cases/flights/score.py scores it."""

import sys
from collections import Counter

import numpy as np
from common import CORES, SHARED, on_all_cores, parser, publish

sys.path.append(str(SHARED / "cases" / "flights"))
from score import score

OUTCOMES = ("right", "vague", "warned", "wrong", "stopped")

if __name__ == "__main__":
    command = parser(__doc__)
    command.add_argument("--flights", type=int, default=100)
    seeds = range(1, command.parse_args().flights + 1)
    parts = on_all_cores(score, [seeds[core::CORES] for core in range(min(CORES, len(seeds)))])
    finished = [sum(part[outcome] for outcome in OUTCOMES) - part["stopped"] for part in parts]
    covered = np.average([part["covered"] for part in parts], weights=finished)
    counts = sum(parts, Counter())
    publish("flights", (*OUTCOMES, "covered"), [(*(counts[outcome] for outcome in OUTCOMES), f"{covered:.1%}")])
