"""Turns a fit into its summary: effects on the user's scale, shares of variance, and plain warnings."""

import math
from dataclasses import dataclass

import numpy as np
import polars as pl

from app.models.candidates import Candidates
from app.models.effects import effect, inflation_factors, shares_of
from app.models.encoding import Encoding
from app.models.presets import preset_named
from app.models.spec import ModelSpec
from app.models.summary import (
    CovarianceSummary,
    Effect,
    ModelSummary,
    Monitor,
    PartSummary,
    SuspectMonitor,
    SuspectReading,
)
from app.models.times import moment, stamp
from app.tables.options import Layout
from engine.diagnostics import explained_share
from engine.posterior import Fit, Posterior
from engine.screening import Suspects
from engine.transforms import Transform

_LISTED = 1000
_FEW_SITES = 10


@dataclass(frozen=True)
class Fitted:
    """A fit with what led to it. `core` is in the order that `suspects` follows."""

    core: pl.DataFrame
    layout: Layout
    spec: ModelSpec
    transform: Transform
    candidates: Candidates
    suspects: Suspects
    fit: Fit


def monitors_of(core: pl.DataFrame) -> list[Monitor]:
    sites = core.group_by("x", "y").agg(
        pl.col("site_id").min(), n=pl.len(), mean=pl.col("value").mean().round_sig_figs(9)
    )
    return [Monitor(**site) for site in sites.sort("site_id", "x", "y").iter_rows(named=True)]


def summarize(
    fitted: Fitted, kept: Encoding, needs: list[str], notes: list[str], warnings: list[str]
) -> ModelSummary:
    core, fit, transform, posterior = fitted.core, fitted.fit, fitted.transform, fitted.fit.posterior
    effects = _effects(posterior, kept, transform)
    parts = posterior.covariance.parts + (posterior.sites.covariance.parts if posterior.sites else ())
    several_times = np.ptp(posterior.points[:, -1]) > 0
    variances = {
        "trend": float(np.var(posterior.design @ posterior.coefficients)),
        **{part.name: part.variance for part in parts},
        **fit.details.get("variances", {}),
        "noise": posterior.covariance.nugget,
    }
    dates = [moment(core["time"][at]).date() for at in (0, -1)] if fitted.layout.has_time else [None, None]
    shift = sum(one.coefficient * term.center for one, term in zip(effects, kept.terms, strict=True))
    wild = core.filter(fitted.suspects.wild)
    summary = ModelSummary(
        preset=fitted.spec.preset,
        transform=transform.name,
        floor=transform.floor,
        n_floored=0 if transform.floor is None else int((core["value"] < transform.floor).sum()),
        unit=fitted.layout.unit,
        n_observations=core.height,
        n_sites=core.select("x", "y").n_unique(),
        start=dates[0],
        end=dates[1],
        intercept=posterior.coefficients[0] - shift,
        coefficients={one.name: one.coefficient for one in effects},
        effects=effects,
        needs=needs,
        n_candidates=len(fitted.candidates.encoding.terms),
        dropped=fitted.candidates.dropped,
        fill_values=fitted.candidates.fill_values,
        penalty_strength=fit.strength,
        covariance=CovarianceSummary(
            parts=[
                PartSummary(
                    name=part.name,
                    form=part.form,
                    smoothness=part.smoothness,
                    variance=part.variance,
                    range_km=part.range_km,
                    interaction=part.interaction,
                    range_days=part.range_days if several_times and math.isfinite(part.range_days) else None,
                )
                for part in parts
            ],
            nugget=posterior.covariance.nugget,
        ),
        variance_shares=shares_of(variances),
        log_likelihood=fit.log_likelihood,
        converged=fit.converged,
        at_bounds=list(fit.at_bounds),
        n_suspect_readings=wild.height,
        suspect_readings=[
            SuspectReading(
                site_id=row["site_id"], time=stamp(row["time"]) if "time" in row else None, value=row["value"]
            )
            for row in wild.head(_LISTED).iter_rows(named=True)
        ],
        suspect_monitors=[
            SuspectMonitor(site_id=core["site_id"][int(rows[0])], reason=reason, n_readings=len(rows))
            for rows, reason in fitted.suspects.monitors
        ],
        notes=[
            *notes,
            *fit.notes,
            *(["Standard errors ignore that the covariates were selected."] if effects else []),
        ],
        details=fit.details,
        warnings=[],
    )
    warnings = [*warnings, *fit.warnings, *common_warnings(summary, posterior)]
    return summary.model_copy(update={"warnings": warnings})


def _effects(posterior: Posterior, kept: Encoding, transform: Transform) -> list[Effect]:
    inflation = inflation_factors(posterior.design[:, 1:])
    errors = np.sqrt(np.maximum(np.diag(posterior.uncertainty), 0))
    return [
        effect(term.name, beta / term.scale, error / term.scale, beta, vif, transform.name)
        for term, beta, error, vif in zip(
            kept.terms, posterior.coefficients[1:], errors[1:], inflation, strict=False
        )
    ]


def common_warnings(summary: ModelSummary, posterior: Posterior) -> list[str]:
    """Those that any preset can earn."""
    found = [f"'{name}' was left out: {reason}." for name, reason in summary.dropped.items()]
    if summary.n_floored:
        advice = " With so many, consider the transform 'none'." * (
            summary.n_floored > 0.05 * summary.n_observations
        )
        found.append(
            f"{summary.n_floored:,} readings below {summary.floor:.3g} were raised to that floor.{advice}"
        )
    if summary.n_suspect_readings:
        found.append(
            f"{summary.n_suspect_readings:,} readings were far from their neighbors and were given less "
            "weight. See 'suspect_readings'."
        )
    found += [
        f"Monitor '{one.site_id}' was given less weight: {one.reason}." for one in summary.suspect_monitors
    ]
    if not summary.converged:
        found.append("The fit stopped before it converged. Check it by validation before relying on it.")
    if summary.at_bounds:
        found.append(
            f"These ended at a limit, so the data say little about them: {', '.join(summary.at_bounds)}."
        )
    if summary.n_sites < _FEW_SITES:
        found.append(
            f"There are only {summary.n_sites} monitors, so the spatial pattern and its intervals are rough."
        )
    if summary.start is not None and np.ptp(posterior.points[:, -1]) == 0:
        found.append("All readings are of one time, so the model knows nothing of other days.")
    if (
        preset_named(summary.preset).has_field
        and posterior.extension is None
        and _looks_like_noise(posterior)
    ):
        found.append(
            "The readings show almost no correlation in space or time, as with white noise. "
            "Predictions will be close to the trend."
        )
    return found


def _looks_like_noise(posterior: Posterior) -> bool:
    """True if there is no site field, and neighbors explain under a hundredth of a reading's variance."""
    return posterior.sites is None and explained_share(posterior) < 0.01
