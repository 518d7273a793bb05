"""Latitude, longitude and altitude as real files have them."""

import logging

import numpy as np
import pandas as pd
import pytest

from cphd import InputError, TrackingWarning
from cphd.exports import geojson_tracks
from cphd.files.scans import read_scans
from cphd.files.states import read_states
from cphd.fitting.table_outline import outline_of
from gm_cphd import GaussianCPHD, infer


@pytest.fixture
def ships():
    """Three that head due north."""
    time, who = np.indices((12, 3)).reshape(2, -1)
    noise = np.random.default_rng(0).normal(0, 1e-5, (2, len(time)))
    return pd.DataFrame({"time": time, "lat": 50 + time * 3e-4 + noise[0], "lon": who / 50 - 1 + noise[1]})


def on_map(plane, origin=(50, -1), dimensions=2):
    sensor = {"kind": "geodetic", "origin": origin, "noise_std": 5, "detection_probability": 0.9}
    return plane.replace({"sensor": sensor, "motion.dimensions": dimensions})


def test_one_wild_fix_is_named_and_turns_no_course(ships):
    table = pd.concat([ships, pd.DataFrame({"time": [5], "lat": [47.1], "lon": [54.8]})], ignore_index=True)
    model = infer(table).model
    with pytest.warns(TrackingWarning, match="row 36: the fix at 47.10000, 54.80000 is far from all others"):
        tracks = GaussianCPHD(model).run(table).tracks()
    assert np.ptp(model.clutter.region["x"]) < 10_000
    assert tracks.groupby("id").size().tolist() == [12] * 3
    assert abs(tracks["vx"] / tracks["vy"]).max() < 0.1


def test_a_target_that_leaves_the_others_behind_is_no_wild_fix(plane, ships):
    leaving = pd.DataFrame({"time": np.arange(12), "lat": 50 + np.arange(12) / 20, "lon": -1})
    assert not any(
        "far from" in fault for fault in read_scans(pd.concat([*[ships] * 9, leaving]), on_map(plane)).faults
    )


@pytest.mark.parametrize("no_fix", [(91, 181), (91, 0), (50, 181), (0, 0)])
def test_no_position_values_are_counted_and_left_out(plane, ships, no_fix):
    ships.loc[[4, 9], ["lat", "lon"]] = no_fix
    assert outline_of(ships, None, None, None).origin == pytest.approx((50, -0.98), abs=0.01)
    with pytest.warns(TrackingWarning, match="row 4: .* no fix. Left out 2 such rows"):
        assert sum(map(len, read_scans(ships, on_map(plane)).points)) == 34
    with pytest.warns(TrackingWarning, match="Left out 2 such rows"):
        assert len(read_states(ships)) == 34
    with pytest.raises(InputError, match="there was no fix"):
        GaussianCPHD(on_map(plane)).step(0, [no_fix])


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("place", [(0, 0), (10, 181)])
def test_those_values_are_positions_in_a_scene_around_them(plane, place):
    table = pd.DataFrame({"time": [1], "lat": place[0], "lon": place[1]})
    assert len(read_scans(table, on_map(plane, (place[0] + 0.1, place[1] - 360))).points[0]) == 1
    with pytest.raises(InputError, match="between -90 and 90"):
        read_scans(table.assign(lat=95, lon=1), on_map(plane))


def test_a_few_blank_altitudes_keep_the_column_and_many_are_mentioned(ships):
    ships["alt"] = 100.0 * (ships.index % 3)
    ships.loc[5, "alt"] = np.nan
    assert outline_of(ships, None, None, None).dimensions == 3
    ships.loc[:20, "alt"] = np.nan
    assert any(note.startswith("Not used: alt,") for note in infer(ships).notes)


