"""The default model on two published benchmarks, and as a daily forecast through the fires of 2020.

python -m benchmarks.outside DATA_FOLDER [satellite] [sensors] [forecasts]
"""

import argparse
from datetime import date, timedelta
from pathlib import Path

import numpy as np
import polars as pl

import lurk
from benchmarks.measuring import quietly, rmse
from engine.model.law import Law
from engine.model.transform import Transform

_FIRST_DAY, _LAST_DAY = date(2020, 8, 15), date(2020, 10, 15)


def satellite(root: Path) -> None:
    """The competition of Heaton et al. (2019)."""
    train, test = (
        pl.read_parquet(root / "heaton_satellite" / f"{name}.parquet") for name in ("train", "test")
    )
    model = lurk.fit(train, value="temp", transform="none", warn=quietly)
    test = test.drop_nulls("temp")
    found = model.predict(test, target="measurement", warn=quietly)
    value, mu, sigma = found.select("temp", "mu", "sigma").to_numpy().T
    crps = Law(Transform("none"), mu, sigma, model.summary.details["tails"]).crps(value).mean()
    covered = found.select(pl.col("temp").is_between("lower", "upper").mean()).item()
    print(f"Satellite temperatures: RMSE {rmse(mu, value):.3f}, CRPS {crps:.3f}, coverage {covered:.1%}")


def sensors(root: Path) -> None:
    """The split of Jin, Peruzzi and Dunson, with all instruments pooled as they did."""
    table = pl.read_parquet(root / "sources" / "california_sensors.parquet").drop("kind", "fold")
    train, test = (table.filter(paper_split=name).drop("paper_split") for name in ("train", "test"))
    model = lurk.fit(train, value="pm25", warn=quietly)
    found = model.predict(test, target="measurement", warn=quietly)
    observed = np.log(np.maximum(test["pm25"].to_numpy(), model.summary.floor or 0))
    print(f"California sensors: log RMSE {rmse(found['mu'].to_numpy(), observed):.3f}")


def forecasts(root: Path) -> None:
    """Fitted once, then updated with each day's readings. Scored where a monitor has today and tomorrow."""
    table = pl.read_parquet(root / "networks" / "california_pm25.parquet").drop("fold")
    table = table.with_columns(pl.col("time").str.to_date())
    model = lurk.fit(table.filter(pl.col("time") < _FIRST_DAY), warn=quietly)
    found = []
    for today in pl.date_range(_FIRST_DAY, _LAST_DAY, eager=True):
        readings = table.filter(time=today)
        model = model.update(readings, warn=quietly)
        tomorrow = table.filter(time=today + timedelta(1))
        tomorrow = tomorrow.join(readings.select("site_id", today="value"), on="site_id")
        found.append(model.predict(tomorrow, target="measurement", warn=quietly))
    value, mean, repeated, lower, upper = (
        pl.concat(found).select("value", "mean", "today", "lower", "upper").to_numpy().T
    )
    print(
        f"Tomorrow's PM2.5: RMSE {rmse(mean, value):.2f}, against {rmse(repeated, value):.2f} by repeating "
        f"today's; coverage {np.mean((lower <= value) & (value <= upper)):.1%}"
    )


def main() -> None:
    benchmarks = {one.__name__: one for one in (satellite, sensors, forecasts)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("names", nargs="*", help=f"of {', '.join(benchmarks)}; by default, all")
    asked = parser.parse_args()
    for name in asked.names or benchmarks:
        benchmarks[name](asked.data)


if __name__ == "__main__":
    main()
