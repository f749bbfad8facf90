import csv
from dataclasses import replace
from datetime import datetime, timedelta, timezone
from io import StringIO

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from torchtc import io
from torchtc.io.tables.grid import Grid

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
        lambda text: ("Station,Bern\nLatitude,46.9\nHeight,553\n" * 3 + text).encode(),
        lambda text: ('"TOA5","mast","1","os"\n' + text.replace("Basel\n", 'Basel\n"TS","mm","mm","mm"\n')).encode(),
        lambda text: ("# exported\n```\n" + text + "```\n").encode(),
        lambda text: text.replace("Basel\n", "Basel,notes\n").encode(),
        lambda text: text.replace("-6\n", "-6\nday,Zürich,Bern,Basel\n").replace("\n", "\r").encode(),
        lambda text: text.replace("-6", "(6)").encode(),
        lambda text: text.replace("day,", "").encode(),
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


def test_old_cells_stay_as_typed_and_a_new_label_is_no_formula(tmp_path):
    text = 'site,zone,hour,load\n=1+1,+01:00,9,"-0.1%"\n=1+1,+01:00,10,\n"b",-02:00,9, 3% \n"b",-02:00,11,4%\n'
    added = '\'=1+1,+01:00,11,0.5%\n"b",-02:00,10,0.5%\n'
    assert filled(tmp_path, read(tmp_path, text)).decode() == text.replace(",\n", ",0.5%\n") + added


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (WIDE + '"2024-01-04,1,2,3\n', "line 5 opens a quote"),
        (WIDE + "2024-01-04,1", "line 5 has 2 cells"),
        (WIDE.replace("1.50", '"1,50"'), "mixes decimal"),
        ("a;b\nx;1.234\ny;\n", "'1.234' on line 2.*--decimal"),
        ("s,h,v\na,1,1\na,1,2\nb,2,3\nb,1,4\n", "lines 2 and 3 have the same indices"),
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
        "site,load\nA,#####\nB,2\nC,3\n",
    ],
)
def test_a_bad_value_in_the_first_row_is_not_taken_for_a_unit(tmp_path, text):
    (tmp_path / "t.csv").write_text(text)
    with pytest.raises(ValueError, match="on line 2 is not a number"):
        io.read(tmp_path / "t.csv")


def test_a_row_of_units_is_not_data(tmp_path):
    (tmp_path / "t.csv").write_text("site,day,load\nname,date,1/s\nA,mon,1\nA,tue,2\nB,mon,3\nB,tue,4\n")
    assert io.read(tmp_path / "t.csv").values.tolist() == [[1, 2], [3, 4]]


CELLS = st.text('ab1 ,"\n\r', max_size=4).map(lambda text: f"x{text}x" if text else "")


@given(st.lists(st.lists(CELLS, min_size=2, max_size=4), min_size=1, max_size=4), st.sampled_from([0, 1]))
def test_the_grid_splits_as_the_csv_module_does(rows, quoting):
    csv.writer(text := StringIO(), quoting=quoting).writerows(rows)
    grid = Grid(text.getvalue().encode(), ",")
    assert [grid.row(i) for i in range(len(grid.counts))] == rows


def test_a_quote_inside_a_cell_is_a_letter(tmp_path):
    text = 'part,a,b\n5" pipe,1,\n"x, y",,4\nrod,5,6\n'
    assert filled(tmp_path, read(tmp_path, text)).decode() == text.replace(",\n", ",0.5\n").replace(",,", ",0.5,")


HOURS = np.array([0, 7, 14, 28, 35, 49, 700, 63, 70, 77]) * 5
MOMENTS = [datetime(2024, 1, 30, tzinfo=timezone.utc) + timedelta(hours=int(hour)) for hour in HOURS]


@pytest.mark.parametrize(
    "spell",
    [
        *(lambda t, form=form: t.strftime(form) for form in ("%Y/%m/%d %H:%M:%S", "%d.%m.%Y %H:%M", "%d-%b-%y %H:%M")),
        *(lambda t, form=form: t.strftime(form) for form in ("%Y%m%d%H", "%Y%m%dT%H%M%SZ", '"%a, %B %d, %Y %I:%M %p"')),
        lambda t: f"{t.month}/{t.day}/{t.year} {t.hour}:00",
        lambda t: t.astimezone(timezone(timedelta(hours=t.day % 3 - 1.5))).isoformat(),
        lambda t: t.timestamp(),
    ],
)
def test_dates_in_any_spelling_and_order_give_positions(tmp_path, spell):
    document = read(
        tmp_path, "date,a,b\n" + "".join(f"{spell(t)},{k}.5,\n" for k, t in enumerate(MOMENTS))[:-1] + "1\n"
    )
    assert (document.layout, document.values.shape) == ("T?", (10, 2))
    np.testing.assert_array_equal(document.coords[0] - document.coords[0][0], HOURS * 3600)


@pytest.mark.parametrize(("head", "form"), [("Date,Time", "%Y-%m-%d,%H:%M"), ("year,month,day,hour", "%Y,%m,%d,%H")])
def test_the_parts_of_a_time_are_one_axis(tmp_path, head, form):
    document = read(tmp_path, f"{head},a\n" + "".join(f"{t:{form}},{k}.5\n" for k, t in enumerate(MOMENTS)))
    np.testing.assert_array_equal(document.coords[0] - document.coords[0][0], HOURS * 3600)


