"""Text comes through a conversion as it was, or the job says that it does not."""

from itertools import pairwise
from pathlib import Path

import av
import numpy as np
import openpyxl
import pandas as pd
import pyarrow.parquet as pq
import pytest
import tifffile
from PIL import Image, PngImagePlugin

import torchtc as tc
from tests.io.running import HOLE, WAVE, quietly, run

pytestmark = pytest.mark.usefixtures("folder")
NOTICE = "© 2020 Jörg, CC BY"
GREY = (120 + 100 * WAVE).astype("u1")
PAGES = [
    ("cp1252", "Höhe", "Zürich"),
    ("cp1251", "Высота", "Москва"),
    ("shift_jis", "高さ", "東京"),
    ("gbk", "高度", "北京"),
]


def table(header="level", town="Bern", unit=""):
    return f"t;{header};town\n" + "".join(f"{k};{'' if k == 3 else f'{2 * k}{unit}'};{town}\n" for k in range(12))


def frame_in(name):
    return pd.read_parquet(name) if name.endswith("parquet") else pd.read_excel(name)


@pytest.mark.parametrize(("encoding", "header", "town"), PAGES)
@pytest.mark.parametrize("target", ["out.parquet", "out.xlsx"])
def test_a_code_page_is_converted_only_when_it_is_named(encoding, header, town, target):
    for names in ((header, "Bern"), ("level", town), (header, town)):
        Path("in.csv").write_bytes(table(*names).encode(encoding))
        assert "--encoding" in run(f"in.csv -o {target}")["said"] and not Path(target).exists()
    quietly(f"in.csv -o {target} --encoding {encoding}")
    assert frame_in(target).loc[3, [header, "town"]].tolist() == [pytest.approx(6, abs=0.01), town]


@pytest.mark.parametrize(("encoding", "header", "town"), PAGES)
@pytest.mark.parametrize("named", [False, True])
def test_a_copy_keeps_its_code_page(encoding, header, town, named):
    Path("in.csv").write_bytes(old := table(header, town).encode(encoding))
    quietly("in.csv -o out.csv" + f" --encoding {encoding}" * named)
    before, after = old.split(b"\n"), Path("out.csv").read_bytes().split(b"\n")
    assert after[:4] + after[5:] == before[:4] + before[5:] and after[4].endswith(town.encode(encoding))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-16-le", "utf-32"])
def test_unicode_needs_no_name(encoding):
    Path("in.csv").write_bytes(table("Высота", "東京").encode(encoding))
    quietly("in.csv -o out.parquet"), quietly("in.csv -o out.csv")
    assert frame_in("out.parquet")["town"][0] == "東京" and "Высота" in frame_in("out.parquet")
    assert Path("out.csv").read_bytes()[:50] == Path("in.csv").read_bytes()[:50]


@pytest.mark.parametrize(("unit", "filled"), [(" °C", " °C"), (" µg", "")])
def test_units_in_the_western_code_page_are_read_and_never_misspelled(unit, filled):
    Path("in.csv").write_bytes(table(unit=unit).encode("cp1252"))
    quietly("in.csv -o out.parquet"), quietly("in.csv -o out.csv")
    assert Path("out.csv").read_bytes().decode("cp1252").splitlines()[4].split(";")[1].lstrip("0123456789,") == filled


@pytest.mark.parametrize(("encoding", "message"), [("utf-8", "not utf-8 text"), ("base64", "no known encoding")])
def test_a_wrong_encoding_is_refused(encoding, message):
    Path("in.csv").write_bytes(table("Höhe").encode("cp1252"))
    assert message in run(f"in.csv -o out.csv --encoding {encoding}")["said"]


def test_line_breaks_in_cells_come_through_every_format():
    cells = [f"a\n{k}\r\nb\rc" for k in range(12)]
    levels = [None if k == 3 else k for k in range(12)]
    pd.DataFrame({"level\nin m": levels, "remark": cells}).to_csv("0.csv", index=False)
    names = ["0.csv", "1.xlsx", "2.xlsx", "3.parquet", "4.xlsx", "5.csv"]
    for source, target in pairwise(names):
        assert run(f"{source} -o {target} --noise gaussian --sigma 0.1")["status"] == "completed"
    assert list(pd.read_csv("5.csv")) == ["level\nin m", "remark"] and pd.read_csv("5.csv")["remark"].tolist() == cells


