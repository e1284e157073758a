"""Keeps a model current: the same parameters given newer readings, or a refit from a warm start."""

from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl

from app.errors import InputError
from app.layers.recipe import Recipe
from app.models.engine_work import engine_work
from app.models.extent import points_of
from app.models.fit.candidates import Candidates
from app.models.fit.describing import Fitted, common_warnings, devices_of, monitors_of, summarize
from app.models.fit.fitting import fit_model, screened_data
from app.models.fit.limits import substituted
from app.models.fit.others import source_warnings, split_off
from app.models.fit.others_updated import still_read, updated_others
from app.models.fit.remembered import Remembered, conformed
from app.models.model import FittedModel
from app.models.options.update import UpdateOptions
from app.models.presets import preset_of
from app.models.presets.contract import Checkpoint
from app.models.summary import ModelSummary
from app.tables import Observations
from app.tables.covariates import covariates_like
from app.tables.options import Layout
from engine.data import canonical_order
from engine.estimate.fit import Fit
from engine.estimate.screening import Suspects, with_off_level
from engine.posterior import Posterior
from engine.types import Bools, Floats, Progress, silent, span

_NOTE = "This is an update."


def update_model(
    model: FittedModel,
    observations: Observations,
    options: UpdateOptions,
    progress: Progress = silent,
    recipe: Recipe | None = None,
    checkpoint: Checkpoint | None = None,
) -> FittedModel:
    """`observations` may be all the readings, or only the newer ones.

    `recipe` gives a refit all the candidates of the spec's layers, rather than those that the model kept.
    """
    if options.window_days is not None and not model.layout.has_time:
        raise InputError("'window_days' needs a time column, and this model's readings had none.")
    progress(0.0, "Matching the readings with the model's")
    observations, warnings = conformed(model, observations)
    with engine_work():
        earlier = Remembered.of(model)
    found = earlier.found_in(split_off(observations, model.spec)[0].core)
    recent, start = np.ones(earlier.core.height, bool), -np.inf
    if options.window_days is not None:
        times, earlier_times = observations.core["time"].to_numpy(), earlier.core["time"].to_numpy()
        start = max(times.max(), earlier_times.max(), model.times[-1]) - options.window_days + 1e-9
        observations, recent = (
            observations.take(pl.Series(times > start).arg_true()),
            earlier_times > start,
        )
        if not observations.core.height:
            raise InputError("All the given readings are older than the window. Raise 'window_days'.")
    carried = recent & ~found
    n_carried, most = int(carried.sum()), carried.sum() > recent.sum() / 2
    if options.refit:
        if most:
            raise InputError(
                f"A refit needs all the readings that it is to use, and {n_carried:,} of the model's are "
                "not among those given. Give the earlier ones too, or a shorter 'window_days'."
            )
        if n_carried:
            warnings.append(f"{n_carried:,} of the model's readings were not given, and are left out.")
        updated = _refitted(model, observations, progress, recipe, checkpoint)
    else:
        if n_carried and not most:
            warnings.append(
                f"{n_carried:,} of the model's readings were not given, and stay in it. To drop them, refit."
            )
        elif n_carried and found.any() and "instrument" in observations.core.columns:
            replaced = earlier.core.filter(found).drop("value").n_unique()
            warnings.append(
                f"At {replaced:,} places and times, the new rows replaced the readings of every "
                "instrument. To replace each instrument's own, give the earlier readings too."
            )
        reference, of_sources = split_off(preset_of(model.spec).prepare(observations, model.spec), model.spec)
        if of_sources or model.summary.sources:
            model = _with_others(model, of_sources, after=start, warnings=warnings)
        updated = _with_parameters_kept(model, reference, earlier, carried, progress, warnings)
    record = options.model_dump() | {"n_carried": 0 if options.refit else n_carried, "warnings": warnings}
    return replace(updated, summary=_recorded(updated.summary, model.summary, record))


def _refitted(
    model: FittedModel,
    observations: Observations,
    progress: Progress,
    recipe: Recipe | None,
    checkpoint: Checkpoint | None,
) -> FittedModel:
    spec = model.spec
    # Only a chosen 'none' stops at zero, and a spec that named it would lose that floor.
    if model.transform.name != "none" or model.transform.floor is None:
        spec = spec.model_copy(update={"transform": model.transform.name})
    if not recipe and spec.layers:
        recipe = model.recipe
        known = {*observations.layout.covariates, *recipe.names, *spec.calendar}
        lists = {key: getattr(spec, key) for key in ("covariates", "exclude", "always")}
        lists = {key: names and [name for name in names if name in known] for key, names in lists.items()}
        spec = spec.model_copy(update=lists | {"layers": spec.layers if recipe else []})
    return fit_model(observations, spec, progress, recipe, checkpoint=checkpoint, start=model.posterior)


def _with_others(
    model: FittedModel, new: dict[str, Observations], *, after: float, warnings: list[str]
) -> FittedModel:
    """With the other sources' readings brought up to date, for the reference's to follow."""
    with engine_work():
        others = updated_others(model, new, after=after)
    warnings += others.warnings
    outdated = source_warnings(model.summary.sources)
    changes = {
        "sources": others.summaries,
        "warnings": [one for one in model.summary.warnings if one not in outdated],
    }
    return replace(
        model,
        posterior=replace(model.posterior, others=others.data),
        summary=model.summary.model_copy(update=changes),
        devices=still_read(devices_of(new, model.devices), others.data, model.layout),
    )


