"""Cells come back from linked.csv as they were written, and names survive every file on their way."""

import csv
import gzip
import io

import openpyxl
import pandas as pd
import pyarrow
import pyarrow.parquet
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cphd.files.writing import write_rows
from cphd.tables.escaping import escaped, unescaped
from cphd_cli import main
from gm_cphd import GaussianCPHD

pytestmark = pytest.mark.filterwarnings("ignore::cphd.errors.TrackingWarning")

PIECES = [
    *"aé7 ,;|\t\"'#=+-@.\n",
    "# ",
    "\r\n",
    "\r",
    "007",
    "1.10",
    "1e3",
    "NA",
    "True",
    "```",
    "sep=;",
    "9" * 20,
]
texts = st.lists(st.sampled_from(PIECES), max_size=4).map("".join)
FORMS = [",", ";", "\t", "|", "quoted", "utf-16", "cp1252", "gzip", "xlsx", "parquet"]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("round trips")


@pytest.fixture(scope="module")
def tracker(plane):
    clutter = {"rate": 1, "region": {"x": [0, 9], "y": [0, 9]}}
    return GaussianCPHD(plane.replace({"clutter": clutter, "birth": [{"kind": "uniform", "rate": 1}]}))


def save(rows, form, path):
    if form == "xlsx":
        book = openpyxl.Workbook()
        for row in rows:
            book.active.append(row)
        for cell in (cell for row in book.active for cell in row if isinstance(cell.value, str)):
            cell.data_type = "s"  # text, however much it looks like a formula
        book.save(path)
    elif form == "parquet":
        pyarrow.parquet.write_table(
            pyarrow.table(list(map(list, zip(*rows[1:], strict=True))), rows[0]), path
        )
    else:
        text = io.StringIO()
        quoting = csv.QUOTE_ALL if form == "quoted" else csv.QUOTE_MINIMAL
        csv.writer(text, delimiter=form if len(form) == 1 else ",", quoting=quoting).writerows(rows)
        content = text.getvalue().encode(form if form in ("utf-16", "cp1252") else "utf-8")
        path.write_bytes(gzip.compress(content) if form == "gzip" else content)


def through_linked_csv(tracker, rows, form, folder):
    save(rows, form, folder / "table")
    write_rows(tracker.run(folder / "table").linked(), folder / "linked.csv")
    with open(folder / "linked.csv", encoding="utf-8", newline="") as file:
        return [row[:-2] for row in csv.reader(file)]


@settings(max_examples=120)
@given(notes=st.lists(st.tuples(texts, texts), min_size=1, max_size=4), form=st.sampled_from(FORMS))
def test_any_cells_come_back_from_linked_csv(tracker, folder, notes, form):
    if form == "xlsx":  # XML has no carriage returns
        notes = [[cell.replace("\r", "") for cell in row] for row in notes]
    rows = [["note", "time", "x", "y", "more"]]
    rows += [[first, time, 2.5, 4, last] for time, (first, last) in enumerate(notes)]
    written = through_linked_csv(tracker, rows, form, folder)

    assert len(written) == len(rows)
    for row, given_row in zip(written, rows, strict=True):
        for cell, given_cell in zip(row, map(str, given_row), strict=True):
            could_run = given_cell.lstrip("'").startswith(tuple("=+-@\t\r"))
            assert cell == given_cell or (could_run and cell == f"'{given_cell}")
            assert not cell.startswith(("=", "@"))
    # Our own reader undoes the apostrophes, and a second pass changes nothing.
    assert through_linked_csv(tracker, written, ",", folder) == written
    if form in ("xlsx", "parquet"):
        again = tracker.run(folder / "linked.csv").linked().fillna({"note": "", "more": ""})
        assert again[["note", "more"]].to_numpy().tolist() == [list(row) for row in notes]


@given(cells=st.lists(texts, min_size=1, max_size=5), dtype=st.sampled_from([object, "string"]))
def test_escaping_is_undone_exactly(cells, dtype):
    assert unescaped(escaped(pd.Series(cells, dtype=dtype))).tolist() == cells


def test_numbers_and_dashes_are_not_escaped_but_formulas_are():
    harmless = ["-5", "+1.5e-3", "-1.234,5", "-", "--", "-inf", "+01:00", "-12%", "a=b", "'quoted'", None, -3]
    assert escaped(pd.Series(harmless, dtype=object)).tolist() == harmless
    formulas = ["=1+1", "-1+2", "+A1", "@SUM(A1)", "\t=1", "'=1"]
    assert escaped(pd.Series(formulas)).tolist() == [f"'{cell}" for cell in formulas]


