"""What sensors, a related pollutant and censored readings do to the default model.

python -m benchmarks.sources DATA_FOLDER [sensors] [pollutant] [censored] [simulated]

Real data is scored at the reference, in five folds that each leave out all that was measured at their sites.
"""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

import lurk
from benchmarks.measuring import interval_score, peak_gb, quietly, rmse
from benchmarks.simulated import OPTIONS
from benchmarks.simulated_sensors import HUMIDITY_EFFECT, SOURCES, city

_CITIES = 20


def _score(
    label: str, table: pl.DataFrame, value: str, change: Callable[[pl.DataFrame], pl.DataFrame], **keys: Any
) -> None:
    """`change` makes the table to fit from a fold's training rows."""
    found = []
    for fold in range(5):
        test = table.filter(fold=fold).drop_nulls(value)
        train = table.join(test.select("lon", "lat").unique(), on=["lon", "lat"], how="anti").drop("fold")
        model = lurk.fit(change(train), value=value, warn=quietly, **keys)
        found.append(
            model.predict(test, target="measurement", warn=quietly).select(value, "mean", "lower", "upper")
        )
    observed, mean, lower, upper = pl.concat(found).to_numpy().T
    print(
        f"{label}: RMSE {rmse(mean, observed):.3f}, interval score "
        f"{interval_score(observed, lower, upper):.1f}, coverage "
        f"{np.mean((lower <= observed) & (observed <= upper)):.1%}, mean prediction {mean.mean():.2f}",
        flush=True,
    )


def sensors(root: Path) -> None:
    table = pl.read_parquet(root / "sources" / "california_sensors.parquet").drop("paper_split")
    _score(
        "California, the monitors alone",
        table,
        "pm25",
        lambda rows: rows.filter(kind="reference").drop("kind"),
    )
    _score("With the sensors", table, "pm25", lambda rows: rows, sources={"column": "kind"})
    print(f"Peak memory: {peak_gb():.2f} GB")


def pollutant(root: Path) -> None:
    table = pl.read_parquet(root / "sources" / "lombardy_pm.parquet")
    _score("Lombardy, PM2.5 alone", table, "pm25", lambda rows: rows.drop("pm10").drop_nulls("pm25"))
    _score("With PM10", table, "pm25", lambda rows: rows, co_pollutants=["pm10"])


def censored(root: Path) -> None:
    table = pl.read_parquet(root / "networks" / "germany_pm10.parquet")
    written = pl.when(pl.col("value") < 15).then(pl.lit("<15")).otherwise(pl.col("value").cast(pl.String))
    _score("Germany, as measured", table, "value", lambda rows: rows)
    _score("With readings written as <15", table, "value", lambda rows: rows.with_columns(value=written))


def _on_cities(label: str, **kind: Any) -> None:
    totals, held = [], []
    for seed in range(_CITIES):
        made = city(seed, **kind)
        fused = lurk.fit(made.readings, options=OPTIONS, sources=SOURCES, warn=quietly)
        alone = lurk.fit(
            made.readings.filter(kind="reference").drop("kind", "rh"), options=OPTIONS, warn=quietly
        )
        truth = made.homes["truth"].to_numpy()
        means = [model.predict(made.homes, warn=quietly)["mean"].to_numpy() for model in (fused, alone)]
        totals.append([means[0].mean() / truth.mean() - 1, rmse(means[0], truth), rmse(means[1], truth)])
        (source,), gain = fused.summary.sources, kind.get("gain", 1.0)
        offset = np.log(12 * kind.get("ratio", 1.7)) - gain * np.log(12) - 50 * HUMIDITY_EFFECT
        pairs = (source.gain, gain), (source.calibration["rh"], HUMIDITY_EFFECT), (source.offset, offset)
        if not fused.summary.shift:
            held.append(
                [one is not None and abs(one.value - true) < 1.96 * one.standard_error for one, true in pairs]
            )
    bias, error, error_alone = np.mean(totals, axis=0)
    shares = ", ".join(f"{share:.0%}" for share in np.mean(held, axis=0))
    print(
        f"{label}: bias {bias:+.1%}, RMSE {error / error_alone - 1:+.1%} from the monitors' alone; in "
        f"{len(held)} fits under the plain log, 95% intervals hold the gain, humidity and offset in {shares}",
        flush=True,
    )


def simulated(root: Path) -> None:
    """Cities of 6 monitors and 40 sensors."""
    _on_cities("Sensors that read 1.7 times too high")
    _on_cities("The same, with two at monitors", collocated=2)
    _on_cities("A gain of 1.7 on the log scale", ratio=1.0, gain=1.7)
    _on_cities("Sensors of pure noise", gain=0.0)


def main() -> None:
    benchmarks = {one.__name__: one for one in (sensors, pollutant, censored, simulated)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("names", nargs="*", help=f"of {', '.join(benchmarks)}; by default, all")
    asked = parser.parse_args()
    for name in asked.names or benchmarks:
        benchmarks[name](asked.data)


if __name__ == "__main__":
    main()
