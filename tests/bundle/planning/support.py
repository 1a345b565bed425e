"""Blocks and tables for the tests of planning, and for its benchmark."""

from contextlib import contextmanager
from dataclasses import replace
from itertools import combinations

import numpy as np

import bundle
from blocks.block import Control
from blocks.names import Names
from bundle.execution.journal import Journal
from bundle.execution.threads import single_threaded_blas
from bundle.planning.forecast import Shortlist
from bundle.planning.subject import factored
from bundle.run.options import Options
from bundle.run.workspace import Workspace

SIGMA = 0.02
CAMERA = """sigma_image = 0.5
[cameras.aerial]
model = "brown"
f = 80
width = 8000
height = 12000
pixel_size = 0.006
"""
"""The simulator's. From 1000 m it sees 600 m along the flight and 900 m across."""


def surveyed(block, truth, names, random=None):
    """With these of its points as further control, which has noise if a generator is given."""
    old, place = block.control, truth.points[block.points.names.find(names)]
    place = place if random is None else place + SIGMA * random.normal(size=place.shape)
    columns = np.vstack([old.position, place]), np.vstack([old.sigma, np.full(place.shape, SIGMA)])
    control = Control(Names([*old.names, *names]), *columns, np.append(old.check, np.zeros(len(place), bool)))
    return replace(block, control=control)


def chosen(plan):
    return plan.curve["point"][1:].tolist()


def predicted(plan, row=-1):
    return plan.curve.array("rms_plan", "rms_Z")[row]


def in_plan_and_height(values):
    """The RMS of (n, 3) errors or standard deviations."""
    x, y, z = (values**2).mean(axis=0)
    return np.sqrt([x + y, z])


def stated(result):
    return in_plan_and_height(result.points.array("sigma_X", "sigma_Y", "sigma_Z"))


def errors(result, block, truth):
    return result.points.array("X", "Y", "Z") - truth.points[block.points.names.find(result.points["point"])]


def write_table(path, header, rows):
    path.write_text("\n".join([header, *(",".join(map(str, row)) for row in rows)]) + "\n")
    return path


def write_exposures(folder, places, camera=CAMERA):
    """A table of exposures with no angles, and the block.toml beside it that has their camera."""
    (folder / "block.toml").write_text(camera)
    return write_table(folder / "exposures.csv", "photo,X,Y,Z", ((f"p{n}", *xyz) for n, xyz in enumerate(places)))


def strips(lengths, base=240.0, apart=630.0, height=1000.0):
    """Flown east and west in turn, each with so many photos from X = 0 on."""
    lines = ([(base * at, apart * line, height) for at in range(count)] for line, count in enumerate(lengths))
    return np.array([place for line, own in enumerate(lines) for place in own[:: 1 - 2 * (line % 2)]])


@contextmanager
def shortlist_of(block, names, **options):
    """Of a flown block's points."""
    journal = Journal()
    with (
        single_threaded_blas(),
        factored(block, True, (SIGMA, SIGMA), Workspace(Options(**options), journal), journal) as subject,
    ):
        yield Shortlist(subject, subject.cofactors.find(block.points.names.find(names)))


def against_all_subsets(block, names, count, folder, **options):
    """The RMS in space of the plan's choice among some points, and of every subset of as many, the best first."""
    sites = write_table(folder / "sites.csv", "point", zip(names))
    plan = bundle.plan(block, choose=count, sites=sites, sigma_control=SIGMA, **options)
    with shortlist_of(block, names, **options) as shortlist:
        subsets = [np.hypot(*shortlist.rms(np.array(own))) for own in combinations(range(len(names)), count)]
    return np.hypot(*predicted(plan)), np.sort(subsets)
