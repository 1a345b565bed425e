"""The columns of each kind of table, with the headings that other programs give them."""

import re
from dataclasses import replace

from blocks.correlations import PAIRS
from blocks.tables import Column, degrees

XYZ = ("X", "Y", "Z")
OPK = ("omega", "phi", "kappa")
RPH = ("roll", "pitch", "heading")
VELOCITY = ("vX", "vY", "vZ")
CORRELATIONS = tuple(f"correlation_{pair}" for pair in PAIRS)

GIMBAL = ("gimbal_roll", "gimbal_pitch", "gimbal_yaw")

_NAME = "name label id"
_PHOTO = "photoid photoname image imageid imagename img file filename picture frame imagefile imagelabel"
_POINT = "pointid pointname pointnumber pointno pt ptid pnt marker target ptname ptno punkt punktnummer punktnr"
_DEVIATIONS = (
    "sigma sd sdv std stdev stddev stddeviation standarddeviation acc accuracy prec precision précision rtkstd"
)
_ROOT_MEAN_SQUARES = "rms rmse"
_LEVEL = "xy h hz hor horz horiz horizon horizontal lateral"
_OF_A_NAME = "name id label no nr num number file filename"
_OF_A_PIXEL = "image img photo pixel pixels pix px mark coord coordinate pos"
_OF_A_POSITION = "gps gnss rtk ppk eop pos position coord coordinate abs absolute measured surveyed corrected gcp point"


def _marked(words: str, marks: str) -> str:
    """Each word with each mark before it and after it."""
    return " ".join(f"{mark}{word} {word}{mark}" for mark in marks.split() for word in words.split())


def _sigma(name: str, words: str, others: str = "", marks: str = f"{_DEVIATIONS} {_ROOT_MEAN_SQUARES}") -> Column:
    short = " ".join(f"s{word}" for word in words.split())
    return Column(f"sigma_{name}", f"{short} {_marked(words, marks)} {others}")


def _correlation(name: str, words: str) -> Column:
    marks = ("correlation", "corr", "rho")
    return Column(name, " ".join(mark + word for mark in marks for word in words.split()))


def _extra(name: str, aliases: str = "", text: bool = False) -> Column:
    """A column of some receiver's export, whose name nobody types."""
    return Column(name, aliases, text=text, slips=False)


def altitude(cell: str) -> float | None:
    """exiftool writes `480.1 m Above Sea Level`."""
    found = re.fullmatch(r"([+-]?\d{1,9}(?:\.\d+)?) ?m(?: (Above|Below) Sea Level)?", cell, re.IGNORECASE)
    if found is None:
        return None
    return -abs(float(found[1])) if (found[2] or "").casefold() == "below" else float(found[1])


def _surveyed(*columns: Column) -> tuple[Column, ...]:
    """Receivers and spreadsheets have many words for an empty cell, and for where a position comes from."""
    placing = {column.name for column in (*_SURVEYED_POSITION, *_SIGMAS) if not column.text}
    return tuple(
        replace(column, nan=not column.text, qualifiers=_OF_A_POSITION if column.name in placing else column.qualifiers)
        for column in columns
    )


_X = "easting east e xeasting eastingx xeast x0 xcoord xcoordinate coordx rechtswert ostwert ost pointx grideasting"
_Y = (
    "northing north n ynorthing northingy ynorth y0 ycoord ycoordinate coordy hochwert nordwert nord pointy "
    "gridnorthing"
)
_Z = "height h elevation elev alt zaltitude zheight heightz z0 zcoord zcoordinate coordz höhe hoehe pointz altitude"
_ELLIPSOIDAL = (
    "ellipsoidalheight ellipsoidheight ellheight ellipheight ellipsheight ellipsoidht ellipht ellht ellh hell hae "
    "heightaboveellipsoid ellipsoidalelevation wgs84ellipheight wgs84height globalheight wgs84ellhgt ellhgt "
    "wgs84ellheight wgs84ellipsoidalheight ellipsoidischehöhe esrignssaltitude wgs84altitude wgs84alt "
    "ellipsoidalaltitude ellipsoidaltitude ellipsoidalalt ellipsoidalt"
)
_ORTHOMETRIC = (
    "orthometricheight orthoheight orthheight orthoht orthohgt orthometricelevation msl mslheight heightmsl amsl "
    "mslaltitude mslalt amslaltitude amslalt amslheight"
)
_POSITION = (Column("X", _X), Column("Y", _Y), Column("Z", f"{_Z} {_ELLIPSOIDAL} {_ORTHOMETRIC}"))
_SURVEYED_POSITION = (
    Column("X", f"{_X} gcpmeasuredx xgps"),
    Column("Y", f"{_Y} gcpmeasuredy ygps"),
    Column("Z", f"{_Z} gcpmeasuredz zgps"),
    _extra("ellipsoidal_height", _ELLIPSOIDAL),
    _extra("orthometric_height", _ORTHOMETRIC),
    Column(
        "longitude",
        "lon long lng xlongitude gpslongitude gpslongtitude wgs84longitude wgs84long wgs84lon globallongitude "
        "esrignsslongitude",
        parse=degrees.longitude,
    ),
    Column(
        "latitude",
        "lat ylatitude gpslatitude wgs84latitude wgs84lat globallatitude esrignsslatitude",
        parse=degrees.latitude,
    ),
    _extra("system", "csname crs crsname coordinatesystem", text=True),
    _extra("longitude_ref", "gpslongituderef ew lonref londir lonhemisphere longitudehemisphere", text=True),
    _extra("latitude_ref", "gpslatituderef ns latref latdir lathemisphere latitudehemisphere", text=True),
)
_EXIFTOOL = (
    Column("gps_altitude", "", fallbacks="absolutealtitude", parse=altitude, slips=False),
    _extra("altitude_ref", "gpsaltituderef", text=True),
    _extra("rtk_flag"),
    _extra("vertical_system", "vertcs", text=True),
    _extra("altitude_type", text=True),
    *(_extra(name, f"{name.replace('_', '')}degree") for name in GIMBAL),
)
_OPK = (Column("omega", "o"), Column("phi", "p"), Column("kappa", "k"))
_RPH = (Column("roll"), Column("pitch"), Column("heading", "yaw"))
_SIGMAS = (
    _sigma("X", "x e east easting lon long longitude"),
    _sigma("Y", "y n north northing lat latitude"),
    _sigma(
        "Z",
        "z v vt ver vert vertical height hgt ht u up elevation elev alt altitude orthoheight ellipheight",
        "cq1d le heightquality hgtqlty esrignssvrms gpszaccuracy gcpaccuracyz",
    ),
    _sigma("XY", _LEVEL, "ce gpsxyaccuracy gpshpositioningerror gcpaccuracyxy", _DEVIATIONS),
    _extra(
        "rms_XY",
        f"{_marked(_LEVEL, _ROOT_MEAN_SQUARES)} drms 2drms cq2d positionquality posnquality posnqlty esrignsshrms",
    ),
    _extra("rms_XYZ", "cq3d rms3d 3drms"),
    Column("accuracy", "accuracyxyz sigma sigmaxyz", text=True),  # Metashape writes 0.05/0.05/0.1
)
_CORRELATIONS = (
    _correlation("correlation_XY", "xy yx en ne"),
    _correlation("correlation_XZ", "xz zx eu ue"),
    _correlation("correlation_YZ", "yz zy nu un"),
)
_ENABLE = Column("enable", "enabled")
_CAMERA = Column("camera", "cameraid cameraname cam sensor", text=True)
_PHOTO_NAME = Column(
    "photo", f"{_PHOTO} {_NAME} nom", text=True, required=True, fallbacks="sourcefile", qualifiers=_OF_A_NAME
)
_POINT_NAME = Column(
    "point",
    f"{_POINT} {_NAME} gcp gcpid gcpname gcplabel station no nr",
    text=True,
    required=True,
    qualifiers=_OF_A_NAME,
)