@pytest.mark.parametrize(("label", "copy"), [("+ve", "+ve"), ("@home", "@home"), ("-2+cmd|x", "'-2+cmd|x")])
def test_a_filled_label_is_spelled_like_the_others_unless_it_calls_something(label, copy):
    rows = [f"{k % 2 + k / 99:.2f},{'' if k == 7 else ('no', label)[k % 2]}" for k in range(30)]
    Path("in.csv").write_text("\n".join(["x,test", *rows, ""]))
    quietly("in.csv -o out.csv --categorical test --method mixture")
    assert Path("out.csv").read_text().splitlines()[8] == f"1.07,{copy}"


def picture_with_notice(name):
    text = PngImagePlugin.PngInfo()
    text.add_text("Copyright", NOTICE)
    if name.endswith(".tif"):
        tifffile.imwrite(name, GREY, extratags=[(33432, "s", 0, NOTICE.encode(), True)])
    else:
        Image.fromarray(GREY).save(name, pnginfo=text, comment=NOTICE)
    np.save("holes.npy", HOLE)


@pytest.mark.parametrize("source", ["in.png", "in.jpg", "in.tif"])
@pytest.mark.parametrize("target", ["out.png", "out.jpg", "out.tif", "out.webp", "out.bmp", "out.npy"])
def test_a_notice_in_a_picture_is_carried_over_or_named(source, target):
    picture_with_notice(source)
    said = run(f"{source} --holes holes.npy -o {target}")["said"]
    kept = sum(Path(target).read_bytes().count(NOTICE.encode(own)) for own in ("utf-8", "latin-1"))
    assert (kept, " text." in said) == ((0, True) if target[4:] in ("bmp", "npy") else (1, False))


def test_a_comment_goes_from_a_gif_to_a_video_to_frames_and_back():
    frames = [Image.fromarray(GREY + k) for k in range(3)]
    frames[0].save("in.gif", save_all=True, append_images=frames[1:], comment=NOTICE)
    for source, target in (("in.gif", "a.mkv"), ("a.mkv", "b.mp4"), ("b.mp4", "frames"), ("frames", "out.gif")):
        tc.io.write(target, tc.io.read(source))
    with av.open("b.mp4") as video:
        assert video.metadata["comment"] == NOTICE == Image.open("out.gif").info["comment"].decode()
    with pytest.warns(UserWarning, match="comment text"):
        tc.io.write("out.y4m", tc.io.read("in.gif"))


def test_what_stands_around_a_table_is_carried_over_or_named():
    Path("in.csv").write_text(f"# {NOTICE}\n{table()}\nSource: a survey\n", "utf-8")
    quietly("in.csv -o out.parquet"), quietly("in.csv -o out.xlsx")
    remarks = f"# {NOTICE}\nSource: a survey"
    assert pq.read_metadata("out.parquet").metadata[b"comment"].decode() == remarks
    book = openpyxl.load_workbook("out.xlsx")
    assert book.properties.description == remarks
    book.active["B2"].comment = openpyxl.comments.Comment("doubtful", "")
    book.save("in.xlsx")
    said = run("in.xlsx -o out.csv --noise gaussian --sigma 0.1")["said"]
    assert "comments on cells" in said and "comment text" in said


def test_a_code_page_after_the_mark_of_utf_8_is_not_garbled():
    Path("in.csv").write_bytes(b"\xef\xbb\xbf" + table(town="Zürich").encode("cp1252"))
    assert "--encoding" in run("in.csv -o out.parquet")["said"]
    quietly("in.csv -o out.csv")
    assert Path("out.csv").read_bytes().count("Zürich".encode("cp1252")) == 12


def test_the_copyright_in_exif_data_goes_into_a_tiff():
    exif = Image.Exif()
    exif[33432] = NOTICE.encode()
    Image.fromarray(GREY).save("in.png", exif=exif)
    with pytest.warns(UserWarning, match="cannot hold the input's EXIF data"):
        tc.io.write("out.tif", tc.io.read("in.png"))
    with tifffile.TiffFile("out.tif") as file:
        assert file.pages[0].tags[33432].value == NOTICE
