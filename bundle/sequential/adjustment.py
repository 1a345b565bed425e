"""`Sequential`: the edits and the questions, by name."""

from collections.abc import Iterable
from contextlib import nullcontext
from typing import Any

import numpy as np
from scipy import sparse

from blocks.block import Block
from blocks.errors import InputError
from bundle.execution.threads import single_threaded_blas
from bundle.linear import Solution
from bundle.model.rays.collinearity import NEAR
from bundle.precision.f_test import FTest, f_statistic
from bundle.results.questions import Labelled
from bundle.run.result import Result
from bundle.sequential import drift, exporting, opening
from bundle.sequential.block import BlockModel
from bundle.sequential.doubt import moves_of
from bundle.sequential.linear import Linear
from bundle.sequential.model import Edit, Estimates, Key, checked_sigma, describe, number
from bundle.sequential.photos import NewPhoto
from bundle.sequential.rows import Rows
from bundle.sequential.state import State
from bundle.sequential.watch import Watch

_ROWS_PER_EDIT = 400  # all rows are checked for drift once the edits have paid for it at this rate
_SMALL_EDIT = 50  # observations; for so few, setting the threads of BLAS would take longer than the work
_MOST_ROWS = 5000  # of a dense answer


class Sequential:
    """An adjustment whose observations can be added, tested, corrected and deleted one by one.

        Sequential()           an empty linear problem
        Sequential(solution)   a linear problem, from `least_squares`
        Sequential(block)      the block's cameras, photos, control and navigation, with no measurement in use yet
        Sequential(result)     a block, from `adjust`

    In a block, observations are named by `images` (photo, point), `control` (a point, or (point, "Z")), `navigation`
    (a photo, or (photo, "kappa")), `distances` ((from, to), or (from, to, "height")), or as all of some `points` or
    `photos`. In a linear problem they are named by `rows`, or as all that hold some `unknowns`. The first of each may
    be given by position. An edit is made whole or not at all.

    A block is linearised anew when a residual is off by more than `tolerance` sigmas (times sigma0, where that is
    below 1). With None, that is left to `relinearise`.
    """

    def __init__(self, start: Block | Result | Solution | None = None, *, tolerance: float | None = 1e-3) -> None:
        if tolerance is not None and number(tolerance, "tolerance") <= 0:
            raise InputError(f"tolerance is {tolerance}; give a number above 0, or None")
        self._tolerance, self._undo, self._unchecked, self._converged = tolerance, list[Edit](), 0, True
        self.warnings: list[str] = []
        """What reading the block and finding its start values had to say."""
        self._model: BlockModel | Linear
        self._allowed_squares = 0.0
        self._doubt: opening.Doubt | None = None
        with single_threaded_blas():
            if isinstance(start, Block | Result):
                opened = opening.from_block(start) if isinstance(start, Block) else opening.from_result(start)
                self._model, self.warnings = BlockModel(opened), list(opened.warnings)
                self._allowed_squares, self._doubt = opened.allowed_squares, opened.doubt
            elif start is None or isinstance(start, Solution):
                self._model = Linear() if start is None else Linear.of(start)
            else:
                raise InputError(f"cannot start from a {type(start).__name__}; give a Block, a Result or a Solution")
            self._state = State(self._model)
        if isinstance(start, Result) and not start.converged:
            self.relinearise()

    def __repr__(self) -> str:
        return f"Sequential(sigma0={self.sigma0:.6g}, redundancy={self.redundancy})"

    def add(self, observations: Any = None, /, **named: Any) -> None:
        """Add observations, given as a dict from their names to their values:

            images={(photo, point): (x, y)}              rows={name: ({unknown: coefficient}, value)}
            control={(point, "Z"): (value, sigma)}       control={point: (X, Y, Z, sigma_X, sigma_Y, sigma_Z)}
            distances={(from, to): (value, sigma)}       distances={(from, to, "height"): (value, sigma)}

        A sigma may follow a value, or x and y; so may sigma_x, sigma_y and a correlation.
        Names alone take those on file: the block's, or the last given.
        """
        edit = self._model.entries(observations, named)
        for key in edit:
            if self._model.get(key) is not None:
                raise InputError(f"{describe(key)} is in the adjustment already; replace it, or give another name")
        self._edit(edit)

    def replace(self, observations: Any = None, /, **named: Any) -> None:
        """Give other values, as to `add`. A sigma that is left out stays, as do the coefficients for {row: value}."""
        edit = self._model.entries(observations, named)
        for key in edit:
            if self._model.get(key) is None:
                raise InputError(f"{describe(key)} is not in the adjustment; add it, or check the name")
        self._edit(edit)

    def delete(self, observations: Any = None, /, **named: Any) -> None:
        """Take observations out. A point, a photo or an unknown goes with its last one."""
        self._edit(dict.fromkeys(self._model.select(observations, named)))

    def reweight(self, observations: Any = None, /, *, sigma: float, **named: Any) -> None:
        """Give observations another standard deviation, in their own unit."""
        records = {key: self._model.get(key) or () for key in self._model.select(observations, named)}
        self._edit({key: (*record[:-1], checked_sigma(sigma, key)) for key, record in records.items()})

    def undo(self) -> None:
        """Take back the last add, replace, delete or reweight that has not been taken back."""
        if not self._undo:
            raise InputError("there is nothing to undo")
        self._edit(self._undo[-1])
        del self._undo[-2:]

    def add_photo(
        self,
        name: str,
        orientation: Iterable[float],
        camera: str | None = None,
        *,
        station: str | None = None,
        velocity: Iterable[float] | None = None,
        strip: str | None = None,
        flight: str | None = None,
        time: float | None = None,
    ) -> None:
        """Make a photo known, with start values X, Y, Z, omega, phi, kappa. It joins with its first measurement.

        A photo of a rig names its `station`, and one with a rolling shutter gives its `velocity`. `strip`, `flight` and
        `time` count if the block's photos have them. Without the first two, it is in a strip and flight called "added".
        """
        given = {"station": station, "strip": strip, "flight": flight, "time": time}
        columns = {key: value for key, value in given.items() if value is not None}
        self._state.exchange(
            *self._block_model().add_photo(NewPhoto(str(name), orientation, camera, velocity, columns))
        )

    def relinearise(self) -> bool:
        """Iterate a block to convergence, and return whether it got there."""
        if isinstance(self._model, BlockModel):
            with single_threaded_blas():
                self._converged, self._unchecked = drift.relinearise(self._state, self._model.geometry), 0
        return self._converged

    def watch(self, unknowns: Any = None, /, **named: Any) -> None:
        """Keep the covariance of these unknowns, named as for `covariance`, current by recursion. No names end it.

        The matrix also holds up to 300 unknowns that edits have touched lately. It is read afresh whenever the factor
        is made anew, and after every 1,000 edits.
        """
        wanted = None if unknowns is None and not named else self._dense(self._estimates(unknowns, named))
        self._state.watch = None if wanted is None else Watch(wanted.labels)

    @property
    def converged(self) -> bool:
        """False if the last iteration failed. The answers are then those of the linearised equations."""
        return self._converged

    @property
    def redundancy(self) -> int:
        """The observations in use less the unknowns that they determine."""
        return self._state.redundancy

    @property
    def sum_of_squares(self) -> float:
        """The weighted sum of the squared residuals."""
        return self._state.sum_of_squares + self._allowed_squares if self.redundancy else 0.0

    @property
    def sigma0(self) -> float:
        """The current sigma0. It is NaN while there is no redundancy."""
        return float(np.sqrt(self.sum_of_squares / count)) if (count := self.redundancy) else np.nan

    @property
    def factorizations(self) -> int:
        """How often the triangle was made anew, the first time included."""
        return self._state.factorizations

    @property
    def undetermined(self) -> list[Any]:
        """The names of the unknowns that the observations in use leave open."""
        model, state = self._model, self._state
        if not len(state.loose):
            if isinstance(model, Linear):
                return []
            if state.count:
                register, geometry = model.register, model.geometry
                is_idle = (state.uses[geometry.stations] == 0).any(axis=1)[geometry.exposures.station]
                photos = [
                    register.photo_names[at] for at in np.flatnonzero(is_idle & (register.measurements.measured > 0))
                ]
                placeless = np.union1d(geometry.waiting(), np.flatnonzero(geometry.form != NEAR))
                named = {"photos": photos, "points": [register.point_names[at] for at in placeless]}
                return [name for name, value in self.solution(**named).items() if np.isnan(value)]
        return [name for name, value in self.solution().items() if np.isnan(value)]

    @property
    def block(self) -> Block:
        """The observations in use, with the estimates as start values: for `adjust`, or for `write`."""
        model = self._block_model()
        return exporting.to_block(model.geometry, model.started, self._state.solve())

    def solution(self, unknowns: Any = None, /, **named: Any) -> dict[Any, float]:
        """The estimates of some unknowns, named as for `covariance`, or of all. NaN where one is not determined."""
        wanted = self._estimates(unknowns, named)
        return dict(zip(wanted.names, wanted.values.tolist(), strict=True))

    def covariance(self, unknowns: Any = None, /, **named: Any) -> Labelled:
        """The joint a posteriori covariance of some `photos`, `points` and `cameras`, or of a linear problem's
        `unknowns`, or of all. With no redundancy it is a priori. NaN marks what is not determined.
        """
        state, wanted = self._state, self._dense(self._estimates(unknowns, named))
        undetermined, jacobian, watch = np.isnan(wanted.values), wanted.derivatives, state.watch
        if (
            watch is not None
            and np.isin(wanted.labels, watch.chosen).all()
            and not (undetermined.any() or len(state.loose))
        ):
            cofactors = watch.read(wanted.labels, state.cofactors)
        else:
            cofactors = state.cofactors(wanted.labels)
        if self._doubt is not None and isinstance(self._model, BlockModel):
            moves = moves_of(self._doubt, self._model.geometry, wanted.labels)
            cofactors = cofactors + moves @ moves.T
        matrix = (self.sigma0**2 if self.redundancy else 1.0) * (jacobian @ (jacobian @ cofactors).T)
        matrix[undetermined] = matrix[:, undetermined] = np.nan
        return Labelled(matrix, wanted.names, wanted.names)

    def residuals(self, observations: Any = None, /, **named: Any) -> dict[Any, float]:
        """Adjusted minus measured, of some observations or of all. NaN for one that waits for its point's position."""
        everything = observations is None and not named
        rows, at, names, v = self._located(
            self._model.observations() if everything else self._model.select(observations, named)
        )
        return dict(zip(names, np.append(self._model.colouring(rows) @ v, np.nan)[at].tolist(), strict=True))

    def qvv(self, observations: Any = None, /, **named: Any) -> Labelled:
        """A submatrix of Q_vv, in the observations' units."""
        rows, at, names, _ = self._located(self._model.select(observations, named))
        matrix = np.full((len(at), len(at)), np.nan)
        matrix[np.ix_(at >= 0, at >= 0)] = self._qvv(rows, at[at >= 0], self._model.colouring(rows))
        return Labelled(matrix, names, names)

    def f_test(self, observations: Any = None, /, **named: Any) -> FTest:
        """Johnson's test of a set of observations against all the others.

        Whole `points`, `photos` or `unknowns` are tested for what their observations say of the rest: a tie point with
        n rays has 2n - 3 degrees of freedom.
        """
        rows, at, names, v = self._located(self._model.select(observations, named))
        if (at < 0).any():
            freedom = len(at), self.redundancy - len(at)
            return FTest(np.nan, freedom, np.nan, f"{describe(names[at.argmin()])} waits for more observations")
        errors = self._model.errors(rows)
        q, v = self._qvv(rows, at, errors), (v if errors is None else errors @ v)[at]
        if named.keys() & {"points", "photos", "unknowns"}:
            sizes, axes = np.linalg.eigh(q)
            q, v = np.diag(sizes[sizes > 1e-9]), v @ axes[:, sizes > 1e-9]
        return f_statistic(q, v, self.sum_of_squares, self.redundancy)

    def _edit(self, edit: Edit) -> None:
        if not edit:
            raise InputError("no observation is named; name at least one")
        model, state = self._model, self._state
        before = {key: model.get(key) for key in edit}
        with single_threaded_blas() if len(edit) > _SMALL_EDIT else nullcontext():
            scope = state.edit(edit)
        self._undo.append(before)
        if isinstance(model, BlockModel) and self._tolerance is not None:
            self._unchecked += len(edit)
            if self._unchecked * _ROWS_PER_EDIT >= state.count or not self._converged:
                scope, self._unchecked = model.geometry.everything(), 0
            limit = self._tolerance * (np.clip(self.sigma0, 0.01, 1.0) if self.redundancy else 1.0)
            self._converged = drift.drift(state, model.geometry, scope) <= float(limit) or self.relinearise()

    def _block_model(self) -> BlockModel:
        if not isinstance(self._model, BlockModel):
            raise InputError("a linear problem has no photos; start from a block or a result")
        return self._model

    @staticmethod
    def _dense(wanted: Estimates) -> Estimates:
        if len(wanted.names) > _MOST_ROWS:
            raise InputError(f"{len(wanted.names):,} unknowns are too many for one matrix; name at most {_MOST_ROWS:,}")
        return wanted

    def _estimates(self, unknowns: Any, named: dict[str, Any]) -> Estimates:
        found = self._model.estimates(unknowns, named, self._state.solve())
        undetermined = (abs(found.derivatives) > 0) @ self._state.undetermined(found.labels)
        return found._replace(values=np.where(undetermined, np.nan, found.values))

    def _located(self, keys: list[Key]) -> tuple[Rows, np.ndarray, list[Any], np.ndarray]:
        """The rows that go with some observations, the places and names of theirs, and all weighted residuals."""
        scope: Any = self._model.scope(keys)
        rows = self._model.rows(scope)
        return rows, *self._model.locate(keys, rows), self._state.follow(rows)[2]

    def _qvv(self, rows: Rows, at: np.ndarray, mixing: sparse.csr_array | None) -> np.ndarray:
        """Of some rows, or of these rows of `mixing` times the rows."""
        if len(at) > _MOST_ROWS:
            raise InputError(f"{len(at):,} observations are too many for one matrix; name at most {_MOST_ROWS:,}")
        if mixing is None:
            return np.eye(len(at)) - self._state.hats(rows, at)
        mixed = np.unique(mixing[at].indices)
        shares = mixing[at][:, mixed].toarray()
        return shares @ self._qvv(rows, mixed, None) @ shares.T
