"""Validation by horizon: each reading is forecast from those at least so many minutes older.

A fold's parameters come from the readings before it, so the folds are also refits on a sliding window.
"""

import json
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import polars as pl
from pydantic import BaseModel, Field

from app.errors import InputError
from app.models.engine_work import engine_work
from app.models.fit.limits import substituted
from app.models.fit.updating import update_model
from app.models.model import FittedModel
from app.models.options.update import UpdateOptions
from app.models.predict.answers import Answers
from app.models.presets.tracks import tracks_of
from app.models.spec import Reporting, ValidationSpec
from app.models.times import moment
from app.models.validate.folds import horizons_of
from app.models.validate.scores import fold_law, judge, reported_scale
from app.tables import Layout, Observations
from engine.neighbors.lagged import MINUTE, SLACK
from engine.types import Bools, Floats, Ints


class HorizonScores(BaseModel):
    model: str = Field(description="Or `persistence`: the last reading of the same vehicle or monitor.")
    minutes: float
    n: int
    rmse: float
    correlation: float | None
    model_scale_rmse: float
    crps: float
    coverage: float | None


class Refit(BaseModel):
    model: str
    fold: int
    start: str
    end: str = Field(description="With `start`, of the readings that the parameters are from.")
    parameters: dict[str, float]
    intervals: dict[str, tuple[float, float]] = Field(description="With the option `mobile.bootstrap`.")
    model_scale_rmse: float = Field(description="Of the fold's forecasts, at the first horizon.")


def forecasts(
    model: FittedModel,
    observations: Observations,
    held: Bools,
    spec: ValidationSpec,
    held_out: Callable[[FittedModel, Observations, Bools], pl.DataFrame],
    *,
    known: Observations,
) -> pl.DataFrame:
    """The table that `held_out` makes, at the first horizon, with more columns for `horizon_scores`.

    `observations` are the reference's rows, and `known` those of all the sources that the model takes.
    """
    time = observations.core["time"].to_numpy()
    details, covariance = model.summary.details, model.summary.covariance
    first, last = model.times[0], model.times[-1]
    # A field that never changes would see later readings, so such a model keeps those of its fit.
    lasting = model.posterior.model.field.never_changes
    if not lasting:
        so_far = known.core["time"].is_between(first, time[held].max()).arg_true()
        model = update_model(model, known.take(so_far), UpdateOptions())
    models = [
        model if lasting else replace(model, posterior=model.posterior.ahead(minutes * MINUTE))
        for minutes in horizons_of(time, spec)
    ]
    table = held_out(models[0], observations, held)
    test = observations.take(table["row"])
    covariates = pl.DataFrame([test.covariates[name] for name in model.covariates])
    for k, ahead in enumerate(models):
        if k == 0:
            mu, sigma = table["law_mu"].to_numpy(), table["law_sigma"].to_numpy()
        else:
            with engine_work():
                law = Answers(ahead, test.core, covariates, Reporting(target="measurement")).law
            mu, sigma = law.mu, law.sigma
        table = table.with_columns(pl.Series(f"mu_{k}", mu), pl.Series(f"sigma_{k}", sigma))
    covariance = model.summary.covariance
    usual = {"nugget": covariance.nugget}
    for part in covariance.parts:
        usual |= part.model_dump(include={"variance", "range_km", "range_days"}, exclude_none=True)
    refit = {
        "start": moment(first).isoformat(),
        "end": moment(last).isoformat(),
        "parameters": details.get("parameters", usual),
        "intervals": details.get("intervals", {}),
    }
    return table.with_columns(refit=pl.lit(json.dumps(refit)))


def last_readings(time: Floats, track: Ints, rows: Ints, horizon: float) -> Ints:
    """For each of `rows`, its track's last reading that is old enough; failing that, any track's."""
    before = np.searchsorted(time, time[rows] - horizon + SLACK)
    keys = np.sort(track * len(time) + np.arange(len(time)))
    at = np.searchsorted(keys, track[rows] * len(time) + before) - 1
    of_track, last = np.divmod(keys[at], len(time))
    return np.where((at >= 0) & (of_track == track[rows]), last, before - 1)


def horizon_scores(
    core: pl.DataFrame, layout: Layout, spec: ValidationSpec, folds: pl.DataFrame, names: list[str]
) -> tuple[list[HorizonScores], list[Refit]]:
    """The scores of each model and of persistence at each horizon, and each fold's parameters.

    `folds` has the tables from `forecasts`, with each row's `model`, `fold` and `value`.
    """
    if spec.scheme != "horizon":
        return [], []
    time, value = core["time"].to_numpy(), substituted(core)
    track = tracks_of(core, layout)
    by_model = [folds.filter(pl.col("model") == k).partition_by("fold") for k in range(len(names))]
    scores, refits = [], []
    for k, minutes in enumerate(horizons_of(time, spec)):
        for name, pieces in zip(names, by_model, strict=True):
            judged = [_judged(fold, k, spec.level) for fold in pieces]
            scores.append(_scores(name, minutes, pl.concat(judged)))
            if k == 0:
                refits += [_refit(name, fold, one) for fold, one in zip(pieces, judged, strict=True)]
        persisted = [
            _persisted(fold, value[last_readings(time, track, fold["row"].to_numpy(), minutes * MINUTE)])
            for fold in by_model[0]
        ]
        scores.append(_scores("persistence", minutes, pl.concat(persisted)))
    return scores, refits


def _refit(name: str, fold: pl.DataFrame, judged: pl.DataFrame) -> Refit:
    return Refit(
        model=name,
        fold=fold["fold"][0],
        model_scale_rmse=_root_mean_square(judged["error"]),
        **json.loads(fold["refit"][0]),
    )


def _judged(fold: pl.DataFrame, k: int, level: float) -> pl.DataFrame:
    """A fold's forecasts at horizon number k, beside the readings. `error` is on the model's scale."""
    value, law = fold["value"].to_numpy(), fold_law(fold, prefix="", suffix=f"_{k}")
    if not np.isfinite(law.mu).all():
        raise InputError("Some forecasts overflowed. Look for extreme values among the covariates.")
    one = judge(value, law, level)
    error = law.reported[0] - reported_scale(fold).forward(value)
    return pl.DataFrame(
        {"value": value, "predicted": one.predicted, "error": error, "crps": one.crps, "covered": one.covered}
    )


def _persisted(fold: pl.DataFrame, last: Floats) -> pl.DataFrame:
    """The table of `_judged`, for forecasts that repeat the `last` readings. They have no intervals."""
    value, transform = fold["value"].to_numpy(), reported_scale(fold)
    error = transform.forward(last) - transform.forward(value)
    return pl.DataFrame({"value": value, "predicted": last, "error": error, "crps": np.abs(last - value)})


def _root_mean_square(errors: pl.Series) -> float:
    return float(np.sqrt(np.mean(errors.to_numpy() ** 2)))


def _scores(name: str, minutes: float, judged: pl.DataFrame) -> HorizonScores:
    value, predicted = judged["value"].to_numpy(), judged["predicted"].to_numpy()
    varies = np.ptp(value) > 0 and np.ptp(predicted) > 1e-9 * np.abs(predicted).max()
    return HorizonScores(
        model=name,
        minutes=minutes,
        n=judged.height,
        rmse=_root_mean_square(judged["predicted"] - judged["value"]),
        correlation=np.corrcoef(value, predicted)[0, 1] if varies else None,
        model_scale_rmse=_root_mean_square(judged["error"]),
        crps=judged["crps"].to_numpy().mean(),
        coverage=judged["covered"].to_numpy().mean() if "covered" in judged.columns else None,
    )
