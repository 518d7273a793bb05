"""A pipe and a file agree on the same bytes, however those arrive."""

import csv
import gzip
import io
import warnings
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cphd.errors import InputError, TrackingWarning
from cphd.files.feed import arrivals
from cphd.files.scans import read_scans
from cphd.models.compiled import compile_model
from cphd.tables.arriving import Chunk

pytestmark = pytest.mark.filterwarnings("ignore::cphd.errors.TrackingWarning")


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("feed") / "points.csv"


def from_pipe(chunks, source, model):
    for arrival in arrivals(chunks, source, compile_model(model), lambda: True, None, None, None):
        yield arrival.label, arrival.scans[0].points.tolist() if arrival.scans else []


def outcome(read):
    """The scans that have detections, with their labels; or the row that is refused."""
    try:
        return [(label, points) for label, points in read() if points]
    except InputError as error:
        return str(error).partition(": ")[0]


def both_outcomes(path, model, content, cuts):
    path.write_bytes(content)
    edges = sorted({0, len(content), *(cut % len(content) for cut in cuts)})
    chunks = [Chunk(content[start:stop], is_all=False) for start, stop in pairwise(edges)]

    def from_file():
        scans = read_scans(path, model)
        return zip(scans.labels.tolist(), (points.tolist() for points in scans.points), strict=True)

    return outcome(lambda: from_pipe(chunks, str(path), model)), outcome(from_file)


STAMPS = {
    "frames": lambda scan: str(scan),
    "jittered": lambda scan: str(scan + 0.1 * (scan % 2)),
    "dates": lambda scan: f"2024-03-14T10:00:{scan:02}Z",
    "days first": lambda scan: f"14/03/2024 10:00:{scan:02}",
}
EXTRAS = ["", "# a remark", '# an "open quote', "header", "units", "link lost", "off grid", "short", "long"]


