"""The presets `mesa` and `variogram` on real networks, beside SpatioTemporal's and gstat's figures.

python -m benchmarks.classical_accuracy DATA_FOLDER WHAT [--reference MESA_JSON]

WHAT is `likelihood` (which needs SpatioTemporal's fit as --reference), `los_angeles`, `ranks`, `germany`,
`new_york` or `defaults`.
"""

import argparse
import json
import math
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import polars as pl

import lurk
from benchmarks.accuracy import of_lurk
from benchmarks.measuring import REAL_DATA, print_table, quietly, rmse, timed
from engine.estimate.variogram.families import PARAMETERS
from engine.solvers.panel import Panel

_LOS_ANGELES: dict[str, Any] = {"columns": {"value": "log_nox", "x": "x", "y": "y"}, "coordinate_unit": "km"}
_FIELDS = [
    {"covariates": ["lax.conc.1500", "log10.m.to.a1", "s2000.pop.div.10000", "km.to.coast"]},
    *[{"covariates": ["km.to.coast"]}] * 2,
]
_USUAL_COVARIATES = ["log10.m.to.a1", "s2000.pop.div.10000", "km.to.coast"]


def _los_angeles(root: Path) -> pl.DataFrame:
    return pl.read_csv(root / "los_angeles_nox.csv", infer_schema_length=None)


def _mesa(table: pl.DataFrame, **options: Any) -> "lurk.Model":
    """The model of SpatioTemporal's own example, unless the options change it."""
    mesa = {"fields": _FIELDS, "nugget": False, "site_type": "type", "period_days": 14} | options
    return lurk.fit(table, options=_LOS_ANGELES, preset="mesa", transform="none", mesa=mesa, warn=quietly)


def _default_mesa(table: pl.DataFrame) -> "lurk.Model":
    """The preset with no options of its own: it finds the basis, and chooses how to use the covariates."""
    return lurk.fit(
        table,
        options=_LOS_ANGELES,
        preset="mesa",
        transform="none",
        covariates=_USUAL_COVARIATES,
        warn=quietly,
    )


def likelihood(root: Path, reference: Path) -> None:
    theirs = json.loads(reference.read_text())
    basis = [{"time": row["date"], "values": [row["V1"], row["V2"]]} for row in theirs["temporal_basis"]]
    model, logs = _mesa(_los_angeles(root), basis=basis)._model, theirs["parameters"]
    posterior, noise = model.posterior, logs["nu.log.nugget.(Intercept).exp"]
    by_name = {
        "residual.variance": logs["nu.log.sill.exp"],
        "residual.range_km": logs["nu.log.range.exp"],
        "nugget (AQS)": noise,
        "nugget (FIXED)": noise + logs["nu.log.nugget.typeFIXED.exp"],
    }
    for curve, name in enumerate(("const", "V1", "V2")):
        by_name[f"field_{curve}.variance"] = logs[f"log.sill.{name}.exp"]
        by_name[f"field_{curve}.range_km"] = logs[f"log.range.{name}.exp"]
    assert by_name.keys() == posterior.model.values.keys()
    at_theirs = posterior.model.with_values({name: math.exp(log) for name, log in by_name.items()})
    deviance = Panel.of(at_theirs.trend, posterior.data).whiten(at_theirs).gram.deviance
    constant = len(posterior.data) * math.log(2 * math.pi) / 2
    rows = {
        "SpatioTemporal": theirs["log_likelihood_without_2pi"],
        "Lurk, at its parameters": constant - deviance / 2,
        "Lurk, at our optimum": constant + model.summary.log_likelihood,
    }
    print_table(
        ["Fit", "Log-likelihood, without 2 pi"], ([name, f"{value:.5f}"] for name, value in rows.items())
    )