PHOTOS = (
    _PHOTO_NAME,
    _CAMERA,
    Column("strip", "stripid flightline run", text=True),
    Column("flight", "flightid flightname sortie", text=True),
    Column("station", "stationid captureid riginstance", text=True),
    Column("time", "gpstime gnsstime timestamp"),
    *_POSITION,
    *_OPK,
)
OBSERVATIONS = (
    Column("photo", _PHOTO, text=True, required=True),
    Column("point", _POINT, text=True, required=True),
    Column("x", "col column imagex pixelx", required=True),
    Column("y", "row imagey pixely", required=True),
    Column("sigma", "sd std stdev sigmaxy"),
    _sigma("x", "x col column"),
    _sigma("y", "y row"),
    Column("scale", "featurescale featuresize"),
    Column("correlation", "corr rho correlationxy corrxy rhoxy"),
)
FIDUCIALS = (
    OBSERVATIONS[0],
    Column("mark", "fiducial fiducialmark fid point", text=True, required=True),
    *OBSERVATIONS[2:4],
)
POINTS = (_POINT_NAME, *_POSITION)
CONTROL = _surveyed(
    _POINT_NAME,
    *_SURVEYED_POSITION,
    _extra("status", "solutionstatus solution solutiontype", text=True),
    *_SIGMAS,
    *_CORRELATIONS,
    Column("role", text=True),
    Column("type", "usage use", text=True),
    _ENABLE,
)
NAVIGATION = _surveyed(
    replace(
        _PHOTO_NAME,
        aliases=_PHOTO_NAME.aliases.replace(" filename", ""),
        fallbacks="sourcefile filename event eventid eventnumber",
    ),
    *_SURVEYED_POSITION,
    *_EXIFTOOL,
    Column(
        "time",
        "gpstime gnsstime",
        text=True,
        fallbacks="timestamp subsecdatetimeoriginal datetimeoriginal",
        slips=False,
    ),
    *_OPK,
    *_RPH,
    *_SIGMAS,
    *_CORRELATIONS,
    *(_sigma(column.name, f"{column.name} {column.aliases}") for column in (*_OPK, *_RPH)),
    Column("vX", "ve veast velocityx velocitye velocityeast eastvelocity"),
    Column("vY", "vn vnorth velocityy velocityn velocitynorth northvelocity"),
    Column("vZ", "vu vup velocityz velocityu velocityup upvelocity"),
    Column("angle_accuracy", "accuracyyawpitchroll accuracyomegaphikappa", text=True),
    _ENABLE,
)
ORIENTATION = (
    _PHOTO_NAME,
    _CAMERA,
    *(replace(column, fallbacks=f"{column.name.lower()}opt") for column in _POSITION),  # Pix4D's X_opt
    *_OPK,
)
MARKS = (
    Column("photo", f"{_PHOTO} camera cameralabel", text=True, required=True, qualifiers=_OF_A_NAME),
    Column(
        "point",
        f"{_POINT} gcp gcpid gcpname gcplabel tiepoint tiepointname markerlabel {_NAME}",
        text=True,
        required=True,
        qualifiers=_OF_A_NAME,
    ),
    Column("x", "col column imagex pixelx imx u px xpixel", required=True, qualifiers=_OF_A_PIXEL),
    Column("y", "row imagey pixely imy v py ypixel", required=True, qualifiers=_OF_A_PIXEL),
)


def sigmas(names: tuple[str, ...]) -> tuple[str, ...]:
    return tuple(f"sigma_{name}" for name in names)
