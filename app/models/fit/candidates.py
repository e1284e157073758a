"""Decides which covariates are candidates for the trend, and says why each other one is not."""

import difflib
import hashlib
import itertools
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import polars as pl

from app.errors import InputError
from app.models.encoding import WAVES, WEEKDAYS, Encoding, Term
from app.models.spec import ModelSpec
from app.tables.options import CovariateKind
from engine.compute.threads import each
from engine.types import Floats, Ints

MOST_LEVELS = 50
MOST_TERMS = 2000
_GIVES_AWAY = 0.99
_SEASON_DAYS = 330
_CONSTANT = "it is constant"


@dataclass(frozen=True)
class Candidates:
    encoding: Encoding
    dropped: dict[str, str]
    """The reason for each."""
    fill_values: dict[str, float | dict[str, float]]


def check_names(spec: ModelSpec, kinds: Mapping[str, CovariateKind]) -> None:
    for key in ("covariates", "exclude", "always"):
        for name in getattr(spec, key) or ():
            if name not in kinds and not (key == "always" and name in spec.calendar):
                close = difflib.get_close_matches(name, kinds, 1)
                listed = ", ".join(list(kinds)[:30]) or "none"
                hint = f"Did you mean '{close[0]}'?" if close else f"The covariates are: {listed}."
                raise InputError(
                    f"'{name}' in '{key}' is not a covariate of these readings. {hint}", column=name
                )
    if both := [name for name in spec.always if name in spec.exclude]:
        raise InputError(
            f"'{both[0]}' is in both 'always' and 'exclude'. Take it out of one.", column=both[0]
        )
    if clash := [name for name in spec.calendar if name in kinds and name not in spec.exclude]:
        raise InputError(
            f"'{clash[0]}' is both a column and a calendar term. Put it in 'exclude', or not in 'calendar'."
        )


def choose(
    covariates: pl.DataFrame,
    kinds: Mapping[str, CovariateKind],
    spec: ModelSpec,
    *,
    time: Floats,
    value: Floats,
    order: Ints,
) -> Candidates:
    """The terms that may enter the trend. Their statistics are summed in the rows' canonical `order`."""
    value = value[order]
    named = {*(spec.covariates or ()), *spec.always}
    names = [
        name for name in kinds if name not in spec.exclude and (spec.covariates is None or name in named)
    ]
    # Of identical columns, one that the spec names stays.
    names.sort(key=lambda name: name not in spec.always)
    dropped: dict[str, str] = {}
    levels: dict[str, list[str]] = {}
    fills: dict[str, float | dict[str, float]] = {}
    drafts: list[Term] = []
    for name in names:
        column = covariates[name].drop_nulls()
        if column.is_empty():
            dropped[name] = "it is blank in every row"
        elif column.min() == column.max():
            dropped[name] = _CONSTANT
        elif kinds[name] == "numeric":
            drafts.append(Term(source=name, kind="numeric"))
        else:
            counts = column.alias("level").value_counts().sort("count", "level", descending=[True, False])
            if counts.height > MOST_LEVELS and name not in named:
                dropped[name] = f"it is text with {counts.height:,} values; name it in 'covariates' to use it"
                continue
            levels[name] = counts["level"].to_list()
            fills[name] = {level: count / len(column) for level, count in counts.rows()}
            drafts += [Term(source=name, kind="level", level=level) for level in levels[name][1:]]
    if "weekday" in spec.calendar:
        drafts += [Term(source="weekday", kind="weekday", level=day) for day in WEEKDAYS[1:]]
    if "season" in spec.calendar and np.ptp(time) < _SEASON_DAYS:
        dropped["season"] = f"the readings span fewer than {_SEASON_DAYS} days"
    elif "season" in spec.calendar:
        drafts += [Term(source="season", kind="season", level=wave) for wave in WAVES]
    if len(drafts) > MOST_TERMS:
        raise InputError(
            f"The covariates make {len(drafts):,} terms, over the limit of {MOST_TERMS:,}. Use 'exclude'."
        )

    responses = [value, np.log(np.maximum(value, value[value > 0].min()))] if (value > 0).any() else [value]
    terms, seen = [], dict[bytes, str]()
    for term, digest, fault in each(
        lambda draft: _measured(
            draft, draft.raw(covariates, time, levels)[order], [] if draft.source in named else responses
        ),
        drafts,
    ):
        if fault == _CONSTANT or (fault and digest not in seen):
            dropped[term.name] = fault
        elif digest in seen:
            dropped[term.name] = f"it is identical to '{seen[digest]}'"
        else:
            seen[digest] = term.name
            terms.append(term)
            if term.kind == "numeric":
                fills[term.source] = term.fill
    position = {name: k for k, name in enumerate(kinds)}
    terms.sort(key=lambda term: position.get(term.source, len(position)))
    if spec.penalty == "hierarchical":
        terms += _products(terms, covariates[order], time[order], levels)
    return Candidates(Encoding(terms=terms, levels=levels), dropped, fills)


def _measured(draft: Term, raw: Floats, responses: list[Floats]) -> tuple[Term, bytes, str]:
    """The term with its statistics, a digest of its values, and any reason of its own to leave it out."""
    known = ~np.isnan(raw)
    rows = slice(None) if known.all() else known
    present = raw[rows]
    low, high = float(present.min()), float(present.max())
    if max(-low, high) > 1e150:
        raise InputError(
            f"'{draft.name}' has values beyond 1e150. Rescale or exclude it.", column=draft.source
        )
    fill = float(np.median(present) if draft.kind == "numeric" else present.mean())
    filled = np.where(known, raw, fill)
    scale, digest = float(filled.std()), hashlib.sha1(filled.data, usedforsecurity=False).digest()
    if scale <= max(1e-12 * max(-low, high), 1e-150):
        return draft, digest, _CONSTANT
    if draft.kind == "numeric" and _gives_away(present, [response[rows] for response in responses]):
        return draft, digest, "it correlates above 0.99 with the readings; name it in 'covariates' to use it"
    found = {"fill": fill, "center": float(filled.mean()), "scale": scale, "low": low, "high": high}
    return draft.model_copy(update=found), digest, ""


def _products(
    terms: list[Term], covariates: pl.DataFrame, time: Floats, levels: dict[str, list[str]]
) -> list[Term]:
    """Of every two terms of different covariates, where the product varies."""
    pairs = [pair for pair in itertools.combinations(terms, 2) if pair[0].source != pair[1].source]
    if len(terms) + len(pairs) > MOST_TERMS:
        raise InputError(
            f"The covariates and their interactions make {len(terms) + len(pairs):,} terms, over the limit "
            f"of {MOST_TERMS:,}. Name fewer in 'covariates', or use another penalty than 'hierarchical'."
        )
    standard = {term: term.centered(covariates, time, levels) / term.scale for term in terms}
    products = []
    for first, second in pairs:
        values, unit = standard[first] * standard[second], first.scale * second.scale
        if (spread := float(values.std())) > 1e-9:
            products.append(
                Term(
                    source=f"{first.name} * {second.name}",
                    kind="product",
                    center=unit * float(values.mean()),
                    scale=unit * spread,
                    factors=(first, second),
                )
            )
    return products


def _gives_away(covariate: Floats, responses: list[Floats]) -> bool:
    centered = covariate - covariate.mean()
    centered /= np.linalg.norm(centered)
    return len(covariate) > 4 and any(
        abs(centered @ response) > _GIVES_AWAY * np.linalg.norm(response - response.mean()) > 0
        for response in responses
    )
