"""Parquet files and workbooks keep their types, cells and digits."""

import datetime
import decimal
import struct
from dataclasses import replace
from pathlib import Path

import numpy as np
import openpyxl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from openpyxl.worksheet.formula import ArrayFormula

import torchtc as tc
from tests.io.running import WAVE, quietly

pytestmark = pytest.mark.usefixtures("folder")
SERIES = np.where(np.arange(20) == 7, np.nan, np.arange(20.0) ** 2 / 8)


def workbook(*rows):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    return book


def column_in(j):
    return [row[j] for row in openpyxl.load_workbook("out.xlsx", read_only=True).active.iter_rows(2, values_only=True)]


def test_parquet_keeps_logical_types_nanoseconds_and_the_older_lz4():
    class Shapes(pa.ExtensionType):
        def __arrow_ext_serialize__(self):
            return b'{"crs": "EPSG:32632"}'

        @classmethod
        def __arrow_ext_deserialize__(cls, storage, serialized):
            return cls(storage, "geoarrow.wkb")

    points = pa.array([struct.pack("<BIdd", 1, 1, k, k) for k in range(20)])
    place, stamps = Shapes(pa.binary(), "geoarrow.wkb").wrap_array(points), pa.array([7] * 20, pa.timestamp("ns"))
    table = pa.table({"v": SERIES, "place": place, "at": stamps})
    pq.write_table(table, "in.parquet", store_schema=False, compression="lz4", use_deprecated_int96_timestamps=True)
    # In the footer the codec follows the column's name: 7 is the newer LZ4, and 5 that of Hadoop.
    Path("in.parquet").write_bytes(Path("in.parquet").read_bytes().replace(b"\x01v\x15\x0e", b"\x01v\x15\x0a"))
    quietly("in.parquet -o out.parquet")
    before, after = pq.ParquetFile("in.parquet"), pq.ParquetFile("out.parquet")
    assert after.schema.equals(before.schema) and after.read()["at"].equals(table["at"])
    assert after.read()["v"][7].as_py() == pytest.approx(49 / 8, abs=0.1)


def test_merged_cells_are_no_gaps_and_a_merged_label_holds_for_all_its_rows():
    rows = [
        ["north" if k < 10 else "south", None if k % 5 else 2.5 * k, None if k == 9 else 100 * (k > 9) + k % 3 / 7]
        for k in range(20)
    ]
    book = workbook(["site", "dose", "level"], *rows)
    for cells in ("A2:A11", "A12:A21", *(f"B{k}:B{k + 4}" for k in range(2, 22, 5))):
        book.active.merge_cells(cells)
    book.save("in.xlsx")
    assert quietly("in.xlsx -o out.xlsx")["filled"] == 1
    assert column_in(1) == [row[1] for row in rows] and abs(column_in(2)[9]) < 1


def test_a_formula_that_spans_a_range_keeps_all_its_cells():
    book = workbook(["v", "w"], *([None if v != v else v, None if k < 5 else k % 7] for k, v in enumerate(SERIES)))
    book.active["B2"] = ArrayFormula("B2:B6", "=A2:A6*2")
    book.save("in.xlsx")
    assert quietly("in.xlsx -o out.xlsx")["filled"] == 1 and column_in(1)[1:5] == [None] * 4
    with pytest.warns(UserWarning, match="5 cells are merged or hold a formula"):
        document = tc.io.read("in.xlsx")
        tc.io.write("all.xlsx", replace(document, values=np.nan_to_num(document.values)))


def test_a_duration_in_the_first_row_gets_the_format_of_the_others():
    workbook(["day", "runtime"], *([k, datetime.timedelta(minutes=90) if k > 1 else None] for k in range(1, 9))).save(
        "in.xlsx"
    )
    quietly("in.xlsx -o out.xlsx")
    assert column_in(1)[0] == datetime.timedelta(minutes=90)


@pytest.mark.parametrize("suffix", [".csv", ".xlsx", ".parquet"])
def test_a_new_table_holds_every_digit(suffix):
    x = np.array([[0.1 + 0.2, np.inf], [1 / 3, -2e-308], [np.nan, np.nan]])
    tc.io.write(f"x{suffix}", x)
    np.testing.assert_array_equal(tc.io.read(f"x{suffix}").values[:2], x[:2])


def test_decimals_reach_another_format_with_their_digits():
    digits = [decimal.Decimal(f"{value:.7f}") for value in 1000 * (WAVE.ravel() + 2)]
    pq.write_table(pa.table({"v": digits}), "in.parquet")
    tc.io.write("out.csv", tc.io.read("in.parquet"))
    assert Path("out.csv").read_text().split() == ["v", *map(str, digits)]
