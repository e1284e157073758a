"""Estimation by marginal likelihood: the coefficients and the site fields are integrated out."""

from dataclasses import dataclass, replace

import numpy as np

from engine.compute.dense import cholesky
from engine.data import Data, Flag
from engine.estimate.adaptive.shaping import BETWEEN_SITES, Inputs
from engine.estimate.likelihood import Estimate, Preference, estimate, no_tick, usual_limits
from engine.estimate.screening import robust_sd
from engine.estimate.selection.select import Selection, Selector, WhiteRows, select
from engine.model.model import Model
from engine.neighbors.monitors import Monitors
from engine.parameters import Limits, Score
from engine.places import with_traits
from engine.solvers.by_site import BySite
from engine.solvers.exact import Exact
from engine.solvers.response import Response
from engine.solvers.site_gram import SiteColumns
from engine.solvers.solver import Gram, Solver
from engine.types import Floats, Ints, Tick

_BLOCKS = 6
_FAR_KM = 20
_TYPICAL_RANGE, _LOG_SD = 0.1, 1.5
_TYPICAL_SHARE = 0.15
"""Of the variance among the sites, that a group of covariates explains."""
_OFF_LEVEL_SDS = 6.0


@dataclass(frozen=True)
class _Settled:
    """A solver for a field and a noise that are known, so that the readings are whitened already."""

    data: Data
    gram: Gram

    def whiten(self, model: Model, data: Data | None = None) -> "_Settled":
        return replace(self, gram=replace(self.gram, model=model))

    def gradient(self, whitened: "_Settled") -> Score:
        return Score.none()


