"""Warnings of sources that a spec overlooks: kinds of instrument that disagree, and related pollutants.

Sites of different types differ in level too, and rightly. So a difference counts as one between instruments
only if it shows at the same place, or if the names speak of instruments.
"""

import json
import math
import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass

import numpy as np
import polars as pl
from scipy import special
from scipy.spatial import KDTree

from app.models.extent import points_of
from app.models.fit.limits import below_limit
from app.models.ordering import numbered
from app.models.presets import preset_of
from app.models.sources import MOST_SOURCES
from app.models.spec import ModelSpec
from app.tables.names import POLLUTANT, key, shown, stem
from app.tables.rows import Observations
from engine.estimate.calibrating import COLLOCATED_KM
from engine.types import Floats

_REFERENCE = re.compile(r"^ref($|\d|erence)|^f[re]m|regulatory|official|gravimetric|^aqs$|^airnow$")
_INSTRUMENT = re.compile(
    r"sensor|instrument|device|method|lowcost|^lcs$|purpleair|clarity|sds011|pms\d|teom|^bam|optical|"
    r"diffusion|passive|analy[sz]er|manufacturer"
)
_SITE_TYPE = re.compile(
    r"traffic|background|industr|urban|rural|road|kerb|curb|street|residential|commercial|landuse|"
    r"(site|station|location)(type|area|class|setting)"
)
_NEAR_KM = 0.5
_MOST_CHANGING = 0.1
_LEAST_RATIO = 1.15
"""At one place. Two instruments of one kind can differ by nearly this."""
_LEAST_RATIO_NAMED = 1.08
"""At one place, where the names say that the kinds differ."""
_LEAST_RATIO_APART = 1.25
"""Between places, since each has a level of its own."""
_CHANCE = 0.002
"""Of so clear a difference where there is none."""
_FEWEST_TIMES = 5


@dataclass(frozen=True, kw_only=True)
class _Difference:
    ratio: float
    """What a kind reads, over what the reference does."""
    where: str


def overlooked_sources(observations: Observations, spec: ModelSpec, *, kept: Collection[str]) -> list[str]:
    """`observations` are the rows that were fitted as the reference's, and `kept` the model's covariates."""
    found = _pollutants_as_covariates(observations, spec, kept)
    if spec.sources is None:
        warnings = (_on_kinds(observations, spec, *column) for column in _labelings(observations))
        found += [warning for warning in warnings if warning][:1]
    return found


def _pollutants_as_covariates(
    observations: Observations, spec: ModelSpec, kept: Collection[str]
) -> list[str]:
    layout, names = observations.layout, []
    own = POLLUTANT.fullmatch(stem(layout.columns.get("value", "")))
    main = own[2] if own else layout.pollutant
    for name in kept:
        match = POLLUTANT.fullmatch(stem(name))
        if match and layout.covariates.get(name) == "numeric" and match[2] != main:
            names.append(name)
    option = json.dumps({"co_pollutants": [*layout.options.co_pollutants, *names]}, ensure_ascii=False)
    return [
        f"{shown(name)} seems to be another pollutant, and is a covariate, so every home or other target "
        f"will need its value. To use its readings without that, set the reading option {option}"
        f"{_also_needed(spec, name)}."
        for name in names
    ]


def _also_needed(spec: ModelSpec, column: str) -> str:
    """What else must change for a column to name or to be a source."""
    words = ""
    if spec.preset != "exact" and not preset_of(spec).takes_sources:
        words += ", with the preset 'auto'"
    for option in ("covariates", "always"):
        if column in (getattr(spec, option) or ()):
            words += f", and take {shown(column)} out of '{option}'"
    return words


def _labelings(observations: Observations) -> Iterator[tuple[str, pl.Series, bool]]:
    """Each column that may name kinds of instrument: its name, its labels, and if it is the instrument's."""
    core, layout = observations.core, observations.layout
    columns = [(one.name, one, False) for one in observations.covariates if one.dtype == pl.String]
    if "instrument" in core.columns:
        columns.append((layout.columns.get("instrument", "instrument"), core["instrument"], True))
    for name, labels, is_instrument in columns:
        if 2 <= labels.drop_nulls().n_unique() <= 1 + MOST_SOURCES and _is_of_devices(core, labels):
            yield name, labels, is_instrument


def _is_of_devices(core: pl.DataFrame, labels: pl.Series) -> bool:
    """Whether nearly all devices keep one label. Two labels at one place and time are of two devices."""
    device = [name for name in ("x", "y", "instrument") if name in core.columns]
    moment = [*device, "time"] if "time" in core.columns else device
    rows = core.select(moment).with_columns(label=labels).drop_nulls("label")
    count = pl.col("label").n_unique()
    devices = rows.group_by(device).agg(labels=count)
    mixed = devices.filter(pl.col("labels") > 1)
    at_once = (
        rows.join(mixed, on=device, nulls_equal=True)
        .group_by(moment)
        .agg(pl.col("labels").first(), at_once=count)
    )
    changing = at_once.group_by(device).agg(changes=pl.col("at_once").max() < pl.col("labels").first())
    return bool(changing["changes"].sum() <= _MOST_CHANGING * devices.height)


