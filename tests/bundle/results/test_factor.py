"""R against the design matrix, which other tests hold against numerical derivatives; and the partitions' files."""

import h5py
import numpy as np
import pytest
from scipy import sparse

import bundle
from bundle.execution.journal import Journal
from bundle.results.factor import write_partitions
from bundle.run.adjustment import run
from bundle.run.options import Options
from bundle.run.workspace import Tuning, Workspace
from tests.bundle.large.support import starve
from tests.bundle.model.test_far_points import with_a_skyline
from tests.commands import rows_of
from tests.edits import changed, removed, with_every_kind

SMALL = {"strips": 3, "photos_per_strip": 6, "points_per_photo": 40, "relief": 150}


def in_partitions(block, **options):
    journal = Journal()
    result = run(block, Workspace(Options(**options), journal, Tuning(least_load=100)), journal)
    assert result.summary["partitions"] > 2
    return result


def checked_factor(result):
    r, (a, _) = result.factor(), result.design_matrix()
    assert r.rows == r.columns and sorted(r.columns) == sorted(a.columns)
    assert sparse.tril(r.matrix, -1).nnz == 0 and (r.matrix.diagonal() > 0).all()
    place = {name: at for at, name in enumerate(a.columns)}
    design = a.matrix[:, [place[name] for name in r.columns]]
    to_unit = sparse.diags_array(1 / sparse.linalg.norm(design, axis=0))
    assert abs(to_unit @ (r.matrix.T @ r.matrix - design.T @ design) @ to_unit).max() < 1e-12
    return r


@pytest.mark.parametrize("control", ["perimeter", "none"])
@pytest.mark.parametrize("store", ["memory", "disk"])
def test_every_solver_and_store_gives_the_factor_of_the_design_matrix(solvers, store, control, monkeypatch):
    block = bundle.simulate(**SMALL, control=control, estimate="k1")[0]
    if store == "disk":
        starve(monkeypatch.setattr)
    for solver in solvers:
        with in_partitions(block, solver=solver, blunders="report") as result:
            assert (result.summary["bytes_read"] > 0) == (store == "disk")
            columns = len(checked_factor(result).columns)
            assert columns == 6 * 18 + 3 * len(result.points) + 1 - 7 * (control == "none")


@pytest.mark.parametrize(
    ("make", "options"),
    [
        (with_every_kind, {"blunders": "report"}),
        (lambda: with_a_skyline(0), {"blunders": "report"}),
        (lambda: bundle.simulate(**SMALL, blunder_share=0.05)[0], {"loss": "cauchy"}),
    ],
    ids=["every kind", "far points and directions", "a robust loss"],
)
def test_other_blocks_give_it_too(make, options):
    checked_factor(bundle.adjust(make(), **options))


def test_what_was_removed_is_no_part_of_it():
    block = bundle.simulate(**SMALL, blunder_share=0.05, control_spacing=2)[0]
    marks = np.flatnonzero(block.observations.point == block.points.names.find([block.control.names[0]])[0])
    xy = block.observations.xy.copy()
    xy[marks[0]] += 60
    result = bundle.adjust(changed(block, "observations", xy=xy))
    assert len(removed(result)) > 3
    checked_factor(result)


def test_a_run_that_stopped_early_gives_the_factor_at_its_last_values():
    block = bundle.simulate(**SMALL)[0]
    checked_factor(bundle.adjust(block, solver="cholesky", blunders="report", statistics=False, max_iterations=1))


def test_its_nonzeros_are_those_of_the_plan_and_asking_changes_no_answer():
    block = bundle.simulate(**SMALL | {"strips": 5}, control="none", navigation="positions", jitter=3)[0]
    result = bundle.adjust(block, blunders="report", ordering="minimum-degree")
    before = result.covariance(block.photos.names[3]).matrix
    r, plan = result.factor(), result._open().problem.columns.plan
    assert 0.99 * result.factor_nonzeros < r.matrix[-6 * 30 :].nnz <= result.factor_nonzeros < plan.stored
    np.testing.assert_array_equal(result.covariance(block.photos.names[3]).matrix, before)


def rows_in(path, size):
    """By the file's own description, with h5py alone."""
    rows = np.zeros((size, size))
    with h5py.File(path) as file:
        assert b"Each row (n, w) of 'fronts'" in file["description"][0]
        columns, values = file["columns"][:], file["factor"][:]
        for n, w in file["fronts"]:
            rows[np.ix_(columns[:n], columns[:w])] = np.triu(values[: n * (w + 1)].reshape(n, w + 1)[:, :w])
            columns, values = columns[w:], values[n * (w + 1) :]
    assert len(columns) == len(values) == 0
    return rows


def test_the_partitions_files_hold_the_same_rows_in_scratch_and_where_they_are_kept(solvers, tmp_path, monkeypatch):
    block = bundle.simulate(**SMALL, control="none", estimate="k1")[0]
    starve(monkeypatch.setattr)
    for solver in solvers:
        with in_partitions(block, solver=solver, blunders="report", scratch=tmp_path) as result:
            r = result.factor()
            write_partitions(result._open().problem, kept := tmp_path / solver)
            names = [(row["kind"], row["name"], row["element"]) for row in rows_of(kept / "columns.csv")]
            own = [names.index(name) for name in r.columns[7 - len(names) :]]  # the datum holds seven
            wanted = r.matrix[-len(own) :, -len(own) :].toarray()
            for files in (kept.glob("factor-*.h5"), tmp_path.glob("*/store/factor-*.h5")):
                found = sum(rows_in(file, len(names)) for file in files)[np.ix_(own, own)]
                found *= np.sign(found.diagonal())[:, None]
                assert (np.abs(found - wanted) <= 1e-12 * np.linalg.norm(wanted, axis=0)).all()
