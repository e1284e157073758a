"""Turns a fit into its summary: effects on the user's scale, shares of variance, and plain warnings."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import polars as pl

from app.models.encoding import Encoding
from app.models.extent import points_of
from app.models.fit.candidates import Candidates
from app.models.fit.effects import covariance_of, effects_of, intercept_of, variance_shares, without_shift
from app.models.fit.limits import SUBSTITUTE, below_limit
from app.models.fit.others import source_warnings
from app.models.presets import preset_of
from app.models.presets.contract import Preset
from app.models.spec import ModelSpec
from app.models.summary import (
    ModelSummary,
    Monitor,
    SourceSummary,
    SuspectMonitor,
    SuspectReading,
)
from app.models.times import moment, stamp
from app.tables.censoring import limit_warnings
from app.tables.faults import monitor_warnings
from app.tables.names import listed
from app.tables.options import Layout
from app.tables.rows import Observations
from engine.data import Flag
from engine.estimate.diagnostics import explained_share
from engine.estimate.fit import Fit
from engine.estimate.screening import Suspects
from engine.model.transform import Transform
from engine.places import distinct
from engine.posterior import Posterior
from engine.types import Ints

_LISTED = 1000
_FEW_SITES = 10
_OFF_LEVEL = "its level is far from what the covariates and the other monitors allow"
_NO_SITE_FIELD = (
    "This model has no site field, so its intervals for long-term means at new places tend to be too narrow. "
    "The preset 'auto' has one."
)


@dataclass(frozen=True, kw_only=True)
class Fitted:
    """A fit with what led to it. `core` is in canonical order, which `suspects` follows."""

    core: pl.DataFrame
    layout: Layout
    spec: ModelSpec
    transform: Transform
    candidates: Candidates
    suspects: Suspects
    fit: Fit
    sources: list[SourceSummary]


def monitors_of(core: pl.DataFrame) -> list[Monitor]:
    sites = core.group_by("x", "y").agg(
        pl.col("site_id").min(), n=pl.len(), mean=pl.col("value").mean().round_sig_figs(9)
    )
    return [Monitor(**site) for site in sites.sort("site_id", "x", "y").iter_rows(named=True)]


def devices_of(sources: dict[str, Observations], earlier: Iterable[Monitor] = ()) -> list[Monitor]:
    """The places of the other sources' rows, and any `earlier` ones that they lack."""
    cores = [rows.core.select("x", "y", "site_id", "value") for rows in sources.values()]
    devices = [*earlier, *(monitors_of(pl.concat(cores)) if cores else ())]
    return sorted(
        {(one.x, one.y): one for one in devices}.values(), key=lambda one: (one.site_id, one.x, one.y)
    )


def summarize(fitted: Fitted, kept: Encoding, needs: list[str]) -> ModelSummary:
    """The one summary, of any preset's fit. `kept` has the terms that the posterior's design is made of."""
    core, fit, transform, posterior = fitted.core, fitted.fit, fitted.transform, fitted.fit.posterior
    preset, effects, notes = preset_of(fitted.spec), effects_of(posterior, kept, transform), list(fit.notes)
    if not (preset.tries_site_field or posterior.model.field.never_changes):
        notes.append(_NO_SITE_FIELD)
    if effects:
        notes.append("Standard errors ignore that the covariates were selected.")
    dates = [moment(core["time"][at]).date() for at in (0, -1)] if fitted.layout.has_time else [None, None]
    wild = core.filter(fitted.suspects.wild)
    offset, slope = without_shift(posterior, transform)
    summary = ModelSummary(
        preset=fitted.spec.preset,
        transform=transform.name,
        floor=transform.floor,
        shift=transform.shift,
        n_floored=0 if transform.floor is None else int((core["value"] < transform.floor).sum()),
        unit=fitted.layout.unit,
        n_observations=core.height,
        n_sites=core.select("x", "y").n_unique(),
        n_censored=int(below_limit(core).sum()),
        sources=fitted.sources,
        start=dates[0],
        end=dates[1],
        intercept=offset + slope * intercept_of(posterior, kept),
        coefficients={one.name: one.coefficient for one in effects},
        effects=effects,
        needs=needs,
        n_candidates=len(fitted.candidates.encoding.terms),
        dropped=fitted.candidates.dropped,
        fill_values=fitted.candidates.fill_values,
        penalty_strength=fit.strength,
        covariance=covariance_of(posterior),
        variance_shares=variance_shares(posterior),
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
            for rows, reason in (*fitted.suspects.monitors, *_off_level(fitted))
        ],
        monitor_warnings=[*monitor_warnings(core, fitted.layout), *limit_warnings(core)],
        notes=notes,
        details=fit.details | preset.details(posterior, kept),
        warnings=[],
    )
    return summary.model_copy(
        update={"warnings": [*fit.warnings, *common_warnings(summary, posterior, preset)]}
    )