@pytest.mark.filterwarnings("error")
def test_day_and_month_get_a_message_unless_the_result_is_the_same(tmp_path):
    def table(dates):
        return "date,a\n" + "".join(f"{date},1.5\n" for date in dates)

    assert read(tmp_path, table(f"01/{day:02}/2024" for day in range(1, 9))).coords is None
    monthly = table(f"01/{month:02}/{year}" for year in (2023, 2024) for month in range(1, 13))
    with pytest.warns(UserWarning, match="day first.*--dates"):
        assert read(tmp_path, monthly).coords is None
    assert np.diff(read(tmp_path, monthly, dates="mdy").coords[0]).max() == 354 * 86400


def test_a_long_table_has_variables_and_no_axis_for_a_name_or_a_flag(tmp_path):
    rows = [
        f"{code},{name},{'E' if day == 2 == k else 'ok'},2024-01-0{day},{variable},{k}{day}.{v}\n"
        for day in (1, 2, 3)
        for k, (code, name) in enumerate([(10, "Bern"), (37, "Chur"), (38, "Sion")])
        for v, variable in enumerate(["rain", "wind"])
    ]
    text = "code,name,check,date,variable,value\n" + "".join(rows[:-1])
    document = read(tmp_path, text)
    assert (document.layout, document.values.shape, document.values[1, 2, 1]) == ("XTV", (3, 3, 2), 13.1)
    assert filled(tmp_path, document).decode() == text + "38,Sion,,2024-01-03,wind,0.5\n"


@pytest.mark.parametrize("times", ["shared", "apart", "none"])
def test_stacked_sites_get_an_axis(tmp_path, times):
    day = {
        "shared": lambda k: f"2024-01-{k % 10 + 1:02},",
        "apart": lambda k: f"2024-01-{k + 1:02},",
        "none": lambda k: "",
    }
    rows = "".join(f"{'ab'[k // 10]},{day[times](k)}{k}.5,{'' if k == 9 else k * k}\n" for k in range(19))
    document = read(tmp_path, f"site,{'date,' * (times != 'none')}x,y\n{rows}")
    assert (document.layout[0], document.values.shape, document.values[1, 2, 1]) == ("X", (2, 10, 2), 144)
    assert filled(tmp_path, document).decode().endswith(rows.replace(",\n", ",0.5\n"))
    assert np.argwhere(~document.region).tolist() == [[1, 9, 0], [1, 9, 1]]


def test_years_as_the_header_are_time(tmp_path):
    text = "Country Name,Country Code,2000,2001,2002,2005,2006,2007,2008\nA,AA,1,2,,4,5,6,7\nB,BB,2,3,,5,6,7,..\n"
    document = read(tmp_path, text)
    assert (document.layout, document.values.shape) == ("VT", (2, 7))
    assert document.coords[1].tolist() == [2000, 2001, 2002, 2005, 2006, 2007, 2008]


@pytest.mark.parametrize(
    ("text", "values", "after"),
    [
        ("t\n1.5\n\n2\n3\n\n\n", [[1.5], [np.nan], [2], [3]], "t\n1.5\n0.5\n2\n3\n\n\n"),
        ("x\n1,5\n2\n\n3\n", [[1.5], [2], [np.nan], [3]], "x\n1,5\n2\n0,5\n3\n"),
        (
            "a,b,c\n9\n1,2\n4,5,6\n3\n",
            [[9, np.nan, np.nan], [1, 2, np.nan], [4, 5, 6], [3, np.nan, np.nan]],
            "a,b,c\n9,0.5,0.5\n1,2,0.5\n4,5,6\n3,0.5,0.5\n",
        ),
        ("1,,3\n,,\n7,,9", [[1, np.nan, 3], [np.nan] * 3, [7, np.nan, 9]], "1,0.5,3\n0.5,0.5,0.5\n7,0.5,9"),
        ("id,a,notes,b\n,$1,,2 kg\n,,,\n,$3,,\n", [[1, 2], [3, np.nan]], "id,a,notes,b\n,$1,,2 kg\n,,,\n,$3,,0.5 kg\n"),
    ],
)
def test_one_column_short_rows_empty_columns_and_units(tmp_path, text, values, after):
    document = read(tmp_path, text)
    if "id" in text:
        values, after = [values[0], [np.nan] * 2, values[1]], after.replace(",,,\n", ",$0.5,,0.5 kg\n")
    np.testing.assert_array_equal(document.values, values)
    assert filled(tmp_path, document).decode() == after


@pytest.mark.parametrize("cell", ["<0.5", "4o", "#####", "4%"])
def test_a_column_that_is_not_filled_is_named(tmp_path, cell):
    with pytest.warns(UserWarning, match="column 'Zürich' is not filled, since .* on line [23]"):
        np.testing.assert_array_equal(read(tmp_path, WIDE.replace(",4,", f",{cell},")).values, np.array(VALUES)[:, 1:])
    assert np.isnan(read(tmp_path, WIDE.replace(",4,", ",M,"), gaps=["M"]).values[1, 0])


@pytest.mark.parametrize("label", ["R&amp;D", "a\tb", "in|out"])
def test_a_mark_inside_a_label_is_no_delimiter(tmp_path, label):
    text = "note,v\n" + "".join(f"{label},{k / 2}\n" for k in range(1, 4))
    np.testing.assert_array_equal(read(tmp_path, text).values, [[0.5], [1], [1.5]])