def test_a_hash_before_a_time_comments_the_row_out_but_one_in_a_note_does_not(tracker, write):
    linked = tracker.run(write("time,x,y\n1,2,3\n# 2,4,5\n3,2,3\n")).linked()
    assert linked["time"].tolist() == ["1", "3"]
    linked = tracker.run(write('# of cells,time,x,y\n# 7,1,2,3\n# a, b, c, d\n  8, 2, "2", 3\n')).linked()
    assert linked.iloc[:, :3].to_dict("list") == {
        "# of cells": ["# 7", "  8"],
        "time": ["1", " 2"],
        "x": ["2", "2"],
    }


@pytest.mark.parametrize("form", ["parquet", "arrow", "dict"])
def test_large_whole_numbers_beside_a_blank_stay_exact(tracker, folder, form):
    columns = {"time": [1, 2, 3], "x": [1.0] * 3, "y": [2.0] * 3, "tag": [2**62 + 1, None, 2**62 + 2]}
    source = columns if form == "dict" else pyarrow.table(columns)
    if form == "parquet":
        pyarrow.parquet.write_table(source, source := folder / "tags.parquet")
    write_rows(tracker.run(source).linked(), folder / "linked.csv")
    tags = pd.read_csv(folder / "linked.csv", dtype=str, keep_default_na=False)["tag"]
    assert tags.tolist() == [str(2**62 + 1), "", str(2**62 + 2)]


def command(*arguments):
    with pytest.raises(SystemExit, match="0"):
        main(arguments)


@pytest.mark.parametrize(
    ("names", "keys"),
    [
        (["007", "7", "7.0"], None),
        (["1.1", "1.10"], None),
        (["True", "TRUE"], None),
        (["9" * 20, "9" * 19 + "8"], None),
        (["7", "12"], [7, 12]),
        (["0.5", "1"], [0.5, 1]),
    ],
)
def test_groups_are_kept_as_written(tracker, write, names, keys):
    path = write("well,time,x,y\n" + "".join(f"{name},1,2,3\n" for name in names))
    assert list(tracker.run_groups(path, "well").results) == (keys or names)


def test_no_group_gets_a_folder_that_windows_refuses(tracker, write, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    tracker.model.to_toml("model.toml")
    write("well,time,x,y\nCON,1,2,3\n007,1,2,3\n")
    command("track", "points.csv", "--model", "model.toml", "--group", "well")
    assert {path.name for path in tmp_path.glob("out/groups/*")} == {"CON_", "007"}
    assert pd.read_csv("out/scans.csv", dtype=str)["well"].tolist() == ["CON", "007"]


def test_odd_names_of_sensors_survive_simulate_and_track(tracker, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    tables = tracker.model.describe()
    sensor = tables["sensor"] | {"clutter": tables["clutter"]}
    for names in (["=1+1", "'=1+1", "-a"], ["007", "7"]):
        changes = {"sensor": None, "clutter": None, "sensors": dict.fromkeys(names, sensor)}
        model = tracker.model.replace(changes | {"time": {"start": 0, "end": 3}})
        model.to_toml("model.toml")
        command("simulate", "model.toml", "--out", "scene")
        assert set(GaussianCPHD(model).run("scene/detections.csv").linked()["sensor"]) == set(names)


def test_a_row_that_begins_with_its_date_can_be_commented_out(tracker, write):
    path = write("date,time,x,y\n2024-03-14,10:00:01,1,1\n# 2024-03-14,10:00:02,1,1\n")
    assert len(tracker.run(path).linked()) == 1


def test_a_parquet_index_and_long_lists_stay_whole(tracker, folder):
    index = pd.Index([2**60 + 1, None], dtype="Int64", name="tag")
    table = pd.DataFrame({"time": 1, "x": [1, 2], "y": 2, "spectrum": [list(range(2000)), None]}, index)
    table.to_parquet(folder / "indexed.parquet")
    write_rows(tracker.run(folder / "indexed.parquet").linked(), folder / "linked.csv")
    first = pd.read_csv(folder / "linked.csv", dtype=str).iloc[0]
    assert (first["tag"], first["spectrum"]) == (str(2**60 + 1), str(list(range(2000))))


def test_numbered_columns_serve_a_file_with_no_header_and_a_column_of_text(tracker, write):
    result = tracker.run(write("k,0,1.5,7\nk,2,3,4\n"), columns={"time": 2, "x": 3, "y": 4})
    assert result.detections["x"].tolist() == [1.5, 3]
