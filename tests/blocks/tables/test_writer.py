import csv
import random

import numpy as np
import pyarrow as pa
import pytest

from blocks.reading import Reading
from blocks.tables import Column, Table, write_csv

COLUMNS = [Column("name", text=True, required=True), Column("value")]


def test_plain_rows_have_no_quotes_and_empty_cells(tmp_path):
    batch = pa.record_batch({"name": ["a b", None, "NA"], "value": [0.1, np.nan, None], "count": [1, 2, -3]})
    write_csv(tmp_path / "t.csv", [batch[:0], batch[:1], batch[1:]])
    assert (tmp_path / "t.csv").read_text() == "name,value,count\na b,0.1,1\n,,2\nNA,,-3\n"


def test_floats_keep_every_digit(tmp_path):
    values = np.random.default_rng(0).normal(size=70_000) * 10.0 ** np.random.default_rng(1).integers(-20, 20, 70_000)
    write_csv(tmp_path / "t.csv", [pa.record_batch({"value": values})])
    assert np.array_equal(np.loadtxt(tmp_path / "t.csv", skiprows=1), values)


@pytest.mark.parametrize("separator", [",", " "])
def test_any_text_is_safe_and_reads_back(tmp_path, separator):
    pick = random.Random(0)
    for _ in range(150):
        names = ["".join(pick.choices("=+-@'\"#,;/ \t\r\n\xa0a1é", k=pick.randint(1, 4))) for _ in range(4)]
        write_csv(tmp_path / "t.csv", [pa.record_batch({"name": names, "value": [1.5] * 4})], separator)
        assert Table(tmp_path / "t.csv", COLUMNS, Reading()).read().names("name").tolist() == names
        with (tmp_path / "t.csv").open(newline="", encoding="utf-8") as file:
            cells = [row[0] for row in csv.reader(file, delimiter=separator)]
        assert len(cells) == 5
        assert not any(cell.startswith(tuple("=+-@\t\r")) for cell in cells)
