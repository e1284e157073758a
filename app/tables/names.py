"""Column names: how they are tidied and compared, and the usual spellings of each role."""

import json
import re
import unicodedata
from collections.abc import Iterable, Sequence
from functools import lru_cache

from app.errors import InputError

SPELLINGS: dict[str, tuple[str, ...]] = {
    role: tuple(words.split())
    for role, words in {
        "lon": "lon longitude long lng sitelongitude stationlongitude londd londeg longitudedd lonwgs84",
        "lat": "lat latitude sitelatitude stationlatitude latdd latdeg latitudedd latwgs84",
        "x": "x xkm xm easting eastingkm eastingm utmx xutm xcoord xcoordinate pointx",
        "y": "y ykm ym northing northingkm northingm utmy yutm ycoord ycoordinate pointy",
        "time": "time datetime timestamp date datelocal localdate datetimelocal sampledate "
        "dateutc datetimeutc",
        "hour": "hour timelocal localtime timeofday hourending",
        "year": "year",
        "month": "month",
        "day": "day",
        "value": "value concentration conc samplemeasurement arithmeticmean measurement reading",
        "site_id": "siteid site stationid station sitecode stationcode monitorid monitor locationid "
        "sitename stationname id",
        "instrument": "instrument instrumentid poc vehicle vehicleid sensorid deviceid",
        "parameter": "parameter pollutant parametername param species",
        "unit": "unit units unitsofmeasure unitofmeasurement",
        "id": "id personid participantid subjectid studyid patientid person participant subject",
        "window": "window windowname windowid period",
        "start_date": "startdate start datefrom fromdate from movein moveindate begin begindate",
        "end_date": "enddate end dateto todate to moveout moveoutdate",
        "index_date": "indexdate",
        "from_day": "fromday",
        "to_day": "today",
    }.items()
}
"""As `key` writes them, the preferred one first."""

USUAL_NAMES = frozenset(word for words in SPELLINGS.values() for word in words)
POLLUTANT = re.compile(
    r"(log|ln|sqrt|daily|mean)?(no2|nox|o3|ozone|so2|co|co2|pm1|pm25|pm10|bc|ufp|nh3|benzene)"
    r"(mean|avg|conc|concentration|value)?(ppb|ppm|ugm3|μgm3|mgm3)?"
)
_BRACKETED = re.compile(r"[(\[][^()\[\]]*[)\]]$")
_UNNAMED = re.compile(r"Unnamed: \d+|__index_level_\d+__|\.\.\.\d+")


@lru_cache(maxsize=4096)
def key(name: str) -> str:
    """A name with case, spaces and punctuation taken out."""
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", name).casefold())


@lru_cache(maxsize=4096)
def stem(name: str) -> str:
    """The key of a name without its closing bracket: `NO2 (ppb)` gives `no2`."""
    return key(_BRACKETED.sub("", name.strip()))


def pollutant_in(name: str) -> str | None:
    """The common pollutant that a column's name, or an agency's name for a parameter, speaks of."""
    found = re.search("no2|nox|so2|pm25|pm10|o3", key(name).replace("ozone", "o3"))
    return found[0] if found else None


def is_unnamed(name: str) -> bool:
    """Whether this stands for a column with no heading, such as the row numbers of pandas and R."""
    return _UNNAMED.fullmatch(name) is not None


def tidy_names(header: Sequence[str | None]) -> list[str]:
    """Names without stray spaces or control characters, each present and distinct."""
    names: dict[str, int] = {}
    for position, cell in enumerate(header):
        name = unicodedata.normalize("NFC", re.sub(r"[\ufeff\u200b\ud800-\udfff]", "", cell or ""))
        name = re.sub(r"[\s\x00-\x1f]+", " ", name).strip() or f"Unnamed: {position}"
        if name == "*" or (name.startswith("^") and name.endswith("$")):
            name += "_"  # polars would take these for patterns
        if name in names:
            raise InputError(
                f"Columns {names[name] + 1} and {position + 1} have the same name. Rename or remove one, "
                "and check that the table has a row of column names."
            )
        names[name] = position
    return list(names)


def find(name: str, names: Sequence[str]) -> str | None:
    """The column that a user means by `name`: spelled exactly so, or else the only one spelled nearly so."""
    if name in names:
        return name
    for simplify in (lambda text: " ".join(text.split()).casefold(), key):
        wanted = simplify(name)
        matches = [column for column in names if simplify(column) == wanted]
        if wanted and len(matches) == 1:
            return matches[0]
    return None


def shown(text: str) -> str:
    """A user's text, made short and printable, for a message."""
    text = "".join(letter if letter.isprintable() else " " for letter in text[:61])
    return f"'{text[:57]}...'" if len(text) > 60 else f"'{text}'"


def example(option: str, name: str, value: str) -> str:
    """Options that a user can paste."""
    return json.dumps({option: {name[:200]: value[:200]}}, ensure_ascii=False)


def listed(texts: Iterable[str], most: int = 12) -> str:
    texts = list(texts)
    rest = f" and {len(texts) - most:,} more" if len(texts) > most else ""
    return ", ".join(shown(text) for text in texts[:most]) + rest
