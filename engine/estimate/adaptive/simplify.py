"""Drops the terms of a model that the readings do not need, and says why each went or stayed."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from engine.estimate.adaptive.marginal import Marginal
from engine.estimate.likelihood import Estimate
from engine.model.model import Model
from engine.model.part import Part
from engine.places import Domain

_CLEARLY_THERE = 4.0


def drop_parts(
    found: Estimate, refit: Callable[[Model], Estimate], marginal: Marginal, roles: Mapping[str, str]
) -> tuple[Estimate, list[str]]:
    """A part stays if it is worth its parameters by AIC. Only one whose variance is in doubt is tested."""
    gains: dict[str, float] = {}
    notes = []
    while True:
        model = found.model
        free = model.within(marginal.limits(model)).free
        scores = _standard_errors_from_zero(found, free)
        doubtful = [
            part
            for part in model.field.parts
            if scores[part.name] < _CLEARLY_THERE and part.name not in gains and not part.source
        ]
        if not doubtful:
            break
        part = min(doubtful, key=lambda part: scores[part.name])
        rest = tuple(other for other in model.field.parts if other is not part)
        without = refit(replace(model, field=replace(model.field, parts=rest)))
        gain = gains[part.name] = without.objective - found.objective
        if gain < 2 * sum(parameter.name in free for parameter in part.parameters):
            notes.append(
                f"Dropped the {roles[part.name]}: "
                f"it raised the log-likelihood by only {max(gain, 0) / 2:.1f}."
            )
            found = without
    for part in (part for part in found.model.field.parts if not part.source):
        reason = f"its variance is {scores[part.name]:.0f} standard errors from zero"
        if part.name in gains:
            reason = f"it raised the log-likelihood by {gains[part.name] / 2:.1f}"
        notes.append(f"Kept the {roles[part.name]} ({_ranges(part, marginal.domain)}): {reason}.")
    return found, notes


def _standard_errors_from_zero(found: Estimate, free: list[str]) -> dict[str, float]:
    """For each part: its variance over that variance's standard error."""
    model = found.model
    names = [one.name for one in (*model.field.parameters, *model.observation.parameters) if one.name in free]
    information = found.information.by(names).hessian / 2 + 0.01 * np.eye(len(names))
    scores = dict(zip(names, np.diag(np.linalg.inv(information)) ** -0.5, strict=True))
    return {part.name: scores[f"{part.name}.variance"] for part in model.field.parts}


def _ranges(part: Part, domain: Domain) -> str:
    ranges = [(part.range_km, "km"), (part.range_days if domain.days else 0.0, "days")]
    return ", ".join(f"{float(f'{size:.2g}'):,.10g} {unit}" for size, unit in ranges if 0 < size < math.inf)


def drop_site_fields(found: Estimate, domain: Domain) -> tuple[Estimate, list[str]]:
    """They go only when they do nothing at all, since a small one still rules the error of a long mean."""
    model = found.model
    if not model.site_fields:
        return found, ["There is no site field, because few sites have readings at more than one time."]
    bare = found.gram.only(replace(model, site_fields=()), np.arange(found.gram.prior.width))
    gain = (bare.deviance - found.gram.deviance) / 2
    if gain < (0.25 if model.field.parts else 3):
        note = "Dropped the site field: the sites differ no more than the other parts explain."
        return replace(found, model=bare.model, gram=bare), [note]
    first = model.site_fields[0]
    notes = [
        f"Kept a site field for what lasts at a place ({_ranges(first.covariance.parts[0], domain)}): "
        f"without it the log-likelihood falls by {gain:,.1f}."
    ]
    if first.reach_km:
        notes.append(f"It has {len(first.knots):,} knots, and each site takes the nearest one's value.")
    return found, notes
