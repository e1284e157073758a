"""Simulated networks. No code of the engine takes part, so they are independent truth."""

from dataclasses import dataclass

import numpy as np
import polars as pl

from engine.types import Floats

OPTIONS = {"columns": {"x": "x", "y": "y", "value": "value"}, "coordinate_unit": "km"}
FIRST_DAY = np.datetime64("2020-01-01")
PAPER_ROWS = 76_748
_TRUE = np.array([5, 5, 3, -3, -5, 10, 3, 5])
_WAVES = 20_000


@dataclass(frozen=True)
class Study:
    train: pl.DataFrame
    test: pl.DataFrame
    """With `value`, and with `truth`, which has no noise."""
    covariates: list[str]
    true_covariates: list[str]


def metric_field(
    random: np.random.Generator,
    places: Floats,
    days: int,
    range_km: float,
    range_days: float,
    waves: int = _WAVES,
) -> Floats:
    """(places, days) with the covariance exp(-scaled distance), as a sum of waves of Cauchy frequencies."""
    frequencies = random.standard_normal((3, waves)) / np.abs(random.standard_normal(waves))
    in_time = np.outer(frequencies[2], np.arange(days) / range_days) + random.uniform(
        0, 2 * np.pi, (waves, 1)
    )
    cosine, sine, rows = np.cos(in_time), np.sin(in_time), []
    for some in np.array_split(places, 1 + len(places) // 200):
        in_space = some / range_km @ frequencies[:2]
        rows.append(np.cos(in_space) @ cosine - np.sin(in_space) @ sine)
    return np.vstack(rows) * np.sqrt(2 / waves)


def separable_field(
    random: np.random.Generator, places: Floats, days: int, range_km: float, range_days: float
) -> Floats:
    """(places, days), exactly. A range of 0 km makes the places independent."""
    values, kept = random.standard_normal((len(places), days)), np.exp(-1 / range_days)
    for day in range(1, days):
        values[:, day] = kept * values[:, day - 1] + np.sqrt(1 - kept**2) * values[:, day]
    if range_km == 0:
        return values
    return (
        np.linalg.cholesky(np.exp(-np.linalg.norm(places[:, None] - places[None], axis=2) / range_km))
        @ values
    )


def table(places: Floats, site: np.ndarray, day: np.ndarray, columns: dict[str, Floats]) -> pl.DataFrame:
    where = {"site_id": site, "x": places[site, 0], "y": places[site, 1], "time": FIRST_DAY + day}
    return pl.DataFrame(where | columns)


def paper_study(
    seed: int, rows: int = PAPER_ROWS, sites: int = 459, covariates: int = 139, targets: int = 100_000
) -> Study:
    """The size of the NO2 data of Messier and Katzfuss (2021), and their baseline scenario (section 5.1).

    Covariates come in groups of four that correlate at 0.9 or so. Half of the groups never change in time.
    The errors have ranges of 1,000 km and 30 days, the trend's variance, and a nugget of a quarter of that.
    The targets are new places, each on 50 random days.
    """
    random, days = np.random.default_rng(seed), max(round(rows / sites / 0.565), 50)
    count = sites + targets // 50
    cities = random.uniform(0, [4200, 2300], (60, 2))
    places = cities[random.integers(60, size=count)] + random.normal(0, 120, (count, 2))
    site, day = np.divmod(np.sort(random.choice(sites * days, rows, replace=False)), days)
    site = np.r_[site, np.repeat(np.arange(sites, count), 50)]
    day = np.r_[day, np.sort(random.random((count - sites, days)).argsort()[:, :50]).ravel()]
    columns: dict[str, Floats] = {}
    for number in range(covariates):
        lasting = number // 4 % 2 == 0
        if number % 4 == 0:
            smooth = metric_field(random, places, 1 if lasting else days, 200.0, 5.0, waves=300)
            shared = smooth[site, 0 if lasting else day]
        own = random.standard_normal(count)[site] if lasting else random.standard_normal(len(site))
        columns[f"covariate_{number:03}"] = 0.95 * shared + 0.31 * own
    true = [f"covariate_{number:03}" for number in range(1, 32, 4)]
    trend = np.column_stack([columns[name] for name in true]) @ _TRUE
    truth = (trend - trend.mean()) / trend.std() + np.sqrt(0.75) * metric_field(
        random, places, days, 1000.0, 30.0
    )[site, day]
    whole = table(
        places,
        site,
        day,
        {"value": truth + 0.5 * random.standard_normal(len(site)), "truth": truth, **columns},
    )
    return Study(whole.head(rows).drop("truth"), whole.tail(-rows), list(columns), true)


def lasting_study(seed: int, sites: int = 40, days: int = 120, unseen: int = 20) -> Study:
    """A region of 150 km whose log concentrations have all the parts of `auto`, at about Lombardy's sizes."""
    random = np.random.default_rng(seed)
    places = random.uniform(0, 150, (sites + unseen, 2))
    site, day = np.divmod(np.arange(len(places) * days), days)

    def field(variance: float, range_km: float, range_days: float) -> Floats:
        return np.sqrt(variance) * separable_field(random, places, days, range_km, range_days).ravel()

    columns = {f"static_{k}": field(1, 20 * (k % 2), np.inf) for k in range(6)}
    columns |= {f"weather_{k}": field(1, 300, 2) for k in range(2)}
    logs = 3 + 0.2 * columns["static_0"] - 0.1 * columns["static_1"] - 0.15 * columns["weather_0"]
    logs += field(0.06, 30, np.inf) + field(0.04, 0, np.inf)
    logs += field(0.1, 2000, 3) + field(0.05, 40, 1) + field(0.03, 0, 40)
    values = {"value": np.exp(logs + 0.12 * random.standard_normal(len(site))), "truth": np.exp(logs)}
    whole = table(places, site, day, values | columns)
    train = whole.filter((site < sites) & (random.random(len(site)) < 0.9)).drop("truth")
    return Study(train, whole.filter(site >= sites), list(columns), ["static_0", "static_1", "weather_0"])