@settings(max_examples=60)
@given(
    rows=st.lists(
        st.tuples(
            st.integers(0, 12),
            st.integers(-99, 99).map(lambda value: value / 4),
            st.sampled_from(["", "a", "# 1", " b", "c\n# d", 'e "f"', "g\r\nh,;"]),
        ),
        min_size=1,
        max_size=8,
    ),
    stamps=st.sampled_from(list(STAMPS)),
    order=st.permutations(range(4)),
    marks=st.sampled_from([",.", ";,", "\t.", "|."]),
    top=st.sampled_from(["", "# ", "Größe 7, Lauf 2\n\n", "# x against time\n"]),
    has_units=st.booleans(),
    extra=st.none() | st.sampled_from(EXTRAS),
    newline=st.sampled_from(["\n", "\r\n", "\r", "\r\r\n", "\n\n"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252", "gzip"]),
    cuts=st.lists(st.integers(0, 1000), max_size=4),
    place=st.integers(0, 7),
)
def test_a_pipe_and_a_file_agree(
    path, plane, rows, stamps, order, marks, top, has_units, extra, newline, encoding, cuts, place
):
    def line(cells):
        text = io.StringIO()
        csv.writer(text, delimiter=marks[0]).writerow([cells[index] for index in order])
        return text.getvalue().removesuffix("\r\n")

    rows = sorted(rows)
    lines = [line([STAMPS[stamps](scan), str(x).replace(".", marks[1]), "7", note]) for scan, x, note in rows]
    header = line(["time", "x", "y", "note"])
    units = line(["s", "m", "m", ""])
    place %= len(rows)
    off_grid = f"{rows[place][0] + 0.45}" if stamps in ("frames", "jittered") else "soon"
    extras = {
        "header": header,
        "units": units,
        "off grid": line([off_grid, "1", "1", ""]),
        "short": lines[place][:1],
        "long": lines[place] + marks[0] + "9",
    }
    if extra is not None and not (extra == "short" and (order[0] == 0 or lines[place][0] == '"')):
        lines.insert(place + 1, extras.get(extra, extra))
    text = top + newline.join([header, *[units] * has_units, *lines])
    content = gzip.compress(text.encode()) if encoding == "gzip" else text.encode(encoding)
    piped, filed = both_outcomes(path, plane, content, cuts)
    assert piped == filed
    assert isinstance(filed, list) or extra


@pytest.mark.parametrize(
    ("text", "step"),
    [
        ("1,2,3\n2,4,5\n", 1),
        ("1,-1,10,20,4,8,0.9,-1,-1,-1\n3,-1,100,200,30,50,0.5,-1,-1,-1\n", 1),
        ("# time x y\n1 2 3\n# paused\n2 4 5\n", 1),
        ('time,x,y,"area\n(px)"\n1,2,3,4\n2,4,5,6\n', 1),
        ("time,x,y\n0.15,1,1\n0.85,2,2\n2.1,3,3\n", 1),
        ("time,x,y\n31/01/2024,1,1\n01/02/2024,2,2\n02/02/2024,3,3\n", 86_400),
        ("time\tx\ty\n1\t2,5\t1\n2\t1,234\t2\n", 1),
        ("Date,Time,x,y\n20050823,600,1,1\n20050823,1800,2,2\n20050824,600,3,3\n20050825,600,4,4\n", 43_200),
    ],
)
def test_forms_that_only_several_rows_show_are_read_byte_by_byte(path, plane, text, step):
    piped, filed = both_outcomes(path, plane.replace({"time.step": step}), text.encode(), range(len(text)))
    assert piped == filed and isinstance(filed, list) and len(filed) > 1


def test_a_heading_in_the_wrong_unit_is_refused_as_in_a_file(plane):
    radar = plane.replace({"sensor": {"kind": "range_bearing", "noise_std": 1, "detection_probability": 0.9}})
    with pytest.raises(InputError, match="is in degrees, but the model takes radians"):
        list(from_pipe([Chunk(b"time,bearing (deg),range\n1,170,5\n", is_all=True)], "here", radar))


def test_a_blank_line_ends_a_scan_once_the_sender_pauses(plane):
    def chunks():
        yield Chunk(b"time,x,y\r1,2,3\r\n\r\n", is_all=True)
        raise AssertionError("the scan should have been given without a further read")

    assert next(from_pipe(chunks(), "here", plane)) == (1, [[2, 3]])


def test_each_row_with_no_coordinates_is_warned_of_once(plane):
    chunks = [Chunk(row, is_all=True) for row in (b"time,x,y\n1,2,3\n1,4,\n", b"2,2,3\n", b"3,2,3\n")]
    with warnings.catch_warnings(record=True, action="always", category=TrackingWarning) as caught:
        scans = list(from_pipe(chunks, "here", plane))
    assert np.shape([points for _, points in scans]) == (3, 1, 2)
    assert [str(each.message)[:25] for each in caught] == ["here, row 3: y is missing"]


def by_line(text):
    return [Chunk(line.encode(), is_all=True) for line in text.splitlines(keepends=True)]


def test_a_long_feed_counts_its_rows_with_no_position_in_few_warnings(plane):
    text = "time,x,y\n" + "".join(f"{time},1,\n" for time in range(24)) + "24,1,1\n"
    with warnings.catch_warnings(record=True, action="always", category=TrackingWarning) as caught:
        list(from_pipe(by_line(text), "here", plane))
    assert len(caught) == 3 and "left out 24 rows with no position in all" in str(caught[-1].message)


def test_a_step_that_folds_all_times_into_one_scan_is_refused(plane):
    with pytest.raises(InputError, match="all times are one scan"):
        list(from_pipe(by_line("time,x,y\n0,1,1\n0.01,1,1\n0.02,1,1\n"), "here", plane))


def test_a_stray_quotation_mark_is_refused_without_waiting_for_the_end(plane):
    def chunks():
        yield from by_line('time,x,y,note\n1,1,1,\n2,1,1,"oops\n3,1,1,\n4,1,1,\n5,1,1,\n')
        raise AssertionError("it should have been refused by now")

    with pytest.raises(InputError, match="row 3: a quotation mark is never closed"):
        list(from_pipe(chunks(), "here", plane))


def test_a_late_row_on_a_sparse_irregular_clock_costs_only_itself(plane):
    text = "time,x,y\n" + "".join(f"{time},1,1\n" for time in (0, 5000, 10_000, 15_000, 5000))
    scans = from_pipe(by_line(text), "here", plane.replace({"time.regular": False}))
    assert [label for label, _ in scans] == [0, 5000, 10_000, 15_000]


def test_a_wild_stamp_on_an_irregular_clock_costs_only_itself(plane):
    text = "time,x,y\n" + "".join(f"{time},1,1\n\n" for time in (1, 2, 3_000_000_000, 3, 4))
    with pytest.warns(TrackingWarning, match="3000000000 is far ahead"):
        scans = list(from_pipe(by_line(text), "here", plane.replace({"time.regular": False})))
    assert [label for label, _ in scans] == [1, 2, 3, 4]


@pytest.mark.parametrize("regular", [True, False])
@pytest.mark.parametrize(
    "times", [[1, 2, 50000, 3, 4, 5000, 5001], [1, 2, 5000, 3, 4, 9000, 9001], [1, 2, 50000, 5000, 5001]]
)
def test_a_later_gap_does_not_revive_a_wrong_stamp(plane, regular, times):
    model = plane.replace({"time": {"step": 1, "regular": regular}})
    content = "time,x,y\n" + "".join(f"{time},1,1\n" for time in times)
    with pytest.warns(TrackingWarning, match=f"row 4: the time {times[2]} is far ahead"):
        labels = [label for label, _ in from_pipe([Chunk(content.encode(), is_all=False)], "pipe", model)]
    assert labels == times[:2] + times[3:]


def test_a_wrong_stamp_within_the_last_scan_before_a_gap_is_left_out(plane):
    text = "time,x,y\n" + "".join(f"{time},1,1\n" for time in (1, 2, 5000, 2, 9000, 9001))
    with pytest.warns(TrackingWarning, match="5000 is far ahead"):
        scans = list(from_pipe(by_line(text), "here", plane.replace({"time.regular": False})))
    assert [label for label, _ in scans] == [1, 2, 9000, 9001]
