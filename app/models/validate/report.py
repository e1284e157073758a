"""Gathers the folds of a validation into scores, comparisons and a table of held-out predictions."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np
import polars as pl
from pydantic import BaseModel, Field

from app.errors import InputError
from app.models.fit.fitting import prepared
from app.models.ordering import site_numbers
from app.models.spec import ModelSpec, ValidationSpec
from app.models.times import as_instants
from app.models.validate.breakdowns import GroupScores, breakdowns, groups_of, nearest_monitor_km
from app.models.validate.folds import make_folds
from app.models.validate.horizons import HorizonScores, Refit, horizon_scores
from app.models.validate.readings import ValidatedReadings, described
from app.models.validate.reliability import Reliability, chance_column, reliability, thresholds_for
from app.models.validate.scatter import Scatter, scatter_of
from app.models.validate.scores import Judged, Scores, difference, fold_law, judge, reported_scale
from app.models.validate.type_scores import TypeScorer, TypeScores
from app.tables.options import Layout
from app.tables.rows import Observations
from engine.model.law import Law
from engine.model.transform import Transform
from engine.types import Floats, Ints

_TIME_CLUSTERS = 20
_NO_TRANSFORM = Transform("none")


class OnBothScales(BaseModel):
    concentration: Scores
    model_scale: Scores | None = Field(description="Null if the folds chose different transforms.")


class SiteScores(BaseModel):
    """On the concentration scale."""

    site_id: str
    x: float
    y: float
    n: int
    observed: float
    predicted: float
    rmse: float
    bias: float
    crps: float
    coverage: float


class Difference(BaseModel):
    """This model's score less the first model's. Below zero, this one is better."""

    scale: str
    score: str
    difference: float
    standard_error: float | None = Field(description="Clustered by site, or by period when time is held out.")


class ModelScores(BaseModel):
    name: str
    spec: ModelSpec
    transform: str | None
    daily: OnBothScales = Field(description="Of single readings.")
    site_means: OnBothScales = Field(description="Of the mean of each site's readings in each fold.")
    sites: list[SiteScores]
    differences: list[Difference]
    by_type: list[TypeScores] = Field([], description="The scores of the MESA Air studies, by `site_type`.")
    by_season: list[GroupScores] = Field([], description="Empty for readings with no time.")
    by_level: list[GroupScores] = Field([], description="By fifth of this model's predicted mean.")
    by_distance: list[GroupScores] = Field(
        [],
        description="By fifth of the distance to the nearest monitor that the fold was trained on. The group "
        "`0` has the readings at such a monitor.",
    )
    reliability: list[Reliability] = Field([], description="Of `p_exceed`, at each threshold.")
    scatter: Scatter | None = Field(None, description="Observed against predicted, for a plot.")


class ValidationReport(BaseModel):
    scheme: str
    folds: int
    level: float
    covariance_reused: bool
    unit: str | None
    readings: ValidatedReadings | None = Field(None, description="Null if version 0.1.0 stored the report.")
    models: list[ModelScores] = Field(description="The spec, then those in `compare`.")
    horizons: list[HorizonScores] = Field([], description="Under `horizon`; `models` is of the first one.")
    refits: list[Refit] = Field([], description="Under `horizon`: each fold's parameters.")
    warnings: list[str]


@dataclass(frozen=True)
class _Judgment:
    """One model's held-out rows, and their scores by scale."""

    rows: pl.DataFrame
    daily: dict[str, Judged]
    site_means: dict[str, Judged]
    site_of_mean: Ints
    transform: str | None
    groups: pl.DataFrame
    """Each row's group in each breakdown."""
    chances: dict[float, Floats]
    """By threshold, each row's chance of exceeding it."""


