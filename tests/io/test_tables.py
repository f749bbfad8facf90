from dataclasses import replace

import numpy as np
import pytest

from torchtc import io

WIDE = "day,Zürich,Bern,Basel\n2024-01-01,1.50,,3\n2024-01-02,4,5.25,-6\n2024-01-03,7,8,\n"
VALUES = [[1.5, np.nan, 3], [4, 5.25, -6], [7, 8, np.nan]]


def read(tmp_path, content, **options):
    (tmp_path / "t.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return io.read(tmp_path / "t.csv", **options)


def filled(tmp_path, document):
    io.write(tmp_path / "out.csv", replace(document, values=np.nan_to_num(document.values, nan=0.5)))
    return (tmp_path / "out.csv").read_bytes()


@pytest.mark.parametrize(
    "save",
    [
        str.encode,
        lambda text: text.encode("utf-8-sig"),
        lambda text: text.encode("utf-16"),
        lambda text: text.encode("utf-16-be"),
        lambda text: text.replace("\n", "\r\n").encode("cp1252"),
        lambda text: text.replace(",", ";").replace(".", ",").encode(),
        lambda text: ("sep=;\n" + text.replace(",", ";")).encode(),
        lambda text: text.replace(",", "\t").encode(),
        lambda text: ("Rainfall, by town\n\n" + text.replace("-6\n", "-6\n\n,,,\n") + "\nSource: a gauge\n").encode(),
        lambda text: (text.replace("Basel\n", "Basel\n,mm,mm,mm\n") + "Total,12.5,13.25,-3\n").encode(),
        lambda text: ("Rainfall,,,\n" + text).encode(),
        lambda text: text.replace("2024-01-0", "199").encode(),
        lambda text: text.replace("Zürich,Bern,Basel", "2019,2020,2021").encode(),
    ],
)
def test_tables_as_people_save_them_give_the_same_values_and_come_back_as_typed(tmp_path, save):
    document = read(tmp_path, save(WIDE))
    np.testing.assert_array_equal(document.values, VALUES)
    assert filled(tmp_path, document) == save(WIDE.replace(",,", ",0.5,").replace(",\n", ",0.5\n"))


@pytest.mark.parametrize("gap", ["NA", "n/a", "-", " ", "NaN", "#N/A"])
def test_spellings_of_a_gap(tmp_path, gap):
    np.testing.assert_array_equal(read(tmp_path, WIDE.replace(",,", f",{gap},")).values, VALUES)


def test_a_bare_matrix_and_a_wholly_empty_row(tmp_path):
    np.testing.assert_array_equal(read(tmp_path, "1,2,3\n4,,6\n").values, [[1, 2, 3], [4, np.nan, 6]])
    assert read(tmp_path, WIDE + "2024-01-04,,,\n").values.shape == (4, 3)


def test_a_long_table_keeps_its_row_order_and_gains_the_absent_rows(tmp_path):
    document = read(tmp_path, "site,hour,load\nb,10,1\na,9,\nb,9,3\n")
    np.testing.assert_array_equal(document.values, [[3, 1], [np.nan, np.nan]])
    assert filled(tmp_path, document) == b"site,hour,load\nb,10,1\na,9,0.5\nb,9,3\na,10,0.5\n"


def test_the_value_of_a_long_table_may_come_first(tmp_path):
    document = read(tmp_path, "load,site,day\n1,a,mon\n2,a,tue\n3,b,mon\n")
    assert filled(tmp_path, document).endswith(b"3,b,mon\n0.5,b,tue\n")


def test_a_formula_label_stays_text(tmp_path):
    assert b"\n'=1+1,1.50,0.5,3\n" in filled(tmp_path, read(tmp_path, WIDE.replace("2024-01-01", "=1+1")))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (WIDE.replace(",4,", ",4o,"), "'4o' on line 3 is not a number"),
        (WIDE.replace("1.50", '"1,50"'), "mixes decimal"),
        ("a;b\nx;1.234\ny;\n", "'1.234' on line 2.*--decimal"),
        ("s,h,v\na,1,1\na,1,2\nb,2,3\n", "lines 2 and 3 have the same indices"),
        (WIDE + "2024-01-04,1,2,3,4\n", "line 5 has 5 cells"),
    ],
)
def test_an_ambiguous_table_names_the_cause(tmp_path, content, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, content)


def test_the_decimal_option_settles_it(tmp_path):
    assert [read(tmp_path, "a;b\nx;1.234\ny;\n", decimal=mark).values[0, 0] for mark in ".,"] == [1.234, 1234]


@pytest.mark.parametrize(
    "text",
    [
        "site,day,load\nA,mon,about 1\nA,tue,2\nB,mon,3\nB,tue,4\n",
        "date,load\n2024-01-01,broken\n2024-01-02,2\n2024-01-03,3\n",
        "site,load\nA,#DIV/0!\nB,2\nC,3\n",
    ],
)
def test_a_bad_value_in_the_first_row_is_not_taken_for_a_unit(tmp_path, text):
    (tmp_path / "t.csv").write_text(text)
    with pytest.raises(ValueError, match="on line 2 is not a number"):
        io.read(tmp_path / "t.csv")


def test_a_row_of_units_is_not_data(tmp_path):
    (tmp_path / "t.csv").write_text("site,day,load\nname,date,1/s\nA,mon,1\nA,tue,2\nB,mon,3\nB,tue,4\n")
    assert io.read(tmp_path / "t.csv").values.tolist() == [[1, 2], [3, 4]]