def _on_kinds(
    observations: Observations, spec: ModelSpec, column: str, labels: pl.Series, is_instrument: bool
) -> str | None:
    """The warning for one column, if any of its levels clearly disagrees with the likely reference."""
    levels = labels.drop_nulls().unique().sort().to_list()
    words = [key(column), *map(key, levels)]
    named = [level for level in levels if _REFERENCE.search(key(level))]
    of_instruments = bool(named) or any(map(_INSTRUMENT.search, words))
    if not (of_instruments or is_instrument) and any(map(_SITE_TYPE.search, words)):
        return None
    rows = _rows(observations, labels)
    places = dict(rows.group_by("label").agg(pl.col("place").n_unique()).rows())
    if len(places) < 2:
        return None
    # Failing a name, the reference is the scarcest kind that is not called a sensor.
    reference = min(
        places, key=lambda one: (one not in named, bool(_INSTRUMENT.search(key(one))), places[one], one)
    )
    # Vehicles differ because their routes do.
    stands = rows.height >= 3 * rows["place"].n_unique() or rows["step"].n_unique() == 1
    clauses = []
    for level in sorted(places.keys() - {reference}):
        pairs = _pairs(rows.filter(label=level), rows.filter(label=reference))
        least = _LEAST_RATIO_NAMED if of_instruments else _LEAST_RATIO
        if found := _difference(
            pairs, by_name=(of_instruments or is_instrument) and stands, least_ratio=least
        ):
            clauses.append(
                f"{shown(level)} reads {found.ratio:.2f} times what {shown(reference)} does {found.where}"
            )
    if not clauses:
        return None
    option = json.dumps({"sources": {"column": column, "reference": reference}}, ensure_ascii=False)
    guess = "" if reference in named else " Give as 'reference' the kind that you trust."
    return (
        f"The column {shown(column)} seems to name kinds of instrument that disagree: {'; '.join(clauses)}. "
        "They were fitted as if all were alike, which biases the estimates. To calibrate them, set "
        f"{option} in the spec{_also_needed(spec, column)}.{guess}"
    )


def _rows(observations: Observations, labels: pl.Series) -> pl.DataFrame:
    """The mean `value` for each `label`, `place` and `step` of time, which is an hour at the least."""
    core = observations.core
    points = points_of(core, observations.layout)
    space = {f"km_{axis}": km for axis, km in enumerate(points[:, :-1].T)}
    rows = core.select("value").with_columns(
        label=labels, place=numbered(core, ["x", "y"]), step=np.floor(24 * points[:, -1] + 1e-6), **space
    )
    rows = rows.filter(~below_limit(core)).drop_nulls("label")
    return rows.group_by("label", "place", "step", maintain_order=True).mean()


def _pairs(rows: pl.DataFrame, reference: pl.DataFrame) -> pl.DataFrame:
    """Each row beside `theirs`, the reading at its time of the nearest reference site, its `partner`."""
    own, theirs = (side.unique("place").sort("place") for side in (rows, reference))
    km, nearest = KDTree(theirs.select("^km_.*$").to_numpy()).query(own.select("^km_.*$").to_numpy())
    partners = own.select("place").with_columns(partner=theirs["place"].gather(np.asarray(nearest)), km=km)
    readings = reference.select("step", partner="place", theirs="value")
    return rows.join(partners, on="place").join(readings, on=["partner", "step"])


def _difference(pairs: pl.DataFrame, *, by_name: bool, least_ratio: float) -> _Difference | None:
    """The nearest pairs that are enough decide. Any distance will do if the names speak of instruments."""
    collocated = pairs.filter(pl.col("km") <= COLLOCATED_KM)
    sites = _log_ratios(collocated, "partner")
    times = _log_ratios(collocated, "step")
    if len(sites) >= (1 if by_name else 2) and len(times) >= _FEWEST_TIMES:
        alike = np.mean(np.sign(sites) == np.sign(sites.mean())) >= 0.75
        if alike and _is_clear(times, least_ratio) and abs(sites.mean()) >= math.log(least_ratio):
            return _Difference(ratio=math.exp(sites.mean()), where="at the same place and time")
        return None
    near = pairs if by_name else pairs.filter(pl.col("km") <= _NEAR_KM)
    sites = _log_ratios(near, "partner")
    if _is_clear(sites, _LEAST_RATIO_APART):
        return _Difference(ratio=math.exp(sites.mean()), where="nearby at the same time")
    return None


def _log_ratios(pairs: pl.DataFrame, by: str) -> Floats:
    """For each group, the log of the ratio of the two kinds' means, where both are above zero."""
    means = pairs.group_by(by).agg(pl.col("value", "theirs").mean()).sort(by)
    means = means.filter(pl.col("value") > 0, pl.col("theirs") > 0)
    return np.log((means["value"] / means["theirs"]).to_numpy())


def _is_clear(log_ratios: Floats, least_ratio: float) -> bool:
    """Whether their mean is large enough to matter, and far from zero by Student's t."""
    count = len(log_ratios)
    if count < 3:
        return False
    margin = special.stdtrit(count - 1, 1 - _CHANCE / 2) * log_ratios.std(ddof=1) / math.sqrt(count)
    return bool(abs(log_ratios.mean()) >= max(margin, math.log(least_ratio)))
