"""What a `mesa` model says of itself: an effect for each covariate in each field, its parts and its basis."""

from typing import Any

import numpy as np

from app.models.effects import effect, inflation_factors, shares_of
from app.models.encoding import Encoding
from app.models.spec import ModelSpec
from app.models.summary import CovarianceSummary, Effect, ModelSummary, PartSummary
from app.models.times import stamp
from engine.mesa.fields import Field
from engine.mesa.model import Seasonal
from engine.posterior import Posterior
from engine.types import Floats

_WORDS = {
    "full": "an exponential spatial field",
    "kriging": "a low-rank kriging field of rank {rank}",
    "thin_plate": "a thin-plate regression spline of rank {rank}",
    "none": "no spatial field",
}


def _effects(model: Seasonal, columns: Floats, kept: Encoding, transform: str) -> list[Effect]:
    trend, effects, inflation = model.trend, [], inflation_factors(columns)
    for k in np.lexsort((trend.sources, trend.curve_of)):
        if 0 < trend.sources[k] <= len(kept.terms):
            term, j = kept.terms[trend.sources[k] - 1], trend.curve_of[k]
            per_sd = model.estimates[k] * (trend.basis.spread[j - 1] if j else 1.0)
            name, error = term.name + f" * basis_{j}" * bool(j), float(np.linalg.norm(model.root[k]))
            per_unit = model.estimates[k] / term.scale, error / term.scale
            effects.append(effect(name, *per_unit, per_sd, inflation[k], transform))
    return effects


def _intercepts(model: Seasonal, kept: Encoding) -> list[float]:
    """Each basis function's coefficient where every covariate is zero."""
    trend = model.trend
    at_zero = np.array([1.0, *(-term.center / term.scale for term in kept.terms), 0.0, 0.0])[trend.sources]
    return np.bincount(
        trend.curve_of, at_zero * model.estimates[: len(at_zero)], 1 + trend.basis.count
    ).tolist()


def _rank(field: Field, sites: int) -> int:
    return sites if field.spatial == "full" else field.rank + 3 * (field.spatial == "thin_plate")


def _parts(field: Field, j: int, sites: int) -> list[PartSummary]:
    shape = {
        "full": "exponential",
        "kriging": "exponential, by low-rank kriging",
        "thin_plate": "thin-plate spline",
    }
    common: dict[str, Any] = {"form": "separable", "smoothness": 0.5, "range_days": None}
    parts = []
    if field.spatial != "none":
        words = shape[field.spatial] + f" of rank {_rank(field, sites)}" * (field.spatial != "full")
        parts.append(
            PartSummary(
                name=f"field_{j}",
                shape=words,
                variance=field.variance,
                range_km=field.range_km or None,
                **common,
            )
        )
    if field.nugget:
        parts.append(
            PartSummary(name=f"field_{j}_nugget", shape="nugget", variance=field.nugget, range_km=0, **common)
        )
    return parts


def describe(summary: ModelSummary, posterior: Posterior, kept: Encoding) -> ModelSummary:
    model = posterior.extension
    assert isinstance(model, Seasonal)
    parameters, basis, sites = model.parameters, model.trend.basis, len(model.type_of)
    curves = basis.at(posterior.points[:, -1])
    columns = model.trend.columns(posterior.points, posterior.design, curves)
    effects = _effects(model, columns, kept, summary.transform)
    parts, variances = [], {"trend": float(np.var(columns @ model.estimates[: columns.shape[1]]))}
    for j, field in enumerate(parameters.fields):
        parts += (own := _parts(field, j, sites))
        variances |= {part.name: part.variance * float(np.mean(curves[:, j] ** 2)) for part in own}
    residual = PartSummary(
        name="residual",
        form="separable",
        smoothness=0.5,
        shape="exponential",
        variance=parameters.variance,
        range_km=parameters.range_km,
        range_days=0.0 if np.ptp(posterior.points[:, -1]) else None,
    )
    variances |= {"residual": parameters.variance, "noise": posterior.covariance.nugget}
    details = {
        "basis_functions": basis.count,
        "intercepts": _intercepts(model, kept),
        "fields": [
            {"spatial": field.spatial, "rank": _rank(field, sites), "nugget": field.nugget > 0}
            for field in parameters.fields
        ],
        "noise": dict(zip(model.types, parameters.noise.tolist(), strict=True)),
        "basis": [
            {"time": stamp(time), "values": values}
            for time, values in zip(basis.times.tolist(), basis.values.tolist(), strict=True)
            if values
        ],
    }
    return summary.model_copy(
        update={
            "effects": effects,
            "coefficients": {one.name: one.coefficient for one in effects},
            "covariance": CovarianceSummary(parts=[*parts, residual], nugget=posterior.covariance.nugget),
            "variance_shares": shares_of(variances),
            "details": summary.details | details,
        }
    )


def method(summary: ModelSummary, spec: ModelSpec) -> str:
    fields = [
        _WORDS[field["spatial"]].format(rank=field["rank"]) + " and a site nugget" * field["nugget"]
        for field in summary.details["fields"]
    ]
    count, kinds = len(fields) - 1, "; ".join(fields if len(set(fields)) > 1 else fields[:1])
    return (
        f"The model was that of MESA Air (Olives et al., 2014), with a constant and {count} temporal basis "
        f"function{'s' * (count != 1)}, each with a regression of its own ({kinds}), and an exponential "
        "residual field that is independent between times. Parameters were estimated by profile likelihood."
    )
