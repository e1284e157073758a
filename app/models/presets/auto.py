"""The preset `auto`, and `exact` with its model: what they chose for each covariate, and how to say it."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from app.models.encoding import Encoding
from app.models.presets.contract import Preset, Problem
from app.models.spec import ModelSpec
from app.models.summary import ModelSummary
from engine.censoring import settled
from engine.data import Data
from engine.estimate.adaptive.sources import fit_pooled
from engine.estimate.fit import Fit, Settings
from engine.model.volatility import SIGNS
from engine.neighbors.knots import EXACT_SITES
from engine.posterior import Posterior
from engine.presets.auto import fit_auto
from engine.presets.exact import fit_exact_auto
from engine.solvers.exact import EXACT_LIMIT
from engine.types import Bools, Progress

_LISTED = 6
_CHOICES = {
    "tamed": "These are skewed, and enter by their normal scores",
    "curved": "These have a curved effect",
    "split": "These change in time, and their slopes between sites are only what the sites support",
    "traits": "The traits are made of these",
}


def _details(posterior: Posterior, encoding: Encoding) -> dict[str, Any]:
    """Nothing for a model of version 0.1.0, which made none of these choices."""
    model = posterior.model
    covariates, ridge = model.covariates, model.trend.ridge
    if covariates is None or ridge is None:
        return {}
    groups = np.array([*ridge.variances, ""])[ridge.group_of]

    def names(inputs: Bools) -> list[str]:
        return [
            encoding.terms[column - 1].name
            for column in np.unique(covariates.column_of[inputs])
            if column <= len(encoding.terms)
        ]

    volatility = None
    if model.volatility:
        volatility = dict(zip(SIGNS, model.volatility.passing.tolist(), strict=True))
        volatility["lasting_level"] = model.volatility.lasting
    return {
        "tamed": names(groups == "tamed"),
        "curved": names(np.isin(groups, ["varying_curved", "static_curved"])),
        "split": names(np.isin(covariates.column_of, covariates.split.columns)),
        "traits": [] if model.traits is None else names(np.abs(model.traits).sum(axis=1) > 0),
        "volatility": volatility,
        "tails": model.tails,
    }


def _on_covariates(fit: Fit, problem: Problem) -> list[str]:
    tried, kept = len(problem.encoding.terms), len(fit.kept) - 1
    if not tried:
        return []
    note = f"Kept {kept} of {tried} covariate terms, under the penalty '{problem.spec.penalty or 'ridge'}'."
    if kept < tried:
        note += " The others added nothing."
    if kept:
        note += " Each is held to its range in the readings, plus a tenth; beyond that, intervals widen."
    notes, details = [note], _details(fit.posterior, problem.encoding.only(fit.kept[1:] - 1))
    for key, words in _CHOICES.items():
        if names := details[key]:
            more = f", and {len(names) - _LISTED} more in 'details'" if len(names) > _LISTED else ""
            notes.append(f"{words}: {', '.join(names[:_LISTED])}{more}.")
    return notes


def _method(summary: ModelSummary, estimation: str) -> str:
    details, sentences = summary.details, [estimation]
    if "tails" in details and summary.effects:
        sentences.append("Covariates were held to their range in the readings, plus a tenth of it.")
    if details.get("tamed"):
        sentences.append("Skewed ones entered by their normal scores.")
    if details.get("curved"):
        sentences.append("Effects were curved where the readings showed it.")
    if details.get("split"):
        sentences.append("Covariates that change in time had separate slopes within and between sites.")
    if details.get("traits"):
        sentences.append("One part of the covariance also fell with differences in the sites' covariates.")
    if details.get("volatility"):
        sentences.append(
            "The variance of each prediction followed its level and the scatter among nearby monitors, as "
            "learned from held-out sites."
        )
    if used := [source.name for source in summary.sources if source.used]:
        sentences.append(
            f"Readings of {' and '.join(used)} were calibrated against the reference monitors, and entered "
            "with a discrepancy field, device errors and noise of their own."
        )
    if summary.n_censored:
        sentences.append("Readings below a detection limit entered as censored, by expectation propagation.")
    if details.get("tails", 1) > 1:
        sentences.append("Prediction errors were a mixture of two normal distributions.")
    return " ".join(sentences)


def _preset(
    fit: Callable[[Data, Settings, Progress], Fit], estimation: str, *, unused: set[str], **traits: Any
) -> Preset:
    """In `estimation`, {m} stands for the count of neighbors."""

    def fit_with_notes(problem: Problem, progress: Progress) -> Fit:
        found = fit_pooled(
            lambda data, settings: fit(data, settings, progress),
            problem.data,
            problem.others,
            problem.settings,
        )
        return replace(found, notes=(*found.notes, *_on_covariates(found, problem)))

    def unused_keys(spec: ModelSpec, posterior: Posterior) -> set[str]:
        """A ridge that is estimated with the covariance needs no folds."""
        return unused | ({"lambda_rule", "seed"} if spec.penalty in (None, "ridge", "none") else set())

    return Preset(
        fit=fit_with_notes,
        method=lambda summary, spec: _method(summary, estimation.format(m=spec.neighbors)),
        unused=unused_keys,
        details=_details,
        usual_penalty="selection followed by a ridge penalty",
        screens=True,
        estimates_shift=True,
        takes_sources=True,
        takes_limits=True,
        update=lambda old, data, spec: settled(old.given(data)),
        tries_site_field=True,
        **traits,
    )


def dense_memory(rows: int, sites: int, spec: ModelSpec) -> int:
    return 64 * min(rows, EXACT_LIMIT) ** 2


PRESET = _preset(
    fit_auto,
    "Parameters were estimated by marginal likelihood, under a Vecchia approximation with {m} neighbors.",
    unused=set(),
    memory=lambda rows, sites, spec: 200 * min(sites, EXACT_SITES) ** 2,
)
EXACT_AUTO = _preset(
    fit_exact_auto,
    "Parameters were estimated by the exact marginal likelihood.",
    unused={"neighbors"},
    memory=dense_memory,
)
