import datetime

import numpy as np
import pandas as pd
import pytest

from cphd.errors import InputError, TrackingWarning
from cphd.files.scans import read_scans
from cphd.files.writing import write_csv

pytestmark = pytest.mark.filterwarnings("error")

PI_DAY = 1710410400  # 2024-03-14 10:00 UTC


@pytest.fixture
def read(write, plane):
    def read(times, date_order=None, **clock):
        rows = "".join(f"{time};{k};0\n" for k, time in enumerate(times))
        return read_scans(write(f"time;x;y\n{rows}"), plane.replace({"time": clock}), date_order=date_order)

    return read


def counts(scans):
    return [len(points) for points in scans.points]


def test_missing_times_are_empty_scans_and_integers_stay_integers(read):
    scans = read([0, 1, 4], start=-2, end=5)
    assert (scans.labels.tolist(), scans.labels.dtype.kind) == ([-1, 0, 1, 2, 3, 4, 5], "i")
    assert counts(scans) == [0, 1, 1, 0, 0, 1, 0]


def test_decimal_steps_are_written_as_people_would(read, plane):
    single = np.float32([[0.1, 0, 0], [0.3, 0, 0]])
    assert read_scans(single, plane.replace({"time.step": 0.1})).labels.tolist() == [0.1, 0.2, 0.3]
    assert read([0.1, 0.2, 0.7], step=0.1).labels.tolist() == [0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7]


@pytest.mark.parametrize("regular", [True, False])
def test_a_header_alone_is_a_run_of_empty_scans(read, plane, regular):
    scans = read([], start=0, end=3.5, regular=regular)
    assert (scans.labels.tolist(), counts(scans)) == ([1, 2, 3], [0, 0, 0])
    assert scans.to_frame(plane).shape == (0, 3)


def test_jittered_times_run_on_the_grid_and_keep_their_labels(read):
    scans = read([0.15, 0.85, 2.1, 1.98, 4.0])
    assert (scans.times.tolist(), counts(scans)) == ([0, 1, 2, 3, 4], [1, 1, 2, 0, 1])
    assert scans.labels.tolist() == [0.15, 0.85, 1.98, 3, 4]


def test_the_first_times_jitter_does_not_shift_a_grid_of_any_phase(read):
    scans = read(np.arange(40) + 0.5 + 0.15 * (-1) ** np.arange(40))
    assert scans.times == pytest.approx(np.arange(40) + 0.5)


def test_irregular_times_need_regular_false(read):
    with pytest.raises(InputError, match=r"row 4: time is '2.4'.*regular = false"):
        read([0, 1, 2.4, 7])
    assert read([7, 0, 1, 2.4], regular=False).times.tolist() == [0, 1, 2.4, 7]


@pytest.mark.parametrize("regular", [True, False])
def test_rows_outside_the_run_are_reported(read, regular):
    with pytest.warns(TrackingWarning) as caught:
        assert read([0, 1, 2, 3, 3], start=0, end=2, regular=regular).labels.tolist() == [1, 2]
    early, late = (str(warning.message) for warning in caught)
    assert "row 2: left out 1 detection before the first scan" in early
    assert "row 5: left out 2 detections after end = 2" in late
    with pytest.raises(InputError, match="no row is within the run"):
        read([5, 6], end=2, regular=regular)


@pytest.mark.parametrize("unit", [1, 1000, 10**9])
def test_epoch_times_stay_exact(read, unit):
    first = PI_DAY * unit + (unit > 1)
    labels = read([first, first + 2 * unit], step=unit).labels.tolist()
    assert (labels[0], labels[2]) == (first, first + 2 * unit)
    assert abs(labels[1] - first - unit) <= np.spacing(float(first))


@pytest.mark.parametrize(
    ("times", "clock", "message"),
    [
        ([PI_DAY * 1000, PI_DAY * 1000 + 10**9], {}, "1,000,000,001 scans.*epoch milliseconds"),
        ([PI_DAY * 1000 + 1000 * k for k in range(100)], {}, "only 100 of 99,001 scans.*epoch milliseconds"),
        ([PI_DAY], {"start": 0}, "past the limit of 2,000,000"),
        ([], {"start": 0, "end": 1e12}, "past the limit of 2,000,000"),
        (["2024-03-14", "2024-03-15"], {}, "86400 seconds apart.*step in seconds"),
        ([45365.0001, 45365.0002, 45365.0003], {}, "all times are one scan"),
        ([1e18], {}, "too large to tell steps"),
    ],
)
def test_a_step_in_the_wrong_unit_is_refused_at_once(read, times, clock, message):
    with pytest.raises(InputError, match=message):
        read(times, **clock)


def test_a_step_that_leaves_most_scans_empty_warns(read):
    with pytest.warns(TrackingWarning, match="only 6 of 16 scans have rows.*3 apart"):
        read(range(0, 18, 3))