def _by_fold(table: pl.DataFrame, fit: Callable[[pl.DataFrame], "lurk.Model"]) -> list[str]:
    """The RMSE, coverage and long-term R2 at held-out sites, with a new fit for each fold."""
    folds = [
        fit(table.filter(pl.col("cv_fold") != fold)).predict(held, target="measurement", warn=quietly)
        for (fold,), held in table.group_by("cv_fold", maintain_order=True)
    ]
    found = pl.concat(folds)
    inside = found.select(pl.col("log_nox").is_between("lower", "upper").mean()).item()
    means = found.group_by("site_id").agg(
        pl.col("log_nox").exp().mean(), (pl.col("mu") + pl.col("sigma") ** 2 / 2).exp().mean()
    )
    observed, predicted = means["log_nox"].to_numpy(), means["mu"].to_numpy()
    long_term = max(0, 1 - rmse(predicted, observed) ** 2 / observed.var())
    return [
        f"{rmse(found['mu'].to_numpy(), found['log_nox'].to_numpy()):.4f}",
        f"{inside:.3f}",
        f"{long_term:.2f}",
    ]


def los_angeles(root: Path, ranks: list[int], nugget: bool) -> None:
    table = _los_angeles(root)
    basis = _mesa(table).summary.details["basis"]
    shapes: dict[str, dict[str, Any]] = {"full": {}, "none": {"spatial": "none"}}
    if ranks:
        shapes = {
            f"{kind}, rank {k}": {"spatial": kind, "rank": k}
            for kind in ("kriging", "thin_plate")
            for k in ranks
        }
    fits = {name: partial(_mesa, basis=basis, nugget=nugget, **shape) for name, shape in shapes.items()}
    rows = ([name, *_by_fold(table, fit)] for name, fit in fits.items())
    print_table(
        [f"Fields, {'with a' if nugget else 'no'} nugget", "RMSE", "95% coverage", "Long-term R2"], rows
    )
    if not ranks:
        print_table(
            ["Basis refitted in each fold", "RMSE", "95% coverage", "Long-term R2"],
            [["default options", *_by_fold(table, _default_mesa)]],
        )


def germany(root: Path, families: list[str]) -> None:
    def rows() -> Iterator[list[str]]:
        for family in families:
            keys = {"preset": "variogram", "transform": "none", "covariates": [], "neighbors": 50}
            keys |= {
                "folds": 1000,
                "reuse_covariance": True,
                "variogram": {"families": family} if family in PARAMETERS else {},
            }
            report = lurk.validate(root / "germany_pm10.csv.gz", value="pm10", spec=keys, warn=quietly).report
            daily, means = report.models[0].daily.concentration, report.models[0].site_means.concentration
            yield [
                family,
                str(report.folds),
                f"{daily.rmse:.3f}",
                f"{daily.coverage:.3f}",
                f"{means.coverage:.2f}",
            ]

    print_table(["Family", "Stations left out", "RMSE", "95% coverage", "Of station means"], rows())


def defaults(root: Path, names: list[str]) -> None:
    def rows() -> Iterator[list[str]]:
        for name in names:
            for preset in ("mesa", "variogram"):
                scores, seconds = timed(lambda: of_lurk(root, REAL_DATA[name], preset))  # noqa: B023
                yield [f"{name}, {REAL_DATA[name].transform}", f"`{preset}`", *scores, f"{seconds:.0f}"]

    header = [
        "Data",
        "Model",
        "RMSE",
        "CRPS",
        "95% coverage",
        "RMSE, own unit",
        "Site means covered",
        "Seconds",
    ]
    print_table(header, rows())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument(
        "what", choices=["likelihood", "los_angeles", "ranks", "germany", "new_york", "defaults"]
    )
    parser.add_argument("--reference", type=Path)
    parser.add_argument("--ranks", type=int, nargs="+", default=[5, 10, 20])
    parser.add_argument("--nugget", action="store_true", help="give the fields a nugget")
    parser.add_argument("--families", nargs="+", default=["default"], choices=["default", *PARAMETERS])
    given = parser.parse_args()
    if given.what == "likelihood" and given.reference is None:
        parser.error("likelihood needs --reference")
    elif given.what == "likelihood":
        likelihood(given.data, given.reference)
    elif given.what in ("los_angeles", "ranks"):
        los_angeles(given.data, given.ranks * (given.what == "ranks"), given.nugget)
    elif given.what == "germany":
        germany(given.data, given.families)
    else:
        defaults(given.data, ["New York ozone"] if given.what == "new_york" else list(REAL_DATA))


if __name__ == "__main__":
    main()
