"""What a copy of a Parquet file keeps, and what is refused."""

import datetime
import json
import os
import struct
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from tests.io.running import quietly, run

pytestmark = pytest.mark.usefixtures("folder")
ROWS = np.arange(30)
GAPPY = pa.array(np.sin(ROWS / 4), mask=ROWS == 5)


def test_bloom_filters_and_the_order_of_the_rows_are_kept():
    filters = {name: {"ndv": 30} for name in ("v", "name")}
    table = pa.table({"name": [f"n{k:02}" for k in ROWS], "v": GAPPY, "w": ROWS % 7 / 8})
    pq.write_table(table, "in.parquet", 12, bloom_filter_options=filters, sorting_columns=[pq.SortingColumn(0)])
    quietly("in.parquet -o out.parquet")
    groups = [pq.read_metadata("out.parquet").row_group(i) for i in range(3)]
    assert [[bool(own.column(j).bloom_filter_offset) for j in range(3)] for own in groups] == [[True, True, False]] * 3
    assert [own.sorting_columns for own in groups] == [(pq.SortingColumn(0),)] * 3


def test_a_filled_column_is_no_longer_said_to_be_sorted():
    pq.write_table(pa.table({"v": GAPPY}), "in.parquet", sorting_columns=[pq.SortingColumn(0)])
    quietly("in.parquet -o out.parquet")
    assert pq.read_metadata("out.parquet").row_group(0).sorting_columns == ()


def test_dates_of_96_bits_keep_their_nanoseconds_and_their_far_years():
    fine, far = pa.array(10**18 + 1001 * ROWS, pa.timestamp("ns")), [datetime.datetime(9999, 12, 31)] * 30
    table = pa.table({"fine": fine, "v": GAPPY, "far": far})
    pq.write_table(table, "in.parquet", use_deprecated_int96_timestamps=True, store_schema=False)
    quietly("in.parquet -o out.parquet")
    assert pq.read_table("out.parquet")["fine"].equals(table["fine"])
    assert pq.read_table("out.parquet", coerce_int96_timestamp_unit="us")["far"].to_pylist() == far


@pytest.mark.parametrize("arrow_schema", [True, False])
def test_categories_keep_their_order_in_the_result_and_in_its_flags(arrow_schema):
    frame = pd.DataFrame({"v": GAPPY.to_pandas(), "c": pd.Categorical(["b", "a"] * 15, ["z", "a", "b"], ordered=True)})
    table = pa.Table.from_pandas(frame)
    with pq.ParquetWriter("in.parquet", table.schema, store_schema=arrow_schema) as writer:
        writer.write_table(table)
        writer.add_key_value_metadata(table.schema.metadata)
    quietly("in.parquet -o out.parquet --flags flags.parquet")
    for name in ("out.parquet", "flags.parquet"):
        assert pq.read_table(name, read_dictionary=["c"])["c"].chunk(0).dictionary.to_pylist() == ["z", "a", "b"]
    assert pd.read_parquet("flags.parquet").v.tolist() == (ROWS == 5).tolist()


def test_other_columns_may_hold_nan_at_any_depth():
    pq.write_table(pa.table({"v": GAPPY, "list": [[np.nan, 1.0]] * 30}), "in.parquet")
    quietly("in.parquet -o out.parquet")
    np.testing.assert_array_equal(pq.read_table("out.parquet")["list"].to_pylist(), [[np.nan, 1.0]] * 30)


@pytest.mark.parametrize("described", [{"crs": "EPSG:32632"}, {"crs": "OGC:CRS84", "edges": "spherical"}])
def test_shapes_keep_their_type_and_reference_system(described):
    class Shapes(pa.ExtensionType):
        def __arrow_ext_serialize__(self):
            return json.dumps(described).encode()

        @classmethod
        def __arrow_ext_deserialize__(cls, storage, serialized):
            return cls(storage, "geoarrow.wkb")

    points = Shapes(pa.binary(), "geoarrow.wkb").wrap_array(pa.array([struct.pack("<BIdd", 1, 1, 2, 3)] * 30))
    pq.write_table(pa.table({"v": GAPPY, "place": points}), "in.parquet", store_schema=False)
    quietly("in.parquet -o out.parquet")
    before, after = (str(pq.ParquetFile(name).schema.column(1).logical_type) for name in ("in.parquet", "out.parquet"))
    assert before == after and before.startswith("Geo")


def test_a_type_that_arrow_cannot_write_is_refused_but_can_go_to_csv():
    pq.write_table(pa.table({"v": GAPPY, "kind": ["a"] * 30}), "in.parquet", store_schema=False)
    # In the footer, the name is followed by the old and the new code for text. Both become that for an enumeration.
    Path("in.parquet").write_bytes(Path("in.parquet").read_bytes().replace(b"kind%\0L\x1c", b"kind%\x08L\x4c"))
    assert "'kind' has the Parquet type Enum" in run("in.parquet -o out.parquet")["said"]
    assert os.listdir() == ["in.parquet"]
    assert run("in.parquet -o out.csv")["status"] == "completed"
