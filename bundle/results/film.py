"""What the fiducial marks of scans have shown: the tables, and the findings."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from blocks.film import Rectified
from blocks.film.interior import LIMIT
from bundle.findings import Code, Finding, Severity, subjects_at
from bundle.results.table import Table, spread
from bundle.wording import counted, figure, first_few

_TERMS = ("a1", "a2", "a0", "b1", "b2", "b0")
_NAMED = 8


def film_tables(film: Rectified | None) -> dict[str, Table]:
    if film is None or len(film.given.fiducials) == 0:
        return {}
    interior, marks, names = film.interior, film.given.fiducials, film.given.photos.names
    scans = np.flatnonzero(np.isfinite(interior.rms))
    terms = spread(_TERMS, interior.camera_from_scan[scans].reshape(-1, len(_TERMS)))
    of_scans: dict[str, Any] = {"photo": names.take(scans), **dict(sorted(terms.items())), "rms": interior.rms[scans]}
    of_scans["marks"] = np.bincount(marks.photo[interior.used], minlength=len(names))[scans]
    action = np.where(interior.wrong, np.where(interior.used, "reported", "removed"), "used")
    of_marks = {"photo": names.take(marks.photo), "mark": marks.mark, **spread("xy", interior.residuals, "v")}
    return {"interior": Table.of(of_scans), "fiducials": Table.of(of_marks | {"action": action})}


def of_the_film(film: Rectified | None) -> Iterator[Finding]:
    if film is None or len(film.given.fiducials) == 0:
        return
    interior, marks, names = film.interior, film.given.fiducials, film.given.photos.names
    if len(wrong := np.flatnonzero(interior.wrong)):
        misses, is_used = np.linalg.norm(interior.residuals, axis=1), interior.used[wrong].any()
        each = [f"mark {marks.mark[row]} of {names[marks.photo[row]]} ({figure(misses[row])} pixels)" for row in wrong]
        statement = f"{counted(len(wrong), 'fiducial mark')} did not fit: {first_few(each, _NAMED)}."
        statement += "" if is_used else " Each scan was oriented by its other marks."
        remedy = "Measure them again. A mark that is wrong in every scan is wrong in the certificate."
        subjects = subjects_at(names, np.unique(marks.photo[wrong]))
        yield Finding(Code.FIDUCIALS, Severity.DOUBT if is_used else Severity.WARNING, statement, remedy, subjects)
    if interior.undecided.any():
        statement = (
            f"A fiducial mark is wrong, and the others do not tell which, in {names.listing(interior.undecided)}."
        )
        subjects = subjects_at(names, np.flatnonzero(interior.undecided))
        yield Finding(Code.FIDUCIALS, Severity.DOUBT, statement, "Check those scans' marks, or measure more.", subjects)
    typical = float(np.nanmedian(interior.rms))
    if typical > LIMIT * film.given.sigma_image / 2:
        statement = f"The fiducial marks of most scans misfit, with a typical RMS of {figure(typical)} pixels."
        yield Finding(Code.FIDUCIALS, Severity.DOUBT, statement, "Check the certificate, and the names of the marks.")
    if uncertified := [
        name for name, one in interior.cameras.items() if one.fiducials != film.given.cameras[name].fiducials
    ]:
        statement = (
            f"Camera {first_few(uncertified, _NAMED)} has no calibrated fiducial marks, so their mean places served. "
            "The image centre is their middle, and the scale is that of the pixel size."
        )
        yield Finding(Code.FIDUCIALS, Severity.NOTE, statement, subjects=tuple(uncertified))
