"""Gathers the folds of a validation into scores, comparisons and a table of held-out predictions."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np
import polars as pl
from pydantic import BaseModel, Field

from app.errors import InputError
from app.models.fit.limits import below_limit
from app.models.ordering import site_numbers
from app.models.spec import ModelSpec, ValidationSpec
from app.models.validate.breakdowns import GroupScores, breakdowns, groups_of, nearest_monitor_km
from app.models.validate.censored import BelowLimit, below_limit_scores, chances_below, limits_of
from app.models.validate.contenders import Contender, contenders_of
from app.models.validate.held_out import held_out_table
from app.models.validate.horizons import HorizonScores, Refit, horizon_scores
from app.models.validate.readings import ValidatedReadings, described
from app.models.validate.reliability import Reliability, reliability, thresholds_for
from app.models.validate.scatter import Scatter, scatter_of
from app.models.validate.scores import Judged, Scores, difference, fold_law, judge, reported_scale
from app.models.validate.split import Split
from app.models.validate.type_scores import TypeScorer, TypeScores
from app.tables.names import listed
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
    reference_alone: bool = Field(False, description="Whether the other sources were kept from its fits.")
    below_limit: BelowLimit | None = Field(None, description="Null if no reading is censored.")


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

    held: pl.DataFrame
    """All of them."""
    rows: pl.DataFrame
    """Those that have a value, and so are scored."""
    daily: dict[str, Judged]
    site_means: dict[str, Judged]
    site_of_mean: Ints
    transform: str | None
    groups: pl.DataFrame
    """Each row's group in each breakdown."""
    chances: dict[float, Floats]
    """By threshold, the chance of exceeding it for each row of `held`."""


def score(
    observations: Observations, spec: ValidationSpec, frames: Iterable[pl.DataFrame]
) -> tuple[ValidationReport, pl.DataFrame]:
    """The report and the held-out predictions, from all the tables that `run_fold` made."""
    split, layout = Split.of(observations, spec), observations.layout
    by_type = TypeScorer(split.reference, spec)
    core = split.reference.core
    core = core.with_columns(site=site_numbers(core), below=below_limit(core))
    core = core.with_columns(nearest_monitor_km=nearest_monitor_km(core, layout, split.folds))
    if core["below"].any():
        core = core.with_columns(limits_of(core))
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
    scored = folds.filter(~pl.col("below"))
    if scored.is_empty():
        raise InputError("Every held-out reading is below its detection limit. Use another scheme.")
    contenders = contenders_of(spec, layout)
    names = [contender.name for contender in contenders]
    thresholds = thresholds_for(scored.filter(model=0)["value"].to_numpy(), spec.thresholds)
    judgments = [
        _judge(folds.filter(model=k), layout, level=spec.level, thresholds=thresholds)
        for k in range(len(names))
    ]
    rows = judgments[0].rows
    cluster = _clusters(rows, spec.scheme)
    models = [
        ModelScores(
            name=contender.name,
            spec=contender.spec,
            transform=one.transform,
            daily=_on_both_scales(one.daily, rows["site"].to_numpy()),
            site_means=_on_both_scales(one.site_means, one.site_of_mean),
            sites=_by_site(one),
            differences=[] if one is judgments[0] else _differences(judgments[0], one, cluster),
            by_type=by_type.scores(one.rows["row"].to_numpy(), one.daily["concentration"].predicted),
            **breakdowns(
                one.daily["concentration"], one.groups, site=rows["site"].to_numpy(), cluster=cluster
            ),
            reliability=_reliabilities(one),
            scatter=scatter_of(rows["value"].to_numpy(), one.daily["concentration"].predicted),
            reference_alone=contender.alone,
            below_limit=below_limit_scores(one.held) if "limit" in core.columns else None,
        )
        for contender, one in zip(contenders, judgments, strict=True)
    ]
    horizons, refits = horizon_scores(core, layout, spec, scored, names)
    report = ValidationReport(
        scheme=spec.scheme,
        folds=folds["fold"].n_unique(),
        level=spec.level,
        covariance_reused=spec.reuse_covariance,
        unit=layout.unit,
        readings=described(core, layout, split.sources),
        models=models,
        horizons=horizons,
        refits=refits,
        warnings=[
            *_warnings(spec, folds, len(unanswered)),
            *_source_warnings(spec, contenders, folds, split.sources),
        ],
    )
    tables = (
        held_out_table(
            name,
            one.held,
            layout,
            level=spec.level,
            judged=one.daily["concentration"],
            groups=one.groups,
            chances=one.chances,
        )
        for name, one in zip(names, judgments, strict=True)
    )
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
    if "sources_used" not in frame.columns:
        frame = frame.with_columns(sources_used=0)
    return frame.select(sorted(frame.columns))


def _joined(pieces: Sequence[Judged]) -> Judged:
    """The pieces, end to end."""
    names = vars(pieces[0])
    return Judged(**{name: np.concatenate([getattr(piece, name) for piece in pieces]) for name in names})


def _judge(held: pl.DataFrame, layout: Layout, *, level: float, thresholds: list[float]) -> _Judgment:
    """Scores one model's rows. The model's scale is left out if its folds chose different transforms."""
    if "limit" in held.columns:
        held = held.with_columns(p_below=chances_below(held))
    rows = held.filter(~pl.col("below"))
    held_laws = [fold_law(fold) for fold in held.partition_by("fold", maintain_order=True)]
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
        held=held,
        rows=rows,
        daily={scale: _joined(daily[scale]) for scale in scales},
        site_means={scale: _joined(means[scale]) for scale in scales},
        site_of_mean=np.concatenate(sites),
        transform=rows["transform"][0] if same else None,
        groups=groups_of(rows, np.concatenate([law.mean for law in laws]), layout),
        chances={
            threshold: np.concatenate([law.exceedance(threshold) for law in held_laws])
            for threshold in thresholds
        },
    )


def _reliabilities(judgment: _Judgment) -> list[Reliability]:
    """A censored reading counts where its limit shows that it did not exceed the threshold."""
    value, below = judgment.held["value"].to_numpy(), judgment.held["below"].to_numpy()
    found = []
    for threshold, chance in judgment.chances.items():
        known = ~below | (value <= threshold)
        found.append(reliability(value[known], chance[known], threshold))
    return found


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
    below = folds.filter(model=0)["below"]
    if below.any():
        warnings.append(
            f"{below.sum():,} of the {len(below):,} held-out readings are below a detection limit, and have "
            "no value to score. RMSE, bias, coverage and the like leave them out, so they speak of the "
            "higher readings, where even a sound model seems to predict too low. See 'below_limit' for the "
            "predicted and the observed share below the limit."
        )
    return warnings


def _source_warnings(
    spec: ValidationSpec, contenders: list[Contender], folds: pl.DataFrame, sources: dict[str, int]
) -> list[str]:
    """Which models did not learn from all the sources."""
    if not sources:
        return []
    warnings = []
    if refusing := [one.name for one in contenders if one.refuses_sources]:
        warnings.append(
            f"These were fitted to the reference alone, as their presets take no other sources: "
            f"{listed(refusing)}."
        )
    for k, one in enumerate(contenders):
        if one.alone or (one.spec.sources is None and spec.sources is not None):
            continue
        if lacking := folds.filter(pl.col("sources_used") < len(sources), model=k)["fold"].n_unique():
            warnings.append(
                f"In {lacking} of the folds, '{one.name}' did without a source that had no readings left, "
                "could not be calibrated, or did not follow the reference."
            )
    if spec.reuse_covariance:
        warnings.append("The sources' gains and calibration terms are from all readings too.")
    return warnings
