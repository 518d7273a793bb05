"""Every way to save one table gives the same scans, or a message that says what is wrong."""

import gzip
import io

import numpy as np
import openpyxl
import pandas as pd
import pytest

from cphd.errors import InputError, TrackingWarning
from cphd.files.arrays import check_points
from cphd.files.scans import read_scans

pytestmark = pytest.mark.filterwarnings("error")

CLEAN = "time,x,y\n0,1.5,-2.25\n0,1234.5,4\n1,0.125,6\n4,7,8.75\n"
POINTS = [[[1.5, -2.25], [1234.5, 4]], [[0.125, 6]], [], [], [[7, 8.75]]]
HEADER, *ROWS = CLEAN.splitlines()
BODY = "\n".join(ROWS)
FRAME = pd.read_csv(io.StringIO(CLEAN))
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")


def assert_clean(scans):
    assert scans.times.tolist() == scans.labels.tolist() == [0, 1, 2, 3, 4]
    assert [points.tolist() for points in scans.points] == POINTS
    for points in scans.points:
        assert points.shape[1] == 2
        assert (points.dtype, points.flags.c_contiguous, points.flags.writeable) == (np.float64, True, True)


TEXTS = {
    "clean": CLEAN,
    "utf-8 mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "utf-16 big-endian, no mark": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "code page": f"Meßreihe\ntime,x (µm),y (µm)\n{BODY}".encode("cp1252"),
    "gzip": gzip.compress(CLEAN.encode(), mtime=0),
    "mac line ends": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "aligned": FRAME.to_string(index=False),
    "aligned with index": FRAME.to_string(),
    "aligned with units": f"time (s)  x [m]  y [m]\n{BODY.replace(',', '   ')}",
    "savetxt": "# time x y\n" + "\n".join(" ".join(f"{v:.18e}" for v in row) for row in FRAME.to_numpy()),
    "semicolons": CLEAN.replace(",", ";"),
    "decimal commas": SEMICOLONS,
    "decimal commas, tabs": SEMICOLONS.replace(";", "\t"),
    "decimal commas, quoted": "\n".join('"' + row.replace(";", '","') + '"' for row in SEMICOLONS.split()),
    "thousands points": SEMICOLONS.replace("1234", "1.234"),
    "thousands commas": CLEAN.replace("1234.5", '"1,234.5"'),
    "thousands spaces": SEMICOLONS.replace("1234", "1\u202f234"),
    "typographic minus": CLEAN.replace("-", "\u2212"),
    "title": f"Radar log, time and x y\nTime,12:00\nSize,640\n\n{CLEAN}",
    "title with the names": f"time x y positions\n{CLEAN}",
    "sep line": f"sep=;\n{SEMICOLONS}",
    "units row": f"{HEADER}\ns,m,m\n{BODY}",
    "blank rows": "\n" + CLEAN.replace("\n", "\n\n  \n,,\n"),
    "comments": CLEAN.replace("\n1,", "\n# restarted, at 12:00, by, hand\n1,"),
    "case and spacing": f" TIME , X,Y \n{BODY.replace(',', ' , ')}",
    "column order": FRAME[["y", "time", "x"]].to_csv(index=False),
    "saved index and extras": FRAME.assign(note='a, "b"\nc', frame=9).to_csv(),
    "trailing separators": HEADER + "\n" + "".join(f"{row},\n" for row in ROWS),
    "unsorted": "\n".join([HEADER, *ROWS[::-1]]),
    "frame": f"Frame,pos_x,pos_y\n{BODY}",
    "t": f"t,x_m,y_m\n{BODY}",
    "timestamp": f"Time Stamp,x,y\n{BODY}",
    "marked empty scan": CLEAN + "2,,\n",
    "logger's padding": CLEAN + "\0\0\0\0",
}


@pytest.mark.parametrize("form", TEXTS)
def test_text_forms(form, write, plane):
    assert_clean(read_scans(write(TEXTS[form]), plane))