@pytest.mark.parametrize("heading", ["alt (ft)", "Altitude [feet]", "altitude_ft", "AltFt", "ALTFT"])
def test_feet_become_metres(plane, ships, heading):
    table = ships.assign(**{heading: 10_000})
    model = on_map(plane, dimensions=3)
    assert read_scans(table, model).points[0][:, 2] == pytest.approx(3048)
    assert len(read_scans(table, model, minimum={heading: 5000}).points[0]) == 3
    assert read_states(table)["alt"].to_numpy() == pytest.approx(3048)
    target = {"kind": "gaussian", "existence": 1, "mean": [0, 0, 0], "std": 5000}
    scan = GaussianCPHD(model.replace({"initial": [target]})).step(0, table[:1])
    assert scan.states[0, 2] == pytest.approx(3048, abs=1)


@pytest.mark.parametrize(
    ("heading", "metres"),
    [("Altitude (kilometres)", 1000), ("alt (100 ft)", 30.48), ("alt_kft", 304.8), ("alt_m", 1)],
)
def test_other_units_of_altitude(ships, heading, metres):
    assert read_states(ships.assign(**{heading: 1}))["alt"][0] == pytest.approx(metres)


@pytest.mark.parametrize(
    ("header", "columns"),
    [
        ("time,x,y,x_ft,y_ft", None),
        ("time,lon,lat,gps_lon,gps_lat", None),
        ("time,x,North,lat,lon", {"y": "North"}),
    ],
)
def test_plain_names_go_before_those_that_are_only_like_them(write, plane, header, columns):
    assert read_scans(write(f"{header}\n1,2,3,4,5\n"), plane, columns=columns).points[0].tolist() == [[2, 3]]


@pytest.mark.parametrize(
    ("name", "header", "row"),
    [
        (
            "Movebank",
            "X,Y,event-id,timestamp,location-long,location-lat,individual-local-identifier",
            "{n},3,{n},2024-02-01 00:00:0{n}.000,-1.5,50.25,Ada",
        ),
        ("MarineCadastre AIS", "MMSI,BaseDateTime,LAT,LON,SOG", "7,2024-02-01T00:00:0{n},50.25,-1.5,3"),
        (
            "Danish AIS",
            "# Timestamp,Type of mobile,MMSI,Latitude,Longitude,Width,Length,ETA,A,B",
            "01/02/2024 00:00:0{n},Class A,7,50.25,-1.5,,,,,",
        ),
        (
            "latitude and longitude",
            "X,time,decimalLongitude,decimalLatitude",
            "{n},2024-02-01T00:00:0{n},-1.5,50.25",
        ),
    ],
)
def test_a_geographic_export_needs_no_flag(write, plane, caplog, name, header, row):
    path = write("\n".join([header, *(row.format(n=n) for n in range(3))]))
    assert outline_of(path, None, None, None).origin == (50.25, -1.5)
    with caplog.at_level(logging.INFO, "cphd.files"):
        scans = read_scans(path, on_map(plane, (50.25, -1.5)))
    assert f"is read as {name} with time = " in caplog.text
    assert scans.times[0] == pd.Timestamp("2024-02-01").timestamp() and not np.any(scans.points)
    assert read_scans(path, plane).points[0].tolist() == [[-1.5, 50.25]]


@pytest.mark.parametrize(
    ("times", "crossing"),
    [
        ([0, 4], 1),
        (["2024-03-14T23:00:00Z", "2024-03-15T03:00:00Z"], "2024-03-15T00:00:00Z"),
        (["01/02/2024 23:00", "02/02/2024 03:00"], "02/02/2024 00:00"),
        (pd.to_datetime(["2024-03-14", "2024-03-18"]), "2024-03-15"),
    ],
)
def test_geojson_has_a_time_for_each_position_across_the_date_line(times, crossing):
    tracks = pd.DataFrame({"time": times, "id": 1, "lat": [0, 4], "lon": [179, -177]})
    (feature,) = geojson_tracks(tracks)["features"]
    assert feature["geometry"]["coordinates"] == [[[179, 0], [180, 1]], [[-180, 1], [-177, 4]]]
    assert feature["properties"]["times"][1:-1] == [crossing, crossing]