@pytest.mark.parametrize(
    ("labels", "step", "first"),
    [
        ([f"2024-03-14T10:00:0{k}" for k in range(3)], 1, PI_DAY),
        ([f"2024-03-14 10:00:00.{k}00Z" for k in range(3)], 0.1, PI_DAY),
        ([f"2024-03-14T15:3{k}:00+05:30" for k in range(3)], 60, PI_DAY),
        (["2024-03-14T10:00:00", "2024-03-14T10:00:00.5", "2024-03-14T10:00:01"], 0.5, PI_DAY),
        (["2024-03-14", "2024-03-15", "2024-03-16"], 86400, PI_DAY - 36000),
        ([f"20240314T10000{k}Z" for k in range(3)], 1, PI_DAY),
        ([f"14.03.2024 10:0{k}" for k in range(3)], 60, PI_DAY),
        ([f"03/14/2024 {t}" for t in ("10:00 AM", "12:00 PM", "02:00 PM")], 7200, PI_DAY),
        ([f"14 Mar 2024 10:00:0{k}" for k in range(3)], 1, PI_DAY),
        ([f"10:00:0{k}" for k in range(3)], 1, 36000),
    ],
)
def test_dates_keep_their_form_in_empty_scans_too(read, labels, step, first):
    scans = read([labels[2], labels[0]], step=step)
    assert (scans.labels.tolist(), counts(scans)) == (labels, [1, 0, 1])
    assert scans.times - first == pytest.approx(step * np.arange(3), abs=1e-6)


def test_a_change_to_summer_time_is_no_gap(read):
    assert counts(read(["2024-03-31T01:59:59+01:00", "2024-03-31T03:00:00+02:00"])) == [1, 1]


def test_start_may_be_a_date(read):
    scans = read(["2024-03-14 10:00:02"], start=datetime.datetime(2024, 3, 14, 10))
    assert scans.labels.tolist() == ["2024-03-14 10:00:01", "2024-03-14 10:00:02"]


def test_day_and_month_are_never_guessed(read):
    dates = ["01/02/2024", "01/03/2024"]
    with pytest.raises(InputError, match=r"row 2: time is '01/02/2024'.*swapped.*--date-order"):
        read(dates, step=86400)
    assert len(read(dates, "mdy", step=86400).times) == 2
    with pytest.warns(TrackingWarning, match="only 2 of 697"):
        assert read(dates, "dmy", step=3600).labels[25] == "02/02/2024 01:00"


@pytest.mark.parametrize(
    ("times", "order", "message"),
    [
        (["2024-02-28", "2024-02-30"], None, "row 3: time is '2024-02-30', which is no valid date"),
        (["13/01/2024", "01/14/2024"], None, "row 3: .* in the form of the rows above"),
        (["01/14/2024"], "dmy", "no date in the order dmy"),
        (["2024-03-14", "2024-03-15", "7"], None, "row 4: time is '7', which is no number, date"),
        (["2024-03-14", "2024-03-15", ""], None, "row 4: time is empty"),
        (["2024-03-14 10:00:00Z", "2024-03-14 10:00:01"], None, "row 3: .* lacks the time zone"),
        (["23:59:59", "00:00:00"], None, "may pass midnight"),
        (["10:05"], None, "hours and minutes, or minutes and seconds"),
        ([1], "day first", "give one of dmy, mdy, ymd"),
    ],
)
def test_doubtful_dates_are_refused(read, times, order, message):
    with pytest.raises(InputError, match=message):
        read(times, order)


def test_date_and_time_of_day_in_two_columns(write, plane):
    scans = read_scans(write("Date,Time,x,y\n2024-03-14,23:59:59,1,2\n2024-03-15,00:00:01,1,2\n"), plane)
    assert scans.labels[1] == "2024-03-15 00:00:00"


def test_a_date_with_its_time_between_spaces(write, plane):
    assert read_scans(write("time x y\n2024-03-14 10:00:00 1 2\n"), plane).times.tolist() == [PI_DAY]


@pytest.mark.parametrize(
    "instants",
    [
        pd.date_range("2024-03-14 10:00", periods=3, freq="s"),
        pd.date_range("2024-03-14 11:00", periods=3, freq="s", tz="Europe/Paris"),
        pd.to_timedelta(PI_DAY + np.arange(3), unit="s"),
    ],
)
def test_typed_times_keep_their_type(instants, plane):
    frame = pd.DataFrame({"x": 1, "y": 2}, index=instants[[2, 0]])
    scans = read_scans(frame, plane)
    assert scans.times.tolist() == [PI_DAY, PI_DAY + 1, PI_DAY + 2]
    assert pd.Index(scans.labels).tolist() == instants.tolist()


def test_dates_in_a_workbook(tmp_path, plane):
    instants = pd.date_range("2024-03-14 10:00", periods=3, freq="100ms")
    pd.DataFrame({"time": instants, "x": 1, "y": 2}).to_excel(tmp_path / "a.xlsx")
    scans = read_scans(tmp_path / "a.xlsx", plane.replace({"time.step": 0.1}))
    assert pd.Index(scans.labels).tolist() == instants.tolist()


@pytest.mark.parametrize("time", ["7", "7.0", "1710410400123.5", "2024-03-14T10:00:00Z", '"Mar 14, 2024"'])
def test_times_are_written_as_they_were_read(time, write, plane, tmp_path):
    text = f"time,x,y\n{time},0.30000000000000004,-1e-300\n"
    write_csv(read_scans(write(text), plane).to_frame(plane), tmp_path / "again.csv")
    assert (tmp_path / "again.csv").read_text() == text