@pytest.mark.parametrize(
    "source",
    [
        FRAME,
        FRAME.rename(columns=str.upper).assign(other="a").iloc[::-1],
        FRAME.set_index("time"),
        FRAME.astype(str),
        FRAME.astype("category"),
        FRAME.convert_dtypes(dtype_backend="pyarrow"),
        FRAME.to_dict("list"),
        FRAME.to_numpy(),
        FRAME.to_numpy().tolist(),
        FRAME.to_records(index=False),
    ],
)
def test_tables_in_memory(source, plane):
    assert_clean(read_scans(source, plane))


def test_parquet_whatever_its_suffix(tmp_path, plane):
    FRAME.set_index("time").to_parquet(tmp_path / "points.dat")
    assert_clean(read_scans(tmp_path / "points.dat", plane))


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def test_a_workbook_with_notes_a_title_and_numbers_as_text(tmp_path, plane):
    rows = [["Run 7"], [], [None, "Time", "X", "Y"], [None, 0, "1.5", -2.25], [], [None, 0, 1234.5, 4]]
    rows += [[None, 1, 0.125, 6], [None, 4, 7, 8.75]]
    assert_clean(read_scans(workbook(tmp_path / "a.xlsx", notes=[["time of day"]], data=rows), plane))
    with pytest.raises(InputError, match="sheet 'data', row 9: y is '#DIV/0!'"):
        read_scans(
            workbook(tmp_path / "a.xlsx", notes=[["hi"]], data=[*rows, [None, 5, 1, "#DIV/0!"]]), plane
        )
    with pytest.raises(InputError, match="'two' has these columns too"):
        read_scans(workbook(tmp_path / "a.xlsx", one=rows, two=rows), plane)


def test_mot_challenge_boxes_become_centres(write, plane):
    path = write("1,-1,10,20,4,8,0.9,-1,-1,-1\n3,-1,100,200,30,50,0.5,-1,-1,-1\n", "det.txt")
    assert read_scans(path, plane).to_frame(plane).to_numpy().tolist() == [[1, 12, 24], [3, 115, 225]]


def test_the_users_own_names_beat_the_usual_ones(write, plane):
    path = write(FRAME.set_axis(["Bild", "Ost", "x"], axis=1).assign(time=9).to_csv())
    assert_clean(read_scans(path, plane, columns={"time": "bild", "x": "Ost", "y": "x"}))


@pytest.mark.parametrize("separator", [",", ", ", "\t", ";"])
def test_unknown_headings_of_several_words_are_listed_whole(separator, write, plane):
    path = write(f"Frame,Cell X (um),Cell Y (um)\n{BODY}".replace(",", separator))
    with pytest.raises(InputError, match=r"no column x, y; the columns are 'Cell . \(um\)', 'Cell . \(um\)'"):
        read_scans(path, plane)
    assert_clean(read_scans(path, plane, columns={"x": "Cell X (um)", "y": "Cell Y (um)"}))


@pytest.mark.parametrize("separator", [",", "\t", ";"])
@pytest.mark.parametrize("below", ["", "\n", "# a comment\n"])
def test_spaces_in_a_label_do_not_make_spaces_the_separator(separator, below, write, plane):
    path = write(
        f"Frame, Cell X, Cell Y, Sample\n{below}1, 20, 70, plate 3 B2\n".replace(", ", separator + " ")
    )
    with pytest.raises(InputError, match=r"no column x, y; the columns are 'Cell .', 'Cell .'"):
        read_scans(path, plane)
    assert read_scans(path, plane, columns={"x": "Cell X", "y": "Cell Y"}).points[0].tolist() == [[20, 70]]


def test_numbers_joined_by_commas_may_be_one_cell_between_spaces(write, plane):
    path = write("time x y bbox(a,b,c,d)\n1 10.5 20.5 1,2,3,4\n")
    assert read_scans(path, plane).points[0].tolist() == [[10.5, 20.5]]


def test_own_names_reveal_the_code_page(write, plane):
    assert_clean(read_scans(write(f"Время,x,y\n{BODY}".encode("cp1251")), plane, columns={"time": "Время"}))


