"""What a model's readings are of, in a paper's words."""

import re

from app.tables.names import USUAL_NAMES, stem
from app.tables.options import Layout

_NAMES = {
    "no2": "nitrogen dioxide (NO₂)",
    "nox": "nitrogen oxides (NOx)",
    "so2": "sulfur dioxide (SO₂)",
    "pm25": "fine particulate matter (PM2.5)",
    "pm10": "particulate matter (PM10)",
    "o3": "ozone (O₃)",
    "co": "carbon monoxide (CO)",
    "co2": "carbon dioxide (CO₂)",
    "nh3": "ammonia (NH₃)",
    "bc": "black carbon",
    "ufp": "ultrafine particles",
    "benzene": "benzene",
}
_PLAIN = re.compile(
    r"daily|hourly|max|(1|8|24)(hour|hr|h)|mean|avg|average|concentration|conc|value|ppb|ppm|[uμm]gm3"
)
"""Words beside a pollutant's name that leave it the same pollutant."""


def pollutant_of(layout: Layout) -> str | None:
    """A common pollutant by name; or else the user's own name for the readings, in quotes, if it says any.

    `layout.pollutant` alone is too loose to publish: it takes `no3` for ozone, and `pm25_nitrate` for PM2.5.
    """
    name = layout.columns.get("value", "")
    if parameter := layout.columns.get("parameter"):
        chosen = layout.options.filter.get(parameter, layout.options.filter.get("parameter"))
        if not isinstance(chosen, str) or chosen.isdigit():
            return _NAMES.get(layout.pollutant or "")
        name = chosen
    word = _PLAIN.sub("", stem(name)).replace("ozone", "o3")
    if word in _NAMES:
        return _NAMES[word]
    return f'"{name}"' if word and stem(name) not in USUAL_NAMES else None