def _off_level(fitted: Fitted) -> list[tuple[Ints, str]]:
    """The rows of each site whose level the fit found to be off, with the reason."""
    posterior = fitted.fit.posterior
    sites = np.unique(posterior.monitors.site_of[posterior.data.flags & Flag.OFF_LEVEL > 0])
    if not len(sites):
        return []
    site_of = distinct(points_of(fitted.core, fitted.layout)[:, :-1])[1]
    return [(np.flatnonzero(site_of == site), _OFF_LEVEL) for site in sites]


def common_warnings(summary: ModelSummary, posterior: Posterior, preset: Preset) -> list[str]:
    """The warnings that any preset can earn."""
    found = [f"'{name}' was left out: {reason}." for name, reason in summary.dropped.items()]
    if summary.n_floored:
        many = summary.n_floored > 0.05 * summary.n_observations
        advice = " With so many, consider the transform 'none'." if many else ""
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
    if summary.n_suspect_readings or summary.suspect_monitors:
        sites = {one.site_id for one in summary.suspect_readings}
        sites |= {one.site_id for one in summary.suspect_monitors}
        found.append(
            f"Where the readings with less weight (at {listed(sorted(sites), 5)}) would change an answer, it "
            "has the status 'suspect' and a wider interval. If they are real, as in local smoke, set the "
            "option 'screen' to false."
        )
    found += [*summary.monitor_warnings, *source_warnings(summary.sources)]
    if summary.n_censored and not preset.takes_limits:
        found.append(
            f"{summary.n_censored:,} readings below a detection limit were taken as {SUBSTITUTE:.2f} times "
            "that limit, which can bias the estimates and narrow the intervals. The preset 'auto' needs no "
            "substitute."
        )
    if not summary.converged:
        found.append("The fit stopped before it converged. Check it by validation before relying on it.")
    if summary.at_bounds:
        found.append(
            f"These ended at a limit, so the data say little about them: {', '.join(summary.at_bounds)}."
        )
    driven = sum(source.n_devices for source in summary.sources if source.used and preset.sources_move)
    if summary.n_sites + driven < _FEW_SITES:
        found.append(
            f"There are only {summary.n_sites} monitors, so the spatial pattern and its intervals are rough."
        )
    if summary.start is not None and len(posterior.monitors.times) == 1:
        found.append("All readings are of one time, so the model knows nothing of other days.")
    if preset.has_field and preset.plain and _looks_like_noise(posterior):
        result = "Predictions will be close to the trend."
        if posterior.sample:
            result = "The priors, not the data, divide their variance between the field and the noise."
        found.append(
            f"The readings show almost no correlation in space or time, as with white noise. {result}"
        )
    return found


def _looks_like_noise(posterior: Posterior) -> bool:
    """True if there is no site field, and neighbors explain under a hundredth of a reading's variance."""
    return not posterior.model.site_fields and explained_share(posterior) < 0.01