def test_a_file_with_no_header_says_how_it_was_read_unless_columns_are_numbered(write, plane):
    with pytest.warns(TrackingWarning, match="time=1,x=2,y=3"):
        assert_clean(read_scans(write(BODY), plane))
    path = write(FRAME[["y", "x", "time", "x"]].to_csv(index=False, header=False, sep=" "))
    assert_clean(read_scans(path, plane, columns={"time": 3, "x": 2, "y": 1}))


def test_three_decimals_after_a_comma_are_decimals_between_semicolons(write, plane):
    assert read_scans(write("t;x;y\n1;103,466;2,500\n"), plane).points[0].tolist() == [[103.466, 2.5]]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN + ",1,2\n", "row 6: time is empty"),
        (CLEAN + "5,1,-inf\n", "row 6: y is '-inf', but it must be finite"),
        (CLEAN + "inf,1,2\n", "row 6: time is 'inf'"),
        (CLEAN + "5,1e200,2\n", "row 6: x .* past the limit"),
        ("Title\n" + CLEAN + "5,about 3,2\n", "row 7: x is 'about 3', which is not a number"),
        (CLEAN + "#N/A,1,2\n", "row 6: time is '#N/A'"),
        (CLEAN + "Total,9,9\n", "row 6: time is 'Total'"),
        (CLEAN + CLEAN, "row 6: time is 'time'"),
        (f"{BODY}\n{HEADER}\n", "row 1: there are data above the header"),
        ("time,x,y\n1,True,False\n", "row 2: x is 'True'"),
        ("time,x,y\n1,2,5,3,5\n", "row 2: has over 3 fields"),
        (CLEAN + "5" + ",1" * 400, "row 6: has over 3 fields"),
        ("time x y n\n1 2 3 4\n2 3 4\n", "row 3: has 3 fields, not 4"),
        (CLEAN + '5,"1,2\n6,1,2\n', "row 6: a quotation mark is never closed"),
        ("time\tx\ty\n1\t1,234\t5\n", "row 2: x is '1,234', where ',' could mark decimals or thousands"),
        ("time;x;y\n1;1.234;2,5\n", "row 2: x is '1.234', where '.' could mark"),
        ("time,x,X,y\n1,2,3,4\n", "'x' .* and 'X' .* could each be x"),
        ("frame,timestamp,x,y\n1,2,3,4\n", "could each be time.*--columns time=frame"),
        ("time,east,y\n1,2,3\n", "no column x; the columns are 'time', 'east', 'y'.*--columns x="),
        ("a;b;c\n1;2;3\n", "no column time, x, y; the columns are 'a', 'b', 'c'"),
        ("1,2,3,4\n", "4 columns and no header"),
        ("time,x,y\n", "has no detections"),
        (" \n", "is empty"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "is not a table"),
        (b"PK\x03\x04 cut short", "not a readable xlsx"),
        (b"PAR1 cut short", "damaged Parquet"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:20], "cannot read the file"),
        (b"\xd0\xcf\x11\xe0", "old or password-protected"),
    ],
)
def test_what_is_wrong_is_refused_with_file_row_and_cause(content, message, write, plane):
    with pytest.raises(InputError, match=rf"points\.csv.*{message}"):
        read_scans(write(content), plane)


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"x": "East"}, "no column 'East'"),
        ({"East": "x"}, "'East' is not one of time, x, y"),
        ({"x": "y", "y": "y"}, "given twice"),
        (["time", "x", "y"], "map our names to yours"),
    ],
)
def test_a_slip_in_columns_is_refused(columns, message, plane):
    with pytest.raises(InputError, match=message):
        read_scans(FRAME, plane, columns=columns)


@pytest.mark.parametrize("source", ["absent.csv", ".", None, 3, [], io.StringIO(CLEAN)])
def test_what_is_no_table_is_refused(source, plane):
    with pytest.raises(InputError):
        read_scans(source, plane)


def test_arrays_for_each_scan_follow_start_and_keep_their_order(plane):
    scans = read_scans(
        iter([[[3, 4], [1, 2]], [], (5, 6)]), plane.replace({"time": {"start": 1, "step": 0.1}})
    )
    assert scans.labels.tolist() == [1.1, 1.2, 1.3]
    assert [points.tolist() for points in scans.points] == [[[3, 4], [1, 2]], [], [[5, 6]]]
    assert read_scans(scans, plane) is scans


