"""`--tables parquet`: the same result as in CSV, for those who write it and those who read it."""

import json
import re
import shutil
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from pytest import approx

import bundle
from blocks.reading import Reading
from blocks.tables import Column
from blocks.tables.parquet import ParquetTable, write_parquet
from bundle.results.restoring import restore
from tests.commands import contents, rows_of, run

VERSION_1 = Path(__file__).parent / "version-1"
BLOCK, STORED = VERSION_1 / "block", VERSION_1 / "result-parquet"


@pytest.fixture(scope="module")
def result():
    return bundle.adjust(bundle.read(BLOCK))


def endings(folder):
    return {path.suffix for path in folder.glob("[!.]*")} - {".json", ".html"}


def test_the_tables_have_the_cells_of_the_csv_files_and_the_report_names_them(result, tmp_path):
    assert run("adjust", BLOCK, "-o", tmp_path / "parquet", "--tables", "parquet") == 0
    result.write(tmp_path / "csv", report=False)
    assert endings(tmp_path / "parquet") == {".parquet"}
    assert json.loads((tmp_path / "parquet" / "summary.json").read_text())["tables"] == "parquet"
    for name in result.tables:
        table, rows = pq.read_table(tmp_path / "parquet" / f"{name}.parquet"), rows_of(tmp_path / "csv" / f"{name}.csv")
        assert table.column_names == result.tables[name].columns
        for column, cells in zip(table.column_names, table.columns, strict=True):
            written = [row[column] if cells.type == pa.string() else row[column] or None for row in rows]
            assert pa.array(written, pa.string()).cast(cells.type).equals(cells.combine_chunks()), (name, column)
    assert not set(re.findall(r"(\w+)\.csv", (tmp_path / "parquet" / "report.html").read_text())) - {
        path.stem for path in BLOCK.iterdir()
    }


def test_convert_writes_the_same_from_either(result, tmp_path):
    for tables in ("csv", "parquet"):
        result.write(tmp_path / tables, report=False, tables=tables)
        assert run("convert", BLOCK, tmp_path / f"from-{tables}", "--adjusted", tmp_path / tables) == 0
    assert contents(tmp_path / "from-csv") == contents(tmp_path / "from-parquet")


def test_a_stored_result_opens_and_its_columns_are_still_written(result, tmp_path):
    block = bundle.read(BLOCK)
    (stored, sigma, blunders), (of_csv, csv_sigma, _) = restore(block, STORED), restore(block, VERSION_1 / "result")
    assert stored.points.position == approx(of_csv.points.position, abs=1e-5) and sigma == approx(csv_sigma, rel=1e-4)
    assert len(block.observations) - len(stored.observations) == len(blunders) == 3
    result.write(tmp_path / "out", report=False, tables="parquet")
    for path in STORED.glob("*.parquet"):
        old, new = pq.read_schema(path), pq.read_schema(tmp_path / "out" / path.name)
        assert list(new)[: len(old)] == list(old)


@pytest.mark.parametrize("from_within", [False, True])
def test_another_format_replaces_the_tables_and_keeps_the_users_copies(result, tmp_path, monkeypatch, from_within):
    out = tmp_path / "out"
    shutil.copytree(VERSION_1 / "result", out)
    (out / "summary.json").touch()
    monkeypatch.chdir(out if from_within else tmp_path)
    result.write(out, report=False, tables="parquet")
    assert endings(out) == {".parquet"}
    (out / "photos.csv").write_text("mine")
    result.write(out, report=False, tables="parquet")
    assert (out / "photos.csv").read_text() == "mine"
    with pytest.raises(bundle.InputError, match="did not write it"):
        result.write(out, report=False)
    (out / "photos.csv").unlink()
    result.write(out, report=False)
    assert endings(out) == {".csv"}


def test_an_unknown_format_is_refused_before_the_work(result, tmp_path, capsys):
    assert run("adjust", tmp_path / "absent", "-o", tmp_path / "out", "--tables", "xlsx") == 2
    assert "give csv or parquet" in capsys.readouterr().err
    with pytest.raises(bundle.InputError, match="give csv or parquet"):
        result.write(tmp_path / "out", tables="xlsx")


def flip_a_bit(path):
    column = pq.read_metadata(path).row_group(0).column(1)
    content = bytearray(path.read_bytes())
    content[column.data_page_offset + column.total_compressed_size - 20] ^= 1
    path.write_bytes(content)


def replaced_column(name, cell):
    def change(path):
        table = pq.read_table(path)
        pq.write_table(table.drop_columns(name).append_column(name, pa.array([cell] * len(table))), path)

    return change


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (Path.unlink, "points.parquet: there is no such file"),
        (lambda path: path.write_bytes(path.read_bytes()[:-9]), "points.parquet: it cannot be read as Parquet"),
        (flip_a_bit, "points.parquet: it cannot be read as Parquet"),
        (lambda path: pq.write_table(pq.read_table(path).drop_columns("Z"), path), "the column 'Z' is missing"),
        (replaced_column("X", "east"), "the column 'X' holds string; it must hold numbers"),
        (replaced_column("point", "stranger"), "points.parquet, row 1: the block has no point"),
    ],
)
def test_a_damaged_table_is_named(tmp_path, capsys, damage, message):
    shutil.copytree(STORED, tmp_path / "result")
    damage(tmp_path / "result" / "points.parquet")
    assert run("convert", BLOCK, tmp_path / "out", "--adjusted", tmp_path / "result") == 2
    assert message in capsys.readouterr().err


def test_batches_are_streamed_and_awkward_names_read_back_unchanged(tmp_path):
    names, values = ["=1+1", "007", "NA", " a,b ", "", "Ångström"], np.array([0.1, np.nan, -0.0, 1e300, 5e-324, 2.0])
    batch = pa.record_batch({"name": names, "value": values})
    write_parquet(tmp_path / "t.parquet", iter([batch[:0], batch[:2], batch[2:]]))
    assert pq.read_table(tmp_path / "t.parquet")["value"].null_count == 1
    assert pq.read_metadata(tmp_path / "t.parquet").num_row_groups >= 2
    rows = ParquetTable(tmp_path / "t.parquet", [Column("name", text=True), Column("value")], Reading()).read()
    assert rows.names("name").tolist() == names and np.array_equal(rows.number("value"), values, equal_nan=True)