class Marginal:
    """Readings in time order, and in maxmin order within a time, with their values centered."""

    def __init__(self, data: Data, *, neighbors: int, exact: bool = False) -> None:
        self.neighbors, self.exact = neighbors, exact
        self.monitors, self.domain = Monitors(data.points), data.domain
        sound = data.value[data.extra == 0] if (data.extra == 0).sum() > 2 else data.value
        self.center = float(sound.mean())
        self.scale = float(sound.var()) or float(data.value.var()) or 1.0
        self.data = replace(data, value=data.value - self.center).take(self.monitors.time_order)
        self.site_of = self.monitors.site_of[self.monitors.time_order]
        site_means = np.bincount(self.site_of, self.data.value) / np.bincount(self.site_of)
        self.site_scale = max(robust_sd(site_means - np.median(site_means)) ** 2, 1e-3 * self.scale)
        """The variance among the sites' means."""

    def sample(self, size: int) -> Ints:
        """About so many readings: whole runs of time, spread over the record; or with one time, a patch."""
        n = len(self.data)
        if size > 0.6 * n:
            return np.arange(n)
        if self.domain.days == 0:
            return np.arange(size)
        starts = np.linspace(0, n - size // _BLOCKS, _BLOCKS).astype(int)
        return (starts[:, None] + np.arange(size // _BLOCKS)).ravel()

    def solver(
        self, model: Model, inputs: Inputs, rows: Ints | None = None, *, whole: bool = False
    ) -> Solver:
        """For all readings or for some, with neighbors chosen for this model's parameters.

        Unless `whole`, its readings may lack the inputs that never change at a site.
        """
        by_site = len(model.site_fields) == 1 and model.site_fields[0].width == len(self.monitors.places)
        by_site &= not (self.exact or whole)
        of_rows = inputs.of_rows if by_site else inputs.data
        data = replace(self.data, canonical_design=of_rows.canonical_design, replicates=of_rows.replicates)
        data = replace(data, points=self.coordinates(model, inputs), traits=model.field.traits)
        if rows is not None and len(rows) < len(data):
            data = data.take(rows)
        if self.exact:
            return Exact(data)
        response = Response.by_parts(model, data, self.neighbors)
        return BySite(response, inputs.at_sites[:, inputs.fixed]) if by_site else response

    def coordinates(self, model: Model, inputs: Inputs) -> Floats:
        """The readings' points as the space-time field sees them."""
        if model.traits is None:
            return self.data.points
        return with_traits(self.data.points, (inputs.at_sites @ model.traits)[self.site_of])

    def residual(self, gram: Gram, inputs: Inputs) -> Floats:
        """Each reading less the trend and the site field, in canonical order."""
        coefficients, at_knots = np.split(gram.unknowns.mean, [len(inputs.group_of)])
        fitted = inputs.of_rows.design @ coefficients[~inputs.fixed]
        fitted += (inputs.at_sites[:, inputs.fixed] @ coefficients[inputs.fixed])[self.monitors.site_of]
        if gram.model.site_fields:
            fitted += SiteColumns.of(gram.model, inputs.readings).matrix @ at_knots
        return np.asarray(inputs.readings.value - self.center - fitted)

    def limits(self, model: Model) -> Limits:
        limits, scale, km = usual_limits(self.domain, self.scale), self.scale, self.domain.km
        limits |= {parameter.name: (1e-7 * scale, 1e2 * scale) for parameter in model.trend.parameters}
        of_sites = {"variance": (1e-6 * scale, 1e2 * scale), "km": (1e-4 * km, 10 * km)}
        for site_field in model.site_fields:
            limits |= {
                one.name: of_sites[one.quantity] for one in site_field.parameters if one.quantity in of_sites
            }
        return limits

    def preferences(self, model: Model) -> list[Preference]:
        """Weak penalties that keep the estimate from corners which the data cannot tell apart."""
        preferences = []
        # Beyond what the data can show only the ratio of variance to range matters, and both would drift up.
        for part in model.field.parts:
            preferences.append(Preference({f"{part.name}.variance": 1}, self.scale, above_only=True))
            preferences.append(
                Preference({f"{part.name}.range_km": 1}, _FAR_KM * self.domain.km, above_only=True)
            )
            if self.domain.days:
                preferences.append(
                    Preference({f"{part.name}.range_days": 1}, self.domain.days, above_only=True)
                )
        # A few dozen sites can barely tell a short range from a nugget, and in either corner the intervals
        # near monitors are too narrow.
        for site_field in model.site_fields:
            smooth, *nuggets = (part.name for part in site_field.covariance.parts)
            preferences += [
                Preference({f"{part.name}.range_km": 1}, _TYPICAL_RANGE * self.domain.km, _LOG_SD)
                for part in site_field.covariance.parts
                if part.range_km
            ]
            preferences += [
                Preference({f"{smooth}.variance": 1, f"{one}.variance": -1}, 1.0, _LOG_SD) for one in nuggets
            ]
        # Nor can they tell how much the covariates explain, and a ridge's variance would often fall to zero.
        if ridge := model.trend.ridge:
            for k, (group, name) in enumerate(zip(ridge.variances, ridge.names, strict=True)):
                if group in BETWEEN_SITES and (count := (ridge.group_of == k).sum()):
                    preferences.append(
                        Preference({name: 1}, _TYPICAL_SHARE * self.site_scale / count, _LOG_SD)
                    )
        return preferences

    def estimate(
        self,
        solver: Solver,
        start: Model,
        *,
        tolerance: float,
        tick: Tick = no_tick,
        ridge_only: bool = False,
    ) -> Estimate:
        parameters = start.within(self.limits(start))
        if ridge_only:
            parameters = replace(parameters, entries=start.trend.parameters)
        return estimate(
            solver, start, parameters, preferences=self.preferences(start), tolerance=tolerance, tick=tick
        )

    def estimate_prior(self, gram: Gram, *, ridge_only: bool = False) -> Estimate:
        """Only the parameters of the ridge and the site fields, which need no pass over the readings."""
        start = gram.model
        entries = start.trend.parameters
        for site_field in () if ridge_only else start.site_fields:
            entries += site_field.parameters
        parameters = replace(start.within(self.limits(start)), entries=entries)
        solver = _Settled(self.data, gram)
        return estimate(solver, start, parameters, preferences=self.preferences(start), tolerance=0.05)

    def at_bounds(self, model: Model) -> tuple[str, ...]:
        """A ridge at its limit only says that a group of covariates does nothing, so it is left out."""
        of_ridge = {parameter.name for parameter in model.trend.parameters}
        return tuple(name for name in model.within(self.limits(model)).at_bounds() if name not in of_ridge)

    def discount_off_level(self, found: Estimate, solver: Solver) -> bool:
        """Give almost no weight to the worst site, if nothing comes near explaining its level. True if so."""
        site_fields = found.model.site_fields
        if not site_fields or site_fields[0].reach_km or found.model.sources:
            return False
        unknowns, sites = found.gram.unknowns, site_fields[0].width
        residual, precision = found.gram.prior.site_evidence(unknowns.mean, unknowns.covariance)
        residual, precision = residual[:sites], np.maximum(np.diag(precision)[:sites], 1e-300)
        scores = residual / np.sqrt(precision)
        worst = int(np.abs(scores).argmax())
        # One such site inflates the fitted variance, and shrinks every score: they are judged by each other.
        if abs(scores[worst]) <= max(
            _OFF_LEVEL_SDS * robust_sd(scores), min(_OFF_LEVEL_SDS, 0.75 * sites**0.5), 2.5
        ):
            return False
        rows = self.site_of == worst
        assert solver.data.extra is self.data.extra
        self.data.extra[rows] += 100 * rows.sum() * (residual[worst] / precision[worst]) ** 2
        self.data.flags[rows] |= Flag.OFF_LEVEL
        return True

    def sparse_trend(self, solver: Response | Exact, found: Estimate, selector: Selector) -> Selection:
        """Selection on pseudo-data from which the site fields are integrated out."""
        data, model = solver.data, found.model
        columns, blocks = data.columns_at(slice(None)), [WhiteRows.of_scatter(data, model.observation)]
        if model.site_fields:
            sites, at_knots = solver.site_columns(model), found.gram.site_regression
            columns -= sites.matrix @ at_knots
            # Each value's prior is one more row, which goes to the fold of its first reading.
            first = np.unique(sites.unknown_of, return_index=True)[1] // len(model.site_fields)
            blocks.append(
                WhiteRows.of(cholesky(found.gram.prior.site_precision).T @ at_knots, data.position[first])
            )
        return select([WhiteRows.of(solver.whiten_columns(model, columns), data.position), *blocks], selector)

    def in_canonical_order(self, data: Data) -> Data:
        """The readings that this was made from, with the weights that were lowered since."""
        back = np.argsort(self.monitors.time_order)
        return replace(data, extra=self.data.extra[back], flags=self.data.flags[back])