def score(
    observations: Observations, spec: ValidationSpec, frames: Iterable[pl.DataFrame]
) -> tuple[ValidationReport, pl.DataFrame]:
    """The report and the held-out predictions, from all the tables that `run_fold` made."""
    readings = prepared(observations, spec)
    by_type = TypeScorer(readings, spec)
    layout = observations.layout
    core = readings.core.with_columns(site=site_numbers(readings.core))
    km = nearest_monitor_km(core, layout, make_folds(readings.core, layout, spec))
    core = core.with_columns(nearest_monitor_km=km)
    folds = pl.concat(map(_completed, frames)).sort("fold", "row")
    # Every model is scored on the same readings.
    failed = pl.col("mu").is_null() | ~pl.col("site_matched_sigma").is_finite()
    unanswered = folds.filter(failed)["row"].unique()
    folds = folds.filter(~pl.col("row").is_in(unanswered.implode()))
    if folds.is_empty():
        raise InputError(
            "No held-out reading could be predicted. Look for extreme values among the covariates."
        )
    folds = folds.hstack(core[folds["row"]])
    names = _names(spec)
    thresholds = thresholds_for(folds.filter(model=0)["value"].to_numpy(), spec.thresholds)
    judgments = [
        _judge(folds.filter(model=k), layout, level=spec.level, thresholds=thresholds)
        for k in range(len(names))
    ]
    rows = judgments[0].rows
    cluster = _clusters(rows, spec.scheme)
    models = [
        ModelScores(
            name=name,
            spec=candidate,
            transform=one.transform,
            daily=_on_both_scales(one.daily, rows["site"].to_numpy()),
            site_means=_on_both_scales(one.site_means, one.site_of_mean),
            sites=_by_site(one),
            differences=[] if one is judgments[0] else _differences(judgments[0], one, cluster),
            by_type=by_type.scores(one.rows["row"].to_numpy(), one.daily["concentration"].predicted),
            **breakdowns(
                one.daily["concentration"], one.groups, site=rows["site"].to_numpy(), cluster=cluster
            ),
            reliability=[
                reliability(rows["value"].to_numpy(), chance, threshold)
                for threshold, chance in one.chances.items()
            ],
            scatter=scatter_of(rows["value"].to_numpy(), one.daily["concentration"].predicted),
        )
        for name, candidate, one in zip(names, spec.candidates, judgments, strict=True)
    ]
    horizons, refits = horizon_scores(core, layout, spec, folds, names)
    report = ValidationReport(
        scheme=spec.scheme,
        folds=folds["fold"].n_unique(),
        level=spec.level,
        covariance_reused=spec.reuse_covariance,
        unit=layout.unit,
        readings=described(core, layout),
        models=models,
        horizons=horizons,
        refits=refits,
        warnings=_warnings(spec, folds, len(unanswered)),
    )
    tables = (_table(name, one, observations, spec.level) for name, one in zip(names, judgments, strict=True))
    return report, pl.concat(tables)


def _clusters(rows: pl.DataFrame, scheme: str) -> Ints:
    """Each row's cluster, for standard errors: its fold, its period or its site."""
    if scheme == "forecast":
        return rows["fold"].to_numpy()
    if scheme in ("time_block", "horizon", "vehicle"):
        step = np.unique(rows["time"].to_numpy(), return_inverse=True)[1]
        return step * _TIME_CLUSTERS // (step.max() + 1)
    return rows["site"].to_numpy()


def _completed(frame: pl.DataFrame) -> pl.DataFrame:
    """A fold that version 0.1.0 stored lacks the columns of a shift and of tails, having had neither."""
    if "shift" not in frame.columns:
        frame = frame.with_columns(law_mu="mu", law_sigma="sigma", shift=0.0, tails=1.0)
    return frame.select(sorted(frame.columns))


def _names(spec: ValidationSpec) -> list[str]:
    """The models' names, numbered where two are the same."""
    names = [candidate.name or candidate.preset for candidate in spec.candidates]
    return [f"{name} ({k + 1})" if names.count(name) > 1 else name for k, name in enumerate(names)]


def _joined(pieces: Sequence[Judged]) -> Judged:
    """The pieces, end to end."""
    names = vars(pieces[0])
    return Judged(**{name: np.concatenate([getattr(piece, name) for piece in pieces]) for name in names})


def _judge(rows: pl.DataFrame, layout: Layout, *, level: float, thresholds: list[float]) -> _Judgment:
    """Scores one model's rows. The model's scale is left out if its folds chose different transforms."""
    daily: dict[str, list[Judged]] = {"concentration": [], "model_scale": []}
    means: dict[str, list[Judged]] = {"concentration": [], "model_scale": []}
    sites = []
    laws = []
    for fold in rows.partition_by("fold", maintain_order=True):
        value = fold["value"].to_numpy()
        site, first, group = np.unique(fold["site"].to_numpy(), return_index=True, return_inverse=True)
        mu, sigma, site_mu, site_sigma = fold.select("mu", "sigma", "site_mu", "site_sigma").to_numpy().T
        laws.append(fold_law(fold))
        by_scale = {
            "concentration": (value, laws[-1], fold_law(fold, "site_matched_")),
            "model_scale": (
                reported_scale(fold).forward(value),
                Law(_NO_TRANSFORM, mu, sigma),
                Law(_NO_TRANSFORM, site_mu, site_sigma),
            ),
        }
        for scale, (values, of_readings, of_sites) in by_scale.items():
            daily[scale].append(judge(values, of_readings, level))
            observed = np.bincount(group, values) / np.bincount(group)
            means[scale].append(judge(observed, of_sites.take(first), level))
        sites.append(site)
    same = rows["transform"].n_unique() == 1
    scales = ("concentration", "model_scale") if same else ("concentration",)
    return _Judgment(
        rows=rows,
        daily={scale: _joined(daily[scale]) for scale in scales},
        site_means={scale: _joined(means[scale]) for scale in scales},
        site_of_mean=np.concatenate(sites),
        transform=rows["transform"][0] if same else None,
        groups=groups_of(rows, np.concatenate([law.mean for law in laws]), layout),
        chances={
            threshold: np.concatenate([law.exceedance(threshold) for law in laws]) for threshold in thresholds
        },
    )


