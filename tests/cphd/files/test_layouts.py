"""Tables as other tools save them."""

import logging

import numpy as np
import pandas as pd
import pytest

from comparisons import score
from cphd import InputError, TrackingWarning
from cphd.files.scans import read_scans
from cphd.tables.layouts import LAYOUTS

SPOTS = [(1, 7, 10.5, 200.25), (1, 8, 300.5, 40.75), (2, 7, 11.5, 201.25), (3, 8, 302.5, 41.75)]
TRACKMATE = (
    "LABEL,ID,TRACK_ID,QUALITY,POSITION_X,POSITION_Y,POSITION_Z,POSITION_T,FRAME\n"
    "Label,Spot ID,Track ID,Quality,X,Y,Z,T,Frame\nLabel,Spot ID,Track ID,Q,X,Y,Z,T,Frame\n"
    ",,,(quality),(µm),(µm),(µm),(sec),"
)
# The name that is announced, the header, and a row. l, t, r and b are the sides of a box 4 wide and 10 high.
EXPORTS = [
    ("TrackMate", TRACKMATE, "ID{n},{n},{id},3.5,{x},{y},0.0,{f}00.0,{f}"),
    (
        "Imaris",
        "\nPosition\n ==== \nPosition X,Position Y,Position Z,Unit,Category,Time,TrackID,ID,",
        "{x},{y},0,µm,Spot,{f},{id},{n},",
    ),
    (
        "CellProfiler",
        "ImageNumber,ObjectNumber,AreaShape_Center_X,Location_Center_X,Location_Center_Y",
        "{f},{n},0,{x},{y}",
    ),
    ("CellProfiler", "Image,Cells,Cells\nImageNumber,AreaShape_Center_X,AreaShape_Center_Y", "{f},{x},{y}"),
    ("ilastik", "frame,labelimageId,trackId,Object_Center_0,Object_Center_1", "{f},{n},{id},{x},{y}"),
    ("ilastik", "object_id,timestep,Center of the object_0,Center of the object_1", "{n},{f},{x},{y}"),
    ("regionprops", "label,centroid-0,centroid-1,frame", "{n},{y},{x},{f}"),
    ("regionprops", "t,centroid-0,centroid-1,centroid-2", "{f},5,{y},{x}"),
    ("regionprops", "frame,bbox-0,bbox-1,bbox-2,bbox-3", "{f},{t},{l},{b},{r}"),
    ("napari", "index,axis-0,axis-1,axis-2", "{n},{f}.0,{y},{x}"),
    ("napari", "index,axis-0,axis-1,axis-2,axis-3", "{n},{f}.0,5,{y},{x}"),
    ("napari", "index,axis-0,axis-1,axis-2,frame", "{n},5,{y},{x},{f}"),
    ("napari", "index,axis-0,axis-1,frame", "{n},{y},{x},{f}"),
    ("ImageJ", " \tArea\tX\tY\tXM\tYM\tSlice", "{n}\t9\t{x}\t{y}\t0\t0\t{f}"),
    ("ImageJ", " ,Area,XM,YM,Slice,Frame", "{n},9,{x},{y},1,{f}"),
    ("ImageJ", " ,BX,BY,Width,Height,Slice", "{n},{l},{t},4,10,{f}"),
    ("trackpy", "frame,y,x,mass,ecc,frame,particle", "{f},{y},{x},9,0.1,{f},{id}"),
    ("MOT", "frame,id,bb_left,bb_top,bb_width,bb_height,conf,x,y,z", "{f},{id},{l},{t},4,10,1,-1,-1,-1"),
    ("MOT", "", "{f},{id},{l},{t},4,10,1,1,0.8"),
    ("MOT", "", "{f},{id},{l},{t},4,10"),
    ("by corners", "frame,xmin,ymin,xmax,ymax", "{f},{l},{t},{r},{b}"),
    ("by corners", "frame,left,top,right,bottom", "{f},{l},{t},{r},{b}"),
    ("by corners", "frame,x1,y1,x2,y2", "{f},{l},{t},{r},{b}"),
    ("by corners", "frame,x0,y0,x1,y1", "{f},{l},{t},{r},{b}"),
    ("corner and size", "frame,bbox_x,bbox_y,bbox_w,bbox_h", "{f},{l},{t},4,10"),
    ("corner and size", "frame;left;top;width;height", "{f};{l};{t};4;10"),
    ("centre and size", "frame,x_center,y_center,width,height", "{f},{x},{y},4,10"),
    ("degrees", "time,latitude,longitude", "{f},{y},{x}"),
    ("latitude", "X,time,latitude,longitude", "{n},{f},{y},{x}"),
    ("Movebank", "X,Y,timestamp,location.long,location.lat", "{n},1,{f},{x},{y}"),
    ("MarineCadastre", "mmsi,base_date_time,longitude,latitude", "{id},{f},{x},{y}"),
    ("Danish", "# Timestamp,Type of mobile,MMSI,Latitude,Longitude", "{f},Class A,{id},{y},{x}"),
]


def exported(header, row):
    rows = [
        row.format(n=n, f=f, id=i, x=x, y=y, l=x - 2, r=x + 2, t=y - 5, b=y + 5)
        for n, (f, i, x, y) in enumerate(SPOTS)
    ]
    return "\n".join([header] * bool(header) + rows) + "\n"


def assert_spots(scans, times=(1, 2, 3)):
    assert scans.times.tolist() == list(times)
    assert np.concatenate(scans.points).tolist() == [[x, y] for *_, x, y in SPOTS]


