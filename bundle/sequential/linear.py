"""A linear problem as named rows on named unknowns. An unknown is there as long as a row holds it."""

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import sparse

from blocks.errors import InputError
from bundle.sequential.model import (
    Edit,
    Estimates,
    Key,
    Record,
    arguments,
    checked_sigma,
    listed,
    number,
    once,
    with_values,
)
from bundle.sequential.rows import Rows
from ordering.plan import offsets

if TYPE_CHECKING:
    from bundle.linear import Solution


class Linear:
    """A record is the pairs of an unknown and its coefficient, the observed value, and sigma."""

    linear = True
    held = np.zeros(0, np.int64)

    def __init__(self) -> None:
        self.numbers: dict[Any, int] = {}
        self.known: dict[Any, Record] = {}
        self.used: dict[Any, Record] = {}

    @staticmethod
    def of(solution: "Solution") -> "Linear":
        given, names, model = solution._given, solution._factorisation.names, Linear()
        if len(given.w):
            raise InputError("a sequential adjustment takes no exact constraints; give them as rows with a small sigma")
        if not given.weights.diagonal:
            raise InputError("a sequential adjustment takes no correlated rows; decorrelate them first")
        model.numbers = {name: at for at, name in enumerate(names)}
        sigmas, starts = np.sqrt(given.weights.cofactors().diagonal()).tolist(), given.a.indptr.tolist()
        terms = list(zip([names[at] for at in given.a.indices.tolist()], given.a.data.tolist(), strict=True))
        for row, value in enumerate(given.rhs.tolist()):
            model.known[row] = tuple(terms[starts[row] : starts[row + 1]]), value, sigmas[row]
        model.used = {row: model.known[row] for row in np.flatnonzero(solution.used).tolist()}
        return model

    @property
    def node(self) -> np.ndarray:
        return np.arange(len(self.numbers))

    def entries(self, given: Any, named: dict[str, Any]) -> Edit:
        pairs = with_values(arguments(given, named, ("rows",))["rows"])
        once([("row", name) for name, _ in pairs])
        return {("row", name): self._record(name, values) for name, values in pairs}

    def _record(self, name: Any, values: Any) -> Record:
        known = self.known.get(name)
        if not isinstance(values, tuple | list):
            if known is None:
                raise InputError(f"there is no row {name}; give its coefficients and its value")
            return known if values is None else (known[0], number(values, f"the value of row {name}"), known[2])
        if len(values) not in (2, 3) or not isinstance(values[0], Mapping):
            raise InputError(f"row {name} is {values!r}; give ({{unknown: coefficient}}, value) and perhaps a sigma")
        terms = [(one, number(size, f"the coefficient of {one} in row {name}")) for one, size in values[0].items()]
        if not any(size for _, size in terms):
            raise InputError(f"row {name} holds no unknown; give a coefficient that is not 0")
        sigma = checked_sigma(values[2], ("row", name)) if len(values) == 3 else known[2] if known else 1.0
        return tuple(term for term in terms if term[1]), number(values[1], f"the value of row {name}"), sigma

    def select(self, given: Any, named: dict[str, Any]) -> list[Key]:
        chosen = arguments(given, named, ("rows", "unknowns"))
        keys: list[Key] = once([("row", name) for name in listed(chosen["rows"])])
        for _, name in keys:
            if name not in self.used:
                raise InputError(f"row {name} is not in the adjustment; check the name")
        for unknown in listed(chosen["unknowns"]):
            own = [("row", name) for name, record in self.used.items() if unknown in dict(record[0])]
            if not own:
                raise InputError(f"no row holds the unknown {unknown}; check the name")
            keys += own
        return list(dict.fromkeys(keys))

    def observations(self) -> list[Key]:
        return [("row", name) for name in self.used]

    def get(self, key: Key) -> Record | None:
        return self.used.get(key[1])

    def scope(self, keys: Iterable[Key]) -> list[Any]:
        return [key[1] for key in keys]

    def apply(self, edit: Edit) -> tuple[Rows, Rows, list[Any]]:
        old = self.rows(scope := self.scope(edit))
        for (_, name), record in edit.items():
            if record is None:
                del self.used[name]
            else:
                self.used[name] = self.known[name] = record
                for unknown, _ in record[0]:
                    self.numbers.setdefault(unknown, len(self.numbers))
        return old, self.rows(scope), scope

    def rows(self, scope: Any = None) -> Rows:
        names = list(self.used) if scope is None else [name for name in scope if name in self.used]
        records = [self.used[name] for name in names]
        lengths = np.array([len(record[0]) for record in records], np.int64)
        value, sigma = np.array([record[1:] for record in records], float).reshape(-1, 2).T
        columns = np.array([self.numbers[term[0]] for record in records for term in record[0]], np.int64)
        sizes = np.array([term[1] for record in records for term in record[0]], float) / sigma.repeat(lengths)
        matrix = sparse.csr_array((sizes, columns, offsets(lengths)), (len(names), len(self.numbers)))
        return Rows(matrix, value / sigma, np.fromiter(names, object, len(names)))

    def locate(self, keys: list[Key], rows: Rows) -> tuple[np.ndarray, list[Any]]:
        place, names = {name: at for at, name in enumerate(rows.codes)}, [key[1] for key in keys]
        return np.array([place[name] for name in names], np.int64), names

    def colouring(self, rows: Rows) -> sparse.csr_array:
        return sparse.diags_array(np.array([self.used[name][2] for name in rows.codes], float), format="csr")

    def errors(self, rows: Rows) -> None:
        return None

    def estimates(self, given: Any, named: dict[str, Any], x: np.ndarray) -> Estimates:
        names = listed(arguments(given, named, ("unknowns",))["unknowns"])
        if given is None and not named:
            there = {term[0] for record in self.used.values() for term in record[0]}
            names = [name for name in self.numbers if name in there]
        for name in names:
            if name not in self.numbers:
                raise InputError(f"there is no unknown {name}; check the name")
        labels = np.array([self.numbers[name] for name in names], np.int64)
        return Estimates(names, x[labels], labels, sparse.eye_array(len(labels), format="csr"))
