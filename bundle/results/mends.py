"""Mends as they have come out.

One that frees unknowns is worded when it is made, from a first estimate. The run then goes on, and the tables end with
other values. So its reason is worded anew, from those tables.
"""

from collections.abc import Mapping
from dataclasses import replace

from blocks.cameras import Camera
from bundle.hypotheses.descriptions import of_a_boresight
from bundle.hypotheses.mends import Mend
from bundle.results.table import Table
from bundle.wording import figure, first_few, in_words

_NAMED = 4
_OF_THE_IMAGES = {"lens": "The lens is not as it was held", "affinity": "The images are stretched or sheared"}


def as_it_came_out(mend: Mend, stated: Mapping[str, Camera], cameras: Table, navigation_parameters: Table) -> Mend:
    """For one of the task's mends. `stated` are the cameras of the input."""
    estimated = [row for row in cameras.rows() if row["sigma"] > 0]
    if "readout" in mend.keywords:
        readouts = [
            f"{figure(row['value'])} ± {row['sigma']:.1g} seconds in camera {row['camera']}"
            for row in estimated
            if row["parameter"] == "readout"
        ]
        reason = f"The photos show a rolling shutter, with a readout of {first_few(readouts, _NAMED)}."
        return replace(mend, reason=reason) if readouts else mend
    if mend.is_of_the_cameras and mend.mend in _OF_THE_IMAGES:
        freed = {
            row["parameter"]: None
            for row in estimated
            if row["camera"] not in stated or row["parameter"] not in (*stated[row["camera"]].estimate, "readout")
        }
        reason = f"{_OF_THE_IMAGES[mend.mend]}, so {in_words(list(freed))} had to be estimated."
        return replace(mend, reason=reason) if freed else mend
    angles = navigation_parameters["value"][navigation_parameters["parameter"] == "boresight"]
    return replace(mend, reason=of_a_boresight(angles)) if mend.mend == "boresight" and len(angles) == 3 else mend
