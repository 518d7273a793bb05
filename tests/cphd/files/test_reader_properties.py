import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cphd.errors import InputError, TrackingWarning
from cphd.files.scans import read_scans
from cphd.files.states import read_states

coordinate = st.floats(-1e9, 1e9)
rows = st.lists(st.tuples(st.integers(-5, 12), coordinate, coordinate), min_size=1, max_size=12)


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("properties") / "points.csv"


def by_scan(rows):
    times = [time for time, _, _ in rows]
    return [sorted([x, y] for t, x, y in rows if t == time) for time in range(min(times), max(times) + 1)]


@pytest.mark.filterwarnings("ignore::cphd.errors.TrackingWarning")
@given(
    rows=rows,
    order=st.permutations(range(4)),
    marks=st.sampled_from([",.", ";.", ";,", "\t.", " .", "|."]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    newline=st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    title=st.sampled_from([[], ["Größe 7, Lauf 2"], ["# x against time", ""]]),
    case=st.sampled_from([str.lower, str.upper, str.title]),
)
def test_any_mix_of_forms_gives_back_the_exact_numbers(
    path, plane, rows, order, marks, encoding, newline, title, case
):
    cells = [[case(name) for name in ("time", "x", "y", "note")]]
    cells += [[*(repr(value).replace(".", marks[1]) for value in row), "é"] for row in rows]
    lines = [marks[0].join(row[i] for i in order) for row in cells]
    path.write_bytes(newline.join([*title, *lines]).encode(encoding))
    assert [points.tolist() for points in read_scans(path, plane).points] == by_scan(rows)
    assert read_states(path)[["time", "x", "y"]].to_numpy().tolist() == [list(row) for row in rows]


@pytest.mark.filterwarnings("ignore::cphd.errors.TrackingWarning")
@settings(max_examples=50)
@given(rows=rows, step=st.sampled_from([1, 0.04, 1 / 30, 600]), seed=st.integers(0, 99))
def test_jitter_and_row_order_change_nothing(plane, rows, step, seed):
    rows, rng = [*rows, (-6, 0, 0)], np.random.default_rng(seed)
    table = np.array(rows, dtype=float)
    table[:, 0] = (table[:, 0] + rng.uniform(-0.19, 0.19, len(rows))) * step
    model = plane.replace({"time.step": step})
    scans, shuffled = read_scans(table, model), read_scans(rng.permutation(table), model)
    assert [points.tolist() for points in scans.points] == by_scan(rows)
    assert scans.to_frame(plane).equals(shuffled.to_frame(plane))
    assert np.diff(scans.times) == pytest.approx(step)


pieces = [
    "time",
    "x",
    "y",
    "id",
    "date",
    ",",
    ",",
    ";",
    "\t",
    " ",
    "\n",
    "\n",
    '"',
    "# ",
    "1",
    "2.5",
    "-",
    "e9",
]
pieces += ["nan", "inf", ":00", "2024-03-14", "01/02/03", "Z", "é", "\0", "9" * 20, "\n1,2,3\n"]


@settings(max_examples=150)
@given(
    header=st.sampled_from(["", "time,x,y\n", "time x y\n", "id;time;x;y\n"]),
    noise=st.lists(st.sampled_from(pieces), max_size=14),
)
def test_any_text_is_read_as_finite_numbers_or_refused_by_name(path, plane, header, noise):
    path.write_text(header + "".join(noise), encoding="utf-8")
    model = plane.replace({"time.regular": False})
    for read in (
        lambda: read_scans(path, model).to_frame(plane)[["x", "y"]],
        lambda: read_states(path)["time"],
    ):
        with warnings.catch_warnings(action="error"):
            warnings.simplefilter("ignore", TrackingWarning)
            try:
                assert np.isfinite(read().to_numpy()).all()
            except InputError as error:
                assert str(path) in str(error)