@pytest.mark.parametrize(("name", "header", "row"), EXPORTS)
def test_an_export_is_read_with_no_flag_and_named(write, plane, caplog, name, header, row):
    with caplog.at_level(logging.INFO, "cphd.files"):
        scans = read_scans(write(exported(header, row), "any name.txt"), plane)
    assert_spots(scans)
    assert name in caplog.text and scans.faults == ()
    assert len(scans.origin.rows()[0]) == len(SPOTS)


def test_every_layout_is_tried_and_in_the_manual(pytestconfig):
    manual = (pytestconfig.rootpath / "docs" / "input.md").read_text(encoding="utf-8").lower()
    assert all(
        any(name in layout.name for name, *_ in EXPORTS) and layout.name.lower() in manual
        for layout in LAYOUTS
    )


@pytest.mark.parametrize("name", ["POSITION_T", "T"])
def test_any_of_trackmates_names_chooses_a_column_also_in_a_dataframe(write, plane, name):
    path, slow = write(exported(*EXPORTS[0][1:])), plane.replace({"time.step": 100})
    for source in (path, pd.read_csv(path)):
        assert_spots(read_scans(source, slow, columns={"time": name, "x": "X"}), (100, 200, 300))


def test_a_tables_own_x_and_y_go_before_its_boxes(write, plane):
    assert_spots(read_scans(write(exported("frame,x,y,xmin,ymin,xmax,ymax", "{f},{x},{y},0,0,1,1")), plane))
    assert_spots(read_scans(write(exported("frame,x,y,w,h", "{f},{x},{y},4,10")), plane))


def test_columns_of_one_name_that_differ_are_chosen_by_number(write, plane):
    path = write(exported("frame,x,y,frame", "{n},{x},{y},{f}"))
    with pytest.raises(InputError, match=r"could each be time.*--columns time=1"):
        read_scans(path, plane)
    assert_spots(read_scans(path, plane, columns={"time": "4"}))


def test_a_missing_columns_message_begins_with_the_likeliest(write, plane):
    header = ",".join([*(f"moment_{k}" for k in range(30)), "time", "y", "nucleus_X_pos"])
    with pytest.raises(InputError, match="no column x; the columns are 'nucleus_X_pos'"):
        read_scans(write(f"{header}\n{'1,' * 32}1\n"), plane)


@pytest.mark.parametrize(
    "form", ["2024-%03dT06:00:00", "2024/%03d 06:00:00", "2024:%03d:06:00:00", "2024-%03d"]
)
def test_days_of_the_year_are_dates(write, plane, form):
    text = "time,x,y\n" + "".join(f"{form % day},1,2\n" for day in (59, 61))
    scans = read_scans(write(text), daily := plane.replace({"time.step": 86400}))
    assert (
        pd.Timestamp(scans.times[1], unit="s").strftime("%d %b") == "29 Feb" and scans.labels[1] == form % 60
    )
    with pytest.raises(InputError, match=r"row 3: .* no valid date"):
        read_scans(write(text.replace("061", "367")), daily)


def test_rows_with_no_coordinates_or_too_low_a_value_stay_in_the_table_on_no_track(write, plane):
    path = write("time,x,y,conf\n1,1,1,0.9\n1,,,0.9\n2,2,2,0.2\n2,3,,0.9\n3,4,4,\n")
    with pytest.warns(TrackingWarning, match="row 3: x is missing. Left out 2 rows"):
        scans = read_scans(path, plane, minimum={"confidence": 0.5})
    assert list(map(len, scans.points)) == [1, 0, 0] and scans.origin.rows()[1].tolist() == [
        0,
        -1,
        -1,
        -1,
        -1,
    ]


@pytest.mark.parametrize(
    ("minimum", "message"),
    [
        ({"size": 1}, "choose from 'area'"),
        ({"area": 99}, "Its largest is 5"),
        ({"area": "big"}, "must be a number"),
    ],
)
def test_a_minimum_that_cannot_be_meant_is_refused(write, plane, minimum, message):
    with pytest.raises(InputError, match=message):
        read_scans(write("time,x,y,area\n1,1,1,5\n"), plane, minimum=minimum)


def test_scores_take_the_tracks_id_and_the_boxes_and_say_so(write):
    truth = write(exported("time,id,x,y", "{f},{id},{x},{y}"), "truth.csv")
    spots = write(exported("frame,ID,track_id,x,y", "{f},{n},{id},{x},{y}") + "3,9,,70,70\n3,10,-1,80,80\n")
    scores = score(spots, truth)
    assert scores["link_f1"] == 1 and scores["ospa_position"] == 0
    assert "id = track_id" in scores.attrs["notes"][-2] and "Left out 2" in scores.attrs["notes"][-2]
    header, row = next(export[1:] for export in EXPORTS if export[0] == "MOT")
    assert score(write(exported(header, row.replace("{l}", "{r}"))), truth)["ospa_position"] == 4
    with pytest.raises(InputError, match=r"'track_id' .* and 'particle' .* could each be id"):
        score(write(exported("frame,track_id,particle,x,y", "{f},{n},{id},{x},{y}")), truth)


def test_a_table_with_no_coordinates_at_all_is_refused(write, plane):
    with pytest.raises(InputError, match="row 2: y is empty, so it is missing"):
        read_scans(write("time,x,y\n1,1,\n2,2,\n"), plane)