def test_one_scan_is_copied_and_matched_by_name():
    points = np.ones((2, 2))
    assert not np.shares_memory(check_points(points, "xy", "here"), points)
    assert check_points(pd.DataFrame({"Y": [2], "n": ["a"], "x": [1]}), "xy", "here").tolist() == [[1, 2]]
    assert check_points([1, 2, 3], "x", "here").tolist() == [[1], [2], [3]]


@pytest.mark.parametrize(
    ("points", "message"),
    [
        ([[1, 2], [3, np.nan]], "row 1: y is nan"),
        ([[np.inf, 2]], "row 0: x is inf"),
        (np.ones((2, 3)), r"shape \(2, 3\), not \(n, 2\)"),
        ([1, 2, 3, 4], "shape"),
        (None, "shape"),
        ([[1, 2], [3]], "rows of real numbers"),
        ([[1j, 2]], "rows of real numbers"),
        (np.ma.masked_equal([[1, 2]], 2), "rows of real numbers"),
        (np.zeros((1_000_001, 2)), "past the limit of 1,000,000"),
    ],
)
def test_a_bad_scan_is_refused(points, message):
    with pytest.raises(InputError, match=f"^here.*{message}"):
        check_points(points, "xy", "here")


def test_the_limits_on_detections(monkeypatch, write, plane):
    monkeypatch.setattr("cphd.files.arrays.MAX_DETECTIONS_PER_SCAN", 1)
    with pytest.raises(InputError, match="time 0: 2 detections in one scan"):
        read_scans(FRAME, plane)
    monkeypatch.setattr("cphd.tables.sheet.MAX_DETECTIONS", 3)
    with pytest.raises(InputError, match="4 rows, past the limit of 3"):
        read_scans(write(CLEAN), plane)


def test_many_detections_outside_the_clutter_region_warn(plane):
    model = plane.replace({"clutter": {"rate": 1, "region": {"x": [0, 100], "y": [0, 1]}}})
    read_scans(pd.DataFrame({"time": 0, "x": np.arange(105), "y": 0.5}), model)
    with pytest.warns(TrackingWarning, match=r"99 of 200 .* outside clutter.region.* x = \[0, 199\]"):
        read_scans(pd.DataFrame({"time": 0, "x": np.arange(200), "y": 0.5}), model)


def test_degrees_are_taken_when_the_model_says_so(write, plane):
    sensor = {"kind": "range_bearing", "noise_std": 1, "detection_probability": 0.9}
    radians, degrees = (plane.replace({"sensor": sensor | {"angle_unit": u}}) for u in ("radians", "degrees"))
    path = write("time,Azimuth (deg),range\n1,170,5\n")
    assert read_scans(path, degrees).points[0].tolist() == [[5, 170]]
    with pytest.raises(InputError, match="is in degrees, but the model takes radians"):
        read_scans(path, radians)
    with pytest.warns(TrackingWarning, match="looks like degrees"):
        read_scans(write("time,bearing,range\n1,170,5\n"), radians)


@pytest.mark.parametrize("size", [1, 2, 3])
def test_a_text_that_is_read_in_parts_keeps_its_rows(size, monkeypatch, write, plane):
    path = write('time,x,y,note\n1,1.50,2,"a\nb"\n\n\n2,3,4\n2,5,6,007,,\n\n3,7,8,\n3,9,9,z\n\n')
    whole, numbers = read_scans(path, plane).origin.rows()
    assert whole["note"].fillna("").tolist() == ["a\nb", "", "007", "", "z"]
    monkeypatch.setattr("cphd.tables.text._ROWS_AT_ONCE", size)
    monkeypatch.setattr("cphd.tables.text._BLOCK", size)
    parted, same = read_scans(path, plane).origin.rows()
    pd.testing.assert_frame_equal(parted, whole)
    assert same.tolist() == numbers.tolist()
