"""Dates and times of day that are written as plain numbers."""

import pandas as pd
import pytest

from cphd import InputError, TrackingWarning
from cphd.files.scans import read_groups, read_scans, scans_of_table
from cphd.models.compiled import compile_model

pytestmark = pytest.mark.filterwarnings("error")

DATES = [20050831, 20050831, 20050901, 20050901]
EXPECTED = pd.date_range("2005-08-31 06:00", periods=4, freq="12h").map(pd.Timestamp.timestamp).tolist()


@pytest.fixture
def irregular(plane):
    return plane.replace({"time.regular": False})


def table_of(**columns):
    return pd.DataFrame(columns).assign(x=1.0, y=2.0)


@pytest.mark.parametrize("dates", [DATES, pd.to_datetime(list(map(str, DATES)), format="%Y%m%d")])
@pytest.mark.parametrize(
    ("heading", "times"),
    [
        ("Time", [600, 1800]),
        ("Time", ["0600", "1800"]),
        ("Time (UTC)", [60000, 180000]),
        ("hour", [6, 18]),
        ("time", pd.to_timedelta([6, 18], unit="h").tolist()),
    ],
)
def test_a_date_and_a_time_of_day_are_joined(irregular, dates, heading, times):
    assert read_scans(table_of(Date=dates, **{heading: 2 * times}), irregular).times.tolist() == EXPECTED


@pytest.mark.parametrize(("heading", "times"), [("hhmm", [959, 1000]), ("hhmmss", [95900, 100000])])
def test_a_heading_that_spells_the_form_needs_no_second_date(irregular, heading, times):
    first, second = read_scans(table_of(date=DATES[:2], **{heading: times}), irregular).times
    assert second - first == 60
    with pytest.raises(InputError, match=f"no time of day as {heading}"):
        read_scans(table_of(date=DATES[:2], **{heading: [times[0], 1075]}), irregular)


def test_times_of_day_that_could_be_a_counter_get_advice_that_works(irregular):
    table = table_of(date=DATES, time=[0, 100, 200, 300])
    with pytest.warns(TrackingWarning, match="does not start again.*rename 'date'"):
        read_scans(table, irregular)
    assert read_scans(table.rename(columns={"date": "day"}), irregular).times.tolist() == [0, 100, 200, 300]


def test_groups_get_the_warning_of_a_counter_too(irregular):
    table = table_of(date=DATES, time=[0, 100, 200, 300], well="A1")
    with pytest.warns(TrackingWarning, match="does not start again"):
        read_groups(table, irregular, ["well"], None, None)


def test_times_of_day_without_a_date_get_advice_that_works(irregular):
    table = table_of(hhmm=[659, 700])
    with pytest.warns(TrackingWarning, match="plain number.*add a column 'date'"):
        read_scans(table, irregular, columns={"time": "hhmm"})
    first, second = read_scans(table.assign(date="2005-08-23"), irregular, columns={"time": "hhmm"}).times
    assert second - first == 60


def test_one_fix_a_day_keeps_its_order(irregular):
    scans = read_scans(table_of(Date=[20050823, 20050824, 20050825], Time=[600, 545, 615]), irregular)
    assert scans.labels.tolist() == ["20050823 06:00:00", "20050824 05:45:00", "20050825 06:15:00"]


def test_a_date_alone_counts_across_the_end_of_a_month(irregular):
    times = read_scans(table_of(Date=DATES), irregular).times
    assert times[1] - times[0] == 86_400


@pytest.mark.parametrize(
    ("dates", "times"), [([20050831] * 4, [0, 100, 200, 300]), (DATES, [0, 90, 180, 270])]
)
def test_times_that_run_on_stay_numbers(irregular, dates, times):
    assert read_scans(table_of(date=dates, time=times), irregular).times.tolist() == times


def test_days_that_are_laid_over_each_other_get_advice_that_works(irregular):
    table = table_of(Date=DATES, frame=[0, 1, 0, 1])
    with pytest.warns(TrackingWarning, match="laid over each other.*--group 'Date'"):
        read_scans(table, irregular)
    groups = read_groups(table, irregular, ["Date"], None, None)
    assert (groups.columns, list(groups.parts)) == (["Date"], [(20050831,), (20050901,)])


def test_a_group_of_one_day_is_read_as_the_others_are(irregular):
    table = table_of(storm=[*"aaaa", "b"], Date=[*DATES, DATES[0]], Time=[600, 1800, 600, 1800, 600])
    part = read_groups(table, irregular, ["storm"], None, None).parts["b",]
    assert scans_of_table(table, part, compile_model(irregular)).times.tolist() == EXPECTED[:1]
