"""The batch model's survey, by name. Its block has all that is on file, and a mask tells what is in use.

An edit of a value goes into that block, and the survey is made again from it.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from blocks.block import Block, Control, Points
from blocks.errors import InputError
from blocks.geodesy import Frame
from blocks.names import Names
from bundle.model.observations.catalogue import claims_of
from bundle.model.observations.control import ControlPoints
from bundle.model.observations.kind import Observation
from bundle.model.selection import Claims, Setting, named_strips, select_all
from bundle.model.survey import Survey
from bundle.sequential.model import Edit, Key, Record, describe


def make_survey(block: Block, frame: Frame, retained: np.ndarray, held_attitudes: np.ndarray | None = None) -> Survey:
    """Of every photo, and with at least these points retained. Their coordinates all have slots that are free, since
    the control that fixes one may go.
    """
    selection = select_all(replace(block, control=Control()), [*claims_of(block), Claims(points=retained)])
    if held_attitudes is not None:
        later = np.full((selection.stations - len(held_attitudes), 3, 3), np.nan)
        held_attitudes = np.concatenate([held_attitudes, later])
    return Survey.of(Setting(block, selection, frame, *named_strips(block, selection), held_attitudes))


def _on(block: Block, kind: Observation) -> Observation:
    """The kind on another block, for its table and its names."""
    return replace(kind, setting=replace(kind.setting, block=block))


@dataclass(frozen=True, eq=False)
class Ledger:
    """A record is (value, sigma)."""

    survey: Survey
    keys: list[Key]
    rows: dict[Key, int]
    in_use: np.ndarray

    @staticmethod
    def of(survey: Survey, removed: Iterable[Key] = ()) -> "Ledger":
        keys, in_use = survey.names(range(len(survey))), ~survey.check
        rows = {key: row for row, key in enumerate(keys)}
        in_use[[rows[key] for key in removed if key in rows]] = False
        return Ledger(survey, keys, rows, in_use)

    @property
    def block(self) -> Block:
        return self.survey.setting.block

    @property
    def retained(self) -> np.ndarray:
        return self.survey.setting.selection.retained.point

    @cached_property
    def codes(self) -> np.ndarray:
        """A number for each row, which it keeps when others are added."""
        return self.survey.member << 16 | self.survey.component << 8 | self.survey.kind

    @cached_property
    def control(self) -> np.ndarray:
        """(2, retained points, 3): the surveyed values in use and their sigmas, or NaN."""
        kind, control = self.survey[ControlPoints], np.full((2, len(self.retained), 3), np.nan)
        member, axis = (own[self.in_use[self.survey.rows(kind)]] for own in kind.rows)
        control[:, kind.point[member], axis] = kind.stated.value[member, axis], kind.stated.sigma[member, axis]
        return control

    def points_of(self, keys: Iterable[Key]) -> list[int]:
        """The points that some rows touch."""
        rows = [self.rows[key] for key in keys]
        return self.retained[self.survey.points[rows].indices].tolist() if rows else []

    def get(self, key: Key, on_file: bool = False) -> Record | None:
        survey, row = self.survey, self.rows.get(key)
        if row is None or survey.check[row] or not (on_file or self.in_use[row]):
            return None
        kind, at = survey.kinds[survey.kind[row]], (survey.member[row], survey.component[row])
        return float(kind.stated.value[at] / kind.unit), float(kind.stated.sigma[at] / kind.unit)

    def of_block(self, block: Block, has_the_same_rows: bool = False) -> "Ledger":
        setting = self.survey.setting
        survey = make_survey(block, setting.frame, self.retained, setting.held_attitudes)
        if has_the_same_rows:
            return replace(self, survey=survey)
        return Ledger.of(survey, (self.keys[row] for row in np.flatnonzero(~self.in_use)))

    def edited(self, edit: Edit, point_names: list[str]) -> "Ledger":
        changed, ledger = {key: own for key, own in edit.items() if own and own != self.get(key, True)}, self
        if changed:
            ledger = self.of_block(self._restated(changed, point_names), changed.keys() <= self.rows.keys())
        in_use = ledger.in_use.copy()
        in_use[[ledger.rows[key] for key in edit]] = [record is not None for record in edit.values()]
        return replace(ledger, in_use=in_use)

    def new_key(self, selector: str, name: tuple[str, ...], point_names: list[str]) -> Key:
        """What a row would be called that is not on file yet."""
        kind = self._kind(selector, name)
        block, member = self._member(self._with_points(point_names) if len(kind.names) > 1 else self.block, kind, name)
        components = _on(block, kind).components(member)
        return kind.title, *name[: len(kind.names)], name[-1] if len(components) > 1 else components[0]

    def _restated(self, changed: dict[Key, Record], point_names: list[str]) -> Block:
        survey, block, cells = self.survey, self._with_points(point_names), dict[Observation, list[Any]]()
        members: dict[Key, int] = {}
        for key, record in changed.items():
            if (row := self.rows.get(key)) is not None:
                kind, member, component = survey.kinds[survey.kind[row]], survey.member[row], survey.component[row]
            else:
                kind = self._kind(next(one.selector for one in survey.kinds if one.title == key[0]), key[1:])
                if (name := key[:-1] if len(kind.names) == 1 else key) not in members:
                    block, members[name] = self._member(block, kind, key[1:])
                member = members[name]
                component = _on(block, kind).components(member).index(key[-1])
            cells.setdefault(kind, []).append(((member, component), np.multiply(record, kind.unit)))
        for kind, own in cells.items():
            value, sigma = (array.copy() for array in _on(block, kind).stated[:2])
            for at, record in own:
                value[at], sigma[at] = record
            block = kind.restated(block, value, sigma)
        return block

    def _with_points(self, names: list[str]) -> Block:
        return self.block if len(names) == len(self.block.points) else replace(self.block, points=Points(Names(names)))

    def _kind(self, selector: str, name: tuple[str, ...]) -> Observation:
        """Kinds that share a table differ in their components."""
        kinds = [kind for kind in self.survey.kinds if kind.selector == selector]
        return next(kind for kind in kinds if len(kinds) == 1 or name[-1] in kind.components(0))

    @staticmethod
    def _member(block: Block, kind: Observation, name: tuple[str, ...]) -> tuple[Block, int]:
        """The member that a new row belongs to. If that is new too, it is put into the block."""
        if len(kind.names) == 1 and (known := kind.takes_part & (Names(name[:1]).find(kind.names[0]) == 0)).any():
            return block, int(known.argmax())
        if (extended := kind.extended(block, name)) is None:
            mend = f"put it into {kind.selector}.csv and start again"
            raise InputError(f"the block has no {describe((kind.title, *name))}; {mend}")
        return extended, len(_on(extended, kind).names[0]) - 1
