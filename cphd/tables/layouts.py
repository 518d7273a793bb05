"""The tables that other tools save, and which of their columns are ours."""

from collections.abc import Mapping
from typing import NamedTuple

# A column is a regular expression for a heading's plain form: lower case, with no punctuation or unit.
# Ours is one of theirs, the first that is there of a tuple, or a weighted sum.
Recipe = str | tuple[str, ...] | Mapping[str, float]


class Layout(NamedTuple):
    """A header has it if each mark matches a heading, and none that begins with ! does.

    A mark with a capital is for the heading as it is written.
    """

    name: str
    marks: tuple[str, ...]
    columns: Mapping[str, Recipe]
    subheaders: int = 0  # further rows of names and units that may follow the header
    placeholder: float | None = None  # what it writes in x, y and z when it has no such thing
    date_order: str | None = None  # in which it writes its dates

    @property
    def is_geographic(self) -> bool:
        """Whether it has a latitude and a longitude, which can also stand in for y and x."""
        return "lat" in self.columns


def _corners(name: str, left: str, top: str, right: str, bottom: str) -> Layout:
    centre = {"x": {left: 0.5, right: 0.5}, "y": {top: 0.5, bottom: 0.5}}
    return Layout(name, (left, top, right, bottom), centre)


def _sized(name: str, left: str, top: str, width: str, height: str, **more: Recipe) -> Layout:
    centre = {"x": {left: 1, width: 0.5}, "y": {top: 1, height: 0.5}}
    return Layout(name, (left, top, width, height), centre | more, placeholder=-1)


def _geographic(name: str, marks: tuple[str, ...], **more: Recipe) -> Layout:
    columns = {"lat": _LATITUDE, "lon": _LONGITUDE, "x": _LONGITUDE, "y": _LATITUDE}
    return Layout(name, (_LATITUDE[-1], _LONGITUDE[-1], *marks), columns | more)


DEGREES = "latitude and longitude"
DEGREES_AS_PLANE = "degrees, taken as a plane"  # that layout, where they stand in for y and x
_LATITUDE = ("lat|latitude", "(?:location|decimal|gps|position)?lat(?:itude)?(?:dd|wgs84)?")
_LONGITUDE = (
    "lon|long|lng|longitude",
    "(?:location|decimal|gps|position)?(?:lon|long|lng|longitude)(?:dd|wgs84)?",
)
_BOX = "(?:bb|bbox|box)?"
_TIME = "time|t|frames?|frame(?:id|no|number|index)|timepoint|timestamp"
_SLICES = {"time": ("frame", "slice")}

# The first that fits is taken. scikit-image and napari count rows first, so their last axis is x.
LAYOUTS = (
    _geographic(
        "Movebank",
        ("locationlat",),
        time="timestamp",
        id=("individuallocalidentifier", "taglocalidentifier"),
    ),
    _geographic("MarineCadastre AIS", ("basedatetime",), time="basedatetime", id="mmsi"),
    _geographic("Danish AIS", ("typeofmobile",), time="timestamp", id="mmsi")._replace(date_order="dmy"),
    Layout(
        "TrackMate spots",
        ("positionx", "positiony", "frame", "quality|positiont|TRACK_ID"),
        {"time": "frame", "id": "trackid", **{axis: f"position{axis}" for axis in "xyz"}},
        subheaders=3,
    ),
    Layout(
        "Imaris positions",
        ("positionx", "positiony", "category|collection"),
        {"time": ("time", "timeindex"), "id": ("trackid", "parent"), **{a: f"position{a}" for a in "xyz"}},
    ),
    Layout(
        "CellProfiler objects",
        ("imagenumber", ".*(?:location|areashape)centerx"),
        {
            "time": "imagenumber",
            "id": r".*trackobjectslabel\d*",
            **{a: (f".*locationcenter{a}", f".*areashapecenter{a}") for a in "xyz"},
        },
    ),
    Layout(
        "ilastik objects",
        ("objectcenter0|centeroftheobject0",),
        {
            "time": ("frame", "timestep"),
            "id": "trackid",
            **{a: (f"objectcenter{k}", f"centeroftheobject{k}") for k, a in enumerate("xyz")},
        },
    ),
    Layout(
        "scikit-image regionprops",
        ("centroid2", "!centroid3"),
        {"z": "centroid0", "y": "centroid1", "x": "centroid2"},
    ),
    Layout("scikit-image regionprops", ("centroid1", "!centroid3"), {"y": "centroid0", "x": "centroid1"}),
    _corners("scikit-image regionprops", "bbox1", "bbox0", "bbox3", "bbox2")._replace(
        marks=("bbox0", "bbox3", "!bbox4")
    ),
    Layout("napari points", ("axis3", "!axis4"), {"time": "axis0", "z": "axis1", "y": "axis2", "x": "axis3"}),
    Layout("napari points", ("axis2", "!axis3", _TIME), {"z": "axis0", "y": "axis1", "x": "axis2"}),
    Layout("napari points", ("axis2", "!axis3"), {"time": "axis0", "y": "axis1", "x": "axis2"}),
    Layout("napari points", ("axis1", "!axis2"), {"y": "axis0", "x": "axis1"}),
    Layout("ImageJ Results", ("XM?", "YM?", "Slice"), {"x": ("x", "xm"), "y": ("y", "ym"), **_SLICES}),
    Layout(
        "ImageJ Results",
        ("XM?", "YM?", "Frame", "Area|Mean|IntDen|XM"),
        {"x": ("x", "xm"), "y": ("y", "ym"), **_SLICES},
    ),
    _sized("ImageJ Results", "bx", "by", "width", "height", **_SLICES),
    Layout(
        "trackpy features",
        ("mass", "ecc|ep|rawmass", "x", "y"),
        {"time": "frame", "id": "particle", "x": "x", "y": "y"},
    ),
    _sized("MOT boxes", "bbleft", "bbtop", "bbwidth", "bbheight", time="frame"),
    _corners(
        "boxes by corners",
        *(
            f"{_BOX}(?:{side})"
            for side in (
                "xmin|minx|left|xtl",
                "ymin|miny|top|ytl",
                "xmax|maxx|right|xbr",
                "ymax|maxy|bottom|ybr",
            )
        ),
    ),
    _corners("boxes by corners", *(f"{_BOX}{side}" for side in ("x1", "y1", "x2", "y2"))),
    _corners("boxes by corners", *(f"{_BOX}{side}" for side in ("x0", "y0", "x1", "y1"))),
    Layout(
        "boxes by centre and size",
        ("xcent(?:er|re)", "ycent(?:er|re)"),
        {a: f"{a}cent(?:er|re)" for a in "xy"},
    ),
    _sized(
        "boxes by corner and size",
        *(
            f"{_BOX}(?:{side})"
            for side in (
                "xmin|minx|left|xtl|x1|x0|(?<=.)x",
                "ymin|miny|top|ytl|y1|y0|(?<=.)y",
                "width|w",
                "height|h",
            )
        ),
    ),
    _geographic(DEGREES, ()),
)