def _with_parameters_kept(
    model: FittedModel,
    observations: Observations,
    earlier: Remembered,
    carried: Bools,
    progress: Progress,
    warnings: list[str],
) -> FittedModel:
    spec = model.spec
    if not (observations.core.height or carried.any()):
        raise InputError("No reading of the reference is left in the window. Raise 'window_days'.")
    core, value, design = observations.core, np.empty(0), earlier.design[:0]
    if core.height:
        core, value, design = _encoded(model, observations, span(progress, 0.1, 0.4), warnings)
    if carried.any():
        core = pl.concat([core, earlier.core.filter(carried)], how="diagonal")
        value, design = np.r_[value, earlier.value[carried]], np.vstack([design, earlier.design[carried]])
    layout = observations.layout.model_copy(update={"covariates": model.layout.covariates})
    points = points_of(core, layout)
    order = canonical_order(points, core["value"].to_numpy())
    core, points, value, design = core[order], points[order], value[order], design[order]
    progress(0.4, "Conditioning on the readings")
    with engine_work():
        data, suspects = screened_data(
            core, points=points, value=value, design=design, transform=model.transform, spec=spec
        )
        posterior = preset_of(spec).update(model.posterior, with_off_level(data, model.posterior.data), spec)
        summary = _summary(model, core, layout, suspects, posterior)
    return replace(model, layout=layout, posterior=posterior, summary=summary, monitors=monitors_of(core))


def _encoded(
    model: FittedModel, rows: Observations, progress: Progress, warnings: list[str]
) -> tuple[pl.DataFrame, Floats, Floats]:
    """The rows, and their values and design as the model encodes them."""
    core = rows.core
    computed = model.recipe.compute(core, rows.layout, progress)
    kinds = {name: model.layout.covariates[name] for name in model.covariates}
    given = covariates_like(kinds, rows.covariates, "the new readings", "model")
    covariates = pl.DataFrame([*given, *computed.covariates])
    time = core["time"].to_numpy() if rows.layout.has_time else np.zeros(core.height)
    design, value = model.encoding.design(covariates, time), substituted(core)
    if (absurd := design.absurd | (np.abs(value) > 1e50)).any():
        raise InputError(
            f"{int(absurd.sum()):,} readings have a value or a covariate absurdly far from those of the fit, "
            f"the first at '{core['site_id'][int(absurd.argmax())]}'. Declare such codes in 'missing'."
        )
    warnings += computed.warnings
    if design.beyond.any():
        warnings.append(
            f"{int(design.beyond.sum()):,} readings have a covariate outside the range that the coefficients "
            "were fitted to. Consider a refit."
        )
    return core, model.transform.forward(value), design.matrix


def _summary(
    model: FittedModel, core: pl.DataFrame, layout: Layout, suspects: Suspects, posterior: Posterior
) -> ModelSummary:
    """The summary of the new readings. What describes the estimation stays as it was."""
    old, encoding = model.summary, model.encoding
    outdated = {
        *common_warnings(old, model.posterior, preset_of(model.spec)),
        *old.details.get("update", {}).get("warnings", ()),
    }
    fit = Fit(
        posterior=posterior,
        kept=np.arange(1 + len(encoding.terms)),
        log_likelihood=old.log_likelihood,
        converged=old.converged,
        strength=old.penalty_strength,
        at_bounds=tuple(old.at_bounds),
        warnings=tuple(warning for warning in old.warnings if warning not in outdated),
        details=old.details,
    )
    fitted = Fitted(
        core=core,
        layout=layout,
        spec=model.spec,
        transform=model.transform,
        candidates=Candidates(encoding, old.dropped, old.fill_values),
        suspects=suspects,
        fit=fit,
        sources=old.sources,
    )
    summary = summarize(fitted, encoding, old.needs)
    kept = ["n_candidates", "notes"]
    if posterior.model.covariates is not None or model.transform.shift:
        # These are then slopes on average over the readings, and those of the fit stand.
        kept += ["intercept", "coefficients", "effects"]
    return summary.model_copy(update={key: getattr(old, key) for key in kept})


def _recorded(summary: ModelSummary, before: ModelSummary, record: dict[str, Any]) -> ModelSummary:
    note = f"{_NOTE} Its parameters were estimated again, starting from the earlier ones."
    if not record["refit"]:
        first = {"n_observations": before.n_observations, "end": before.end and before.end.isoformat()}
        record["fitted_to"] = fitted = before.details.get("update", {}).get("fitted_to", first)
        until = f" up to {fitted['end']}" if fitted["end"] else ""
        note = (
            f"{_NOTE} Its parameters and its log-likelihood are those of a fit to "
            f"{fitted['n_observations']:,} readings{until}."
        )
    changes = {
        "notes": [*(one for one in summary.notes if not one.startswith(_NOTE)), note],
        "warnings": list(dict.fromkeys([*record["warnings"], *summary.warnings])),
        "details": summary.details | {"update": record},
    }
    return summary.model_copy(update=changes)