def _on_both_scales(judged: dict[str, Judged], site: Ints) -> OnBothScales:
    return OnBothScales(
        concentration=judged["concentration"].scores(site),
        model_scale=judged["model_scale"].scores(site) if "model_scale" in judged else None,
    )


def _by_site(judgment: _Judgment) -> list[SiteScores]:
    error = pl.col("predicted") - pl.col("observed")
    table = judgment.rows.select("site_id", "x", "y", **vars(judgment.daily["concentration"]))
    sites = table.group_by("x", "y").agg(
        pl.col("site_id").min(),
        pl.col("observed", "predicted", "crps").mean(),
        n=pl.len(),
        rmse=(error**2).mean().sqrt(),
        bias=error.mean(),
        coverage=pl.col("covered").mean(),
    )
    # The order of a parallel sum varies, and with it the last digits.
    sites = sites.with_columns(pl.col("observed", "predicted", "crps", "rmse", "bias").round_sig_figs(8))
    return [SiteScores(**site) for site in sites.sort("site_id", "x", "y").iter_rows(named=True)]


def _differences(first: _Judgment, other: _Judgment, cluster: Ints) -> list[Difference]:
    def losses(judged: Judged, name: str) -> Floats:
        return (judged.predicted - judged.observed) ** 2 if name == "rmse" else getattr(judged, name)

    found = []
    scales = list(first.daily) if first.transform == other.transform else ["concentration"]
    # Interval scores come last, so that a program which reads the others by position finds them in place.
    for scale, name in (
        *product(scales, ["rmse", "crps", "log_score"]),
        *product(scales, ["interval_score"]),
    ):
        ours, theirs = losses(first.daily[scale], name), losses(other.daily[scale], name)
        change, error = difference(ours, theirs, cluster, root=name == "rmse")
        found.append(Difference(scale=scale, score=name, difference=change, standard_error=error))
    return found


def _table(name: str, judgment: _Judgment, observations: Observations, level: float) -> pl.DataFrame:
    """One model's held-out predictions, as users get them."""
    rows, layout = judgment.rows, observations.layout
    laws = [fold_law(fold) for fold in rows.partition_by("fold", maintain_order=True)]
    numbers = np.hstack([[law.mean, law.median, np.sqrt(law.variance), *law.interval(level)] for law in laws])
    place = {"lon": "x", "lat": "y"} if layout.geographic else {"x_km": "x", "y_km": "y"}
    time_column = []
    if layout.has_time:
        time_column = ["time"]
        stamps = as_instants(pl.col("time"))
        rows = rows.with_columns(time=stamps.dt.date() if (rows["time"] % 1 == 0).all() else stamps)
    table = rows.select(
        pl.lit(name).alias("model"),
        "fold",
        "site_id",
        *(pl.col(ours).alias(theirs) for theirs, ours in place.items()),
        *time_column,
        observed="value",
        **dict(zip(("mean", "median", "sd", "lower", "upper"), numbers, strict=True)),
        mu="mu",
        sigma="sigma",
        transform="transform",
        status="status",
    )
    if layout.unit is not None:
        table = table.with_columns(unit=pl.lit(layout.unit))
    judged = judgment.daily["concentration"]
    return table.hstack(judgment.groups).with_columns(
        crps=judged.crps,
        log_score=judged.log_score,
        interval_score=judged.interval_score,
        **{chance_column(threshold): chance for threshold, chance in judgment.chances.items()},
    )


def _warnings(spec: ValidationSpec, folds: pl.DataFrame, unanswered: int) -> list[str]:
    warnings = []
    if spec.scheme == "random":
        warnings.append(
            "Random folds leave the same monitor on both sides, which flatters the model. For homes with no "
            "monitor, use the scheme 'site'."
        )
    if spec.reuse_covariance:
        warnings.append(
            "The covariance was estimated once from all readings, the held-out ones too, which flatters the "
            "scores a little."
        )
    if not folds["converged"].all():
        warnings.append("The fit did not converge in every fold.")
    if unanswered:
        warnings.append(f"{unanswered:,} readings are not scored: their site has a covariate out of range.")
    return warnings
