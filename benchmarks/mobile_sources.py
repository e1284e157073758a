"""Simulated drives beside fixed reference monitors, where the vehicles' sensors read on another scale.

Run as `python -m benchmarks.mobile_sources`, it prints the bias at held-out places with and without
`sources`, and how often the calibration's 95% intervals hold the truth.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

import lurk
from benchmarks.measuring import quietly
from benchmarks.mobile_drives import FIRST_DAY, READING, SIDE_KM, Field, drives, traffic_at

GAIN, OFFSET, PER_HUMIDITY = 1.7, -1.7, 0.01
"""The log of a vehicle's reading is OFFSET + GAIN log(concentration) + PER_HUMIDITY (rh - 60) + noise."""
TRUTH = {"gain": GAIN, "offset": OFFSET - 60 * PER_HUMIDITY, "rh": PER_HUMIDITY}
SOURCES = {"column": "kind", "calibrate_with": ["rh"]}
FIELDS = Field(0.15, 200.0, 1500.0), Field(0.04, 3.0, 240.0), Field(0.02, 0.6, 1.5)
"""The region's weather, the districts, and plumes."""
_MONITORS = np.array([[2.1, 2.6], [4.3, 3.9]])


@dataclass(frozen=True, kw_only=True)
class Campaign:
    readings: pl.DataFrame
    held_out: pl.DataFrame
    """What a reference monitor would read at other places, during the drives."""


def campaign(
    *,
    days: int = 12,
    hours: float = 6,
    monitors: int = 2,
    monitor_minutes: float = 60,
    fields: tuple[Field, ...] = FIELDS,
    seed: int = 0,
) -> Campaign:
    """Two vehicles that read each minute from 9:00, and monitors that read all day."""
    random = np.random.default_rng([seed, 1])
    driven = drives(days=days, hours=hours, step_seconds=60, fields=(), seed=seed)
    driven = driven.select("vehicle", "x", "y", "time", kind=pl.lit("car"))
    minutes = np.arange(0, days * 1440, monitor_minutes)
    fixed = [
        pl.DataFrame({"time": FIRST_DAY + (minutes * 60_000).astype("timedelta64[ms]")}).with_columns(
            vehicle=pl.lit(f"monitor {number}"), x=x, y=y, kind=pl.lit("reference")
        )
        for number, (x, y) in enumerate(_MONITORS[:monitors].tolist(), 1)
    ]
    x, y = random.uniform(0, SIDE_KM, (2, 1000))
    times = random.choice(driven["time"].to_numpy(), len(x))
    held_out = pl.DataFrame({"x": x, "y": y, "time": times}).with_columns(kind=pl.lit("held out"))
    table = pl.concat([driven, *fixed, held_out], how="diagonal")

    x, y = table["x"].to_numpy(), table["y"].to_numpy()
    minutes = (table["time"].to_numpy() - FIRST_DAY) / np.timedelta64(1, "m")
    traffic = traffic_at(x, y)
    points = np.column_stack([x, y, minutes, traffic])
    truth = 3 + 0.3 * traffic + 0.2 * np.cos(2 * np.pi * (minutes / 60 - 8) / 12)
    truth += sum(field.at(points, random) for field in fields)
    humidity = 60 + Field(150.0, np.inf, 300.0).at(points, random)
    of_car = OFFSET + GAIN * (truth + random.normal(0, 0.15, len(x))) + PER_HUMIDITY * (humidity - 60)
    of_monitor = truth + random.normal(0, 0.05, len(x))
    value = np.exp(np.where((table["kind"] == "car").to_numpy(), of_car, of_monitor))
    table = table.with_columns(traffic=traffic, rh=humidity, value=value)
    is_held = pl.col("kind") == "held out"
    return Campaign(
        readings=table.filter(~is_held),
        held_out=table.filter(is_held).select("x", "y", "time", "traffic", "value"),
    )


def scores(model: lurk.Model, held_out: pl.DataFrame) -> dict[str, float]:
    """The relative bias of the mean, the RMSE, and the coverage of 95% intervals."""
    found = model.predict(held_out.drop("value"), target="measurement", warn=quietly)
    value, mean = held_out["value"].to_numpy(), found["mean"].to_numpy()
    return {
        "bias": float(mean.mean() / value.mean() - 1),
        "rmse": float(np.sqrt(np.mean((mean - value) ** 2))),
        "coverage": float(
            np.mean((found["lower"].to_numpy() <= value) & (value <= found["upper"].to_numpy()))
        ),
    }


def calibration_errors(model: lurk.Model) -> dict[str, float]:
    """Each estimate less its truth, in standard errors."""
    (source,) = model.summary.sources
    found = {"gain": source.gain, "offset": source.offset, "rh": source.calibration["rh"]}
    return {name: (one.value - TRUTH[name]) / one.standard_error for name, one in found.items() if one}


def main(seeds: int = 10) -> None:
    rows = []
    for monitors, minutes in ((1, 60), (2, 60), (1, 1)):
        for seed in range(seeds):
            simulated = campaign(monitors=monitors, monitor_minutes=minutes, seed=seed)
            keys: dict[str, Any] = {
                "preset": "mobile",
                "transform": "log",
                "covariates": ["traffic"],
                **READING,
            }
            model = lurk.fit(simulated.readings, sources=SOURCES, warn=quietly, **keys)
            as_one = lurk.fit(simulated.readings, warn=quietly, **keys)
            own = scores(model, simulated.held_out)
            rows.append(
                {"monitors": monitors, "minutes": minutes, **own, "size_of_bias": abs(own["bias"])}
                | {f"{name}_as_one": score for name, score in scores(as_one, simulated.held_out).items()}
                | {f"holds_{name}": abs(error) < 1.96 for name, error in calibration_errors(model).items()}
            )
    with pl.Config(tbl_cols=-1, tbl_width_chars=200, float_precision=3):
        print(pl.DataFrame(rows).group_by("monitors", "minutes", maintain_order=True).mean())


if __name__ == "__main__":
    main()
