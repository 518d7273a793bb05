"""Latitude and longitude."""

import json

import numpy as np
import pandas as pd
import pytest
from pyproj import Geod

from comparisons import score, simulate
from cphd import GroundSite, InputError, Model
from cphd.exports import geojson_tracks
from cphd_cli import main
from gm_cphd import GaussianCPHD, infer

WGS84, SPEED = Geod(ellps="WGS84"), 240.0
# A region, and where flights through it start: latitude, longitude and heading.
PLACES = {
    "date line": ({"lat": [-20, -10], "lon": [175, -175]}, [(-15, 179, 80), (-14, -179.2, 250)]),
    "pole": ({"lat": [85, 90], "lon": [-180, 180]}, [(89, 10, 0), (88.5, -120, 30)]),
    "continent": ({"lat": [30, 60], "lon": [-15, 30]}, [(33, -10, 40), (57, 25, 200)]),
}


def flights(starts):
    times, rng, parts = 20.0 * np.arange(1, 51), np.random.default_rng(0), []
    for number, (lat, lon, heading) in enumerate(starts, 1):
        lons, lats, _ = WGS84.fwd(*np.tile([[lon], [lat], [heading]], 50), SPEED * times)
        parts.append(pd.DataFrame({"time": times, "id": number, "lat": lats, "lon": lons}))
    truth = pd.concat(parts, ignore_index=True)
    lons, lats, _ = WGS84.fwd(
        truth["lon"], truth["lat"], rng.uniform(0, 360, len(truth)), rng.rayleigh(30, len(truth))
    )
    return truth, pd.DataFrame({"time": truth["time"], "lat": lats, "lon": lons})


def model_of(region, **sensor):
    return Model(
        time={"step": 20},
        motion={"kind": "constant_velocity", "noise_std": 0.05, "survival_probability": 0.999},
        sensor={"kind": "geodetic", "noise_std": 30, "detection_probability": 0.95, **sensor},
        clutter={"rate": 0.1, "region": region},
        initial=[{"kind": "uniform", "rate": 2, "std": {"vx": 200, "vy": 200}}],
    )


@pytest.mark.parametrize("place", PLACES)
def test_great_circles_are_tracked_in_metres_anywhere(backend, place):
    truth, detections = flights(PLACES[place][1])
    result = backend(model_of(PLACES[place][0])).run(detections)
    tracks, scores = result.tracks(uncertainty=True), score(result.tracks(), truth, cutoff=500)
    assert list(tracks)[3:10] == ["x", "y", "vx", "vy", "lat", "lon", "std_x"] and "lon" in result.estimates
    assert scores["edge_f1"] == 1 and scores["ospa_position"] < 30
    np.testing.assert_allclose(np.hypot(tracks["vx"], tracks["vy"]), SPEED, rtol=0.025)
    np.testing.assert_allclose(
        *(np.sort(table["lon"]) for table in (result.detections, detections)), atol=1e-7
    )


def test_with_no_model_degrees_are_recognised_and_geojson_is_cut_at_the_date_line(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    flights(PLACES["date line"][1])[1].rename(columns={"lat": "Latitude", "lon": "Longitude"}).to_csv(
        "d.csv", index=False
    )
    with pytest.raises(SystemExit, match="0"):
        main(["track", "d.csv"])
    sensor = Model.from_toml("out/model.toml").sensor
    assert (
        sensor.kind == "geodetic"
        and sensor.noise_std == pytest.approx(30, rel=0.3)
        and abs(sensor.origin[1]) > 179
    )
    written = json.loads((tmp_path / "out" / "tracks.geojson").read_text())
    assert len(written["features"]) == 2 == len(geojson_tracks(pd.read_csv("out/tracks.csv"))["features"])
    for feature in written["features"]:
        first, second = feature["geometry"]["coordinates"]
        assert abs(first[-1][0]) == 180 and second[0] == [-first[-1][0], first[-1][1]]
        times = feature["properties"]["times"]
        assert len(times) == len(first) + len(second) == 52
        assert times[len(first) - 2] < times[len(first) - 1] == times[len(first)] < times[len(first) + 1]


def test_altitude_noises_by_name_and_a_field_of_view_in_degrees():
    view = {"kind": "field_of_view", "inside": 1, "region": {"lon": [180, 190]}}
    model = model_of(PLACES["date line"][0], detection_probability=view).replace(
        {
            "time.end": 400,
            "motion.dimensions": 3,
            "clutter.region.alt": [0, 9000],
            "clutter.rate": 0,
            "sensor.noise_std": {"lat": 100, "lon": 1, "alt": 10},
            "initial.0": {"kind": "uniform", "rate": 20, "std": 1},
        }
    )
    scene = simulate(model, rng=0)
    truth = scene.truth.query("lon < 0").sort_values(["time", "x"])
    errors = scene.detections[["lat", "alt"]].to_numpy() - truth[["lat", "alt"]].to_numpy()
    np.testing.assert_allclose(
        errors.std(axis=0) * [110_700, 1], [100, 10], rtol=4 / np.sqrt(2 * len(errors))
    )


def test_a_site_on_wgs84_is_where_its_defining_constants_put_it():
    site = GroundSite(latitude=45, longitude=90, ellipsoid="wgs84", altitude=100)
    squared, sine = 6.69437999014e-3, np.sqrt(0.5)
    normal = 6378137 / np.sqrt(1 - squared / 2)
    expected = [0, (normal + 100) * sine, (normal * (1 - squared) + 100) * sine]
    np.testing.assert_allclose(site._place(site._axes(0.0)), expected, atol=1e-6)


def test_a_latitude_past_a_pole_and_swapped_columns_are_named(write):
    pacific, europe = (GaussianCPHD(model_of(PLACES[place][0])) for place in ("date line", "continent"))
    path = write("time,lat,lon\n20,-15,179\n40,179,-15\n60,-15,179\n")
    for read in (pacific.run, infer, lambda path: score(path, path)):
        with pytest.raises(InputError, match=r"row 3: lat is '179', but a latitude .* swapped"):
            read(path)
    with pytest.raises(InputError, match="row 0: lat is 95"):
        pacific.step(20, [[95, 0]])
    with pytest.raises(InputError, match="--columns lat=lon,lon=lat"):
        europe.run(write("time,lat,lon\n20,-5,45\n40,-5,45\n"))


@pytest.mark.parametrize("stretch", [1, 100_000])
def test_a_target_keeps_its_id_when_its_receiver_repeats_a_stale_fix(stretch, monkeypatch):
    monkeypatch.setattr("cphd.tracking.long_runs._STRETCH", stretch)
    monkeypatch.setattr("cphd.tracking.long_runs._LEAST_OVERLAP_IF_NONLINEAR", 8)
    truth, detections = flights(PLACES["date line"][1])
    detections.loc[20:29, ["lat", "lon"]] = detections.loc[19, ["lat", "lon"]].to_numpy()
    model = model_of(PLACES["date line"][0]).replace(
        {"motion.noise_std": 1, "birth": [{"kind": "uniform", "rate": 0.05, "std": 200}]}
    )
    assert GaussianCPHD(model).run(detections).linked()["track_id"].groupby(
        truth["id"]
    ).nunique().tolist() == [1, 1]
