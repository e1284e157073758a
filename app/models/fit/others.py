"""The readings of the sources beyond the reference: screened, calibrated and described."""

from dataclasses import dataclass, replace

import numpy as np
import polars as pl

from app.errors import InputError
from app.layers.recipe import Recipe
from app.models.encoding import Encoding
from app.models.extent import points_of
from app.models.fit.limits import below_limit, substituted, unstuck
from app.models.presets import preset_of
from app.models.sources import MOST_SOURCES, labels_of
from app.models.spec import ModelSpec
from app.models.summary import Estimated, SourceSummary, SuspectMonitor
from app.tables.covariates import covariates_like
from app.tables.names import listed
from app.tables.options import Layout
from app.tables.rows import Observations
from engine.data import Censored, Data, canonical_order
from engine.estimate.calibrating import calibrate, follows
from engine.estimate.composite.drive_bys import calibrate_passing, is_moving
from engine.estimate.screening import Suspects
from engine.estimate.sensors import screen_sensors
from engine.model.calibration import Calibration
from engine.model.transform import Transform, typical_level
from engine.places import with_source
from engine.posterior import Posterior
from engine.types import Floats

_LISTED = 1000


def split_off(observations: Observations, spec: ModelSpec) -> tuple[Observations, dict[str, Observations]]:
    """The reference's rows, and those of each other source by its name."""
    if spec.sources is None and "pollutant" not in observations.core.columns:
        return observations, {}
    labels = labels_of(observations, spec)
    if len(labels.names) > MOST_SOURCES:
        raise InputError(
            f"There are {len(labels.names)} sources beyond the reference ({listed(labels.names, 6)}), and "
            f"the most is {MOST_SOURCES}. The column in 'sources' should name kinds of instrument, not "
            "devices."
        )
    others = {name: observations.take((labels.name == name).arg_true()) for name in labels.names}
    return observations.take(labels.name.is_null().arg_true()), others


@dataclass(frozen=True, kw_only=True)
class SourceRows:
    """One source's rows, in canonical order."""

    core: pl.DataFrame
    points: Floats
    design: Floats
    terms: Floats
    """Of its calibration. A related pollutant has none."""

    @classmethod
    def of(
        cls, rows: Observations, spec: ModelSpec, *, layout: Layout, encoding: Encoding, recipe: Recipe
    ) -> "SourceRows":
        """`layout` is that of the model, whose covariates the rows must have."""
        points = points_of(rows.core, rows.layout)
        order = canonical_order(points, rows.core["value"].to_numpy())
        rows, points = rows.take(pl.Series(order)), points[order]
        is_pollutant = "pollutant" in rows.core.columns and rows.core["pollutant"][0] is not None
        terms = [] if spec.sources is None or is_pollutant else spec.sources.calibrate_with
        names = [*(name for name in encoding.needs if name not in recipe.names), *terms]
        kinds = {name: layout.covariates[name] for name in names}
        given = covariates_like(kinds, rows.covariates, "the new readings", "model")
        computed = recipe.compute(rows.core, rows.layout).covariates
        design = encoding.design(pl.DataFrame([*given, *computed]), points[:, -1])
        values = [given[name].to_numpy() for name in terms]
        if (
            absurd := design.absurd
            | (np.abs(np.array([rows.core["value"].to_numpy(), *values])) > 1e50).any(axis=0)
        ).any():
            raise InputError(
                f"{int(absurd.sum()):,} readings have a value or a covariate absurdly far from the "
                f"reference's, the first at '{rows.core['site_id'][int(absurd.argmax())]}'. Declare such "
                "codes in 'missing'."
            )
        terms_table = np.column_stack([np.empty((len(points), 0)), *values])
        return cls(core=rows.core, points=points, design=design.matrix, terms=terms_table)

    def calibrated(self, calibration: Calibration) -> "Calibrated":
        return Calibrated(
            core=self.core.select("site_id", below=pl.Series(below_limit(self.core))),
            points=self.points,
            design=self.design,
            value=calibration.to_reference(substituted(self.core), self.terms),
            limit=calibration.to_reference(self.core["value"].to_numpy(), self.terms),
        )


@dataclass(frozen=True, kw_only=True)
class Calibrated:
    """One source's rows on the model's scale, in canonical order."""

    core: pl.DataFrame
    """`site_id` and `below`."""
    points: Floats
    design: Floats
    value: Floats
    limit: Floats

    def take(self, rows: np.ndarray) -> "Calibrated":
        return Calibrated(
            core=self.core[rows],
            points=self.points[rows],
            design=self.design[rows],
            value=self.value[rows],
            limit=self.limit[rows],
        )

    def data(self, number: int, suspects: Suspects) -> Data:
        """As the readings of the source of this number."""
        return Data.merged(
            with_source(self.points, number),
            self.value,
            self.design,
            kind=np.full(len(self.value), number),
            extra=suspects.extra,
            flags=suspects.flags,
            censored=Censored.of(below_limit(self.core), self.limit),
        )


def screened(core: pl.DataFrame, points: Floats, value: Floats, design: Floats, spec: ModelSpec) -> Suspects:
    if preset_of(spec).sources_move or not spec.screen:
        return Suspects.none(len(value))
    return unstuck(screen_sensors(points, value, design), core)


def counts_of(core: pl.DataFrame, points: Floats, suspects: Suspects) -> dict[str, object]:
    """The fields of a `SourceSummary` that an update changes."""
    return {
        "n_readings": core.height,
        "n_devices": len(np.unique(points[:, :-1], axis=0)),
        "n_suspect_readings": int(suspects.wild.sum()),
        "suspect_devices": [
            SuspectMonitor(site_id=core["site_id"][int(rows[0])], reason=reason, n_readings=len(rows))
            for rows, reason in suspects.monitors[:_LISTED]
        ],
    }


@dataclass(frozen=True, kw_only=True)
class Others:
    """The sources of a fit."""

    calibrations: tuple[Calibration, ...] = ()
    """Of those that are used."""
    data: Data | None = None
    summaries: tuple[SourceSummary, ...] = ()
    """Of all, without what the fit is yet to estimate."""

    @classmethod
    def of(
        cls,
        sources: dict[str, SourceRows],
        reference: Data,
        transform: Transform,
        spec: ModelSpec,
        known: tuple[Calibration, ...] | None = None,
    ) -> "Others":
        """With `known`, those calibrations are kept."""
        calibrations, data, summaries = list[Calibration](), None, []
        for name, rows in sources.items():
            values = substituted(rows.core)
            own = _transform_for(name, values, transform, reference)
            suspects = screened(rows.core, rows.points, own.forward(values), rows.design, spec)
            if known is None:
                calibration = _calibration(name, own, rows, suspects, reference, spec)
            else:
                calibration = next((one for one in known if one.name == name), None)
            used = calibration is not None and follows(calibration)
            counts = counts_of(rows.core, rows.points, suspects)
            summaries.append(
                SourceSummary.model_validate(
                    {"name": name, "used": used} | counts | _slopes(calibration, spec)
                )
            )
            if calibration is not None and used:
                calibrations.append(calibration)
                suspects = replace(suspects, extra=suspects.extra / calibration.gain**2)
                more = rows.calibrated(calibration).data(len(calibrations), suspects)
                data = more if data is None else data.joined(more)
        if known is not None and len(calibrations) < len(known):
            raise InputError("A source has no readings here, so the covariance cannot be reused.")
        return cls(calibrations=tuple(calibrations), data=data, summaries=tuple(summaries))


def _transform_for(name: str, values: Floats, transform: Transform, reference: Data) -> Transform:
    """The reference's, with its floor and its shift in proportion to what the source reads."""
    if transform.name == "none":
        return Transform("none")
    if transform.name == "sqrt":
        return transform
    if values.max() <= 0:
        raise InputError(f"No reading of '{name}' is above zero, so it has no log. Leave it out.")
    ratio = typical_level(values) / float(transform.back(np.median(reference.value, keepdims=True))[0])
    return Transform("log", ratio * (transform.floor or 0.0), ratio * transform.shift)


def _calibration(
    name: str, transform: Transform, rows: SourceRows, suspects: Suspects, reference: Data, spec: ModelSpec
) -> Calibration | None:
    if preset_of(spec).sources_move and is_moving(rows.points) and not is_moving(reference.points):
        return calibrate_passing(
            name,
            transform,
            points=rows.points,
            values=substituted(rows.core),
            terms=rows.terms,
            design=rows.design,
            reference_points=reference.points,
            reference=reference.value,
            reference_design=reference.design,
        )
    sound = suspects.extra == 0
    # The substitutes of censored readings stay, since to leave out the low readings would flatten the gain.
    of_reference = reference.extra == 0
    if not sound.any() or not of_reference.any():
        return None
    return calibrate(
        name,
        transform,
        points=rows.points[sound],
        values=substituted(rows.core)[sound],
        terms=rows.terms[sound],
        reference_points=reference.points[of_reference],
        reference=reference.value[of_reference],
    )


def _slopes(calibration: Calibration | None, spec: ModelSpec) -> dict[str, object]:
    if calibration is None:
        return {}
    errors = np.sqrt(np.diag(calibration.covariance))
    gain, *terms = (
        Estimated(value=value, standard_error=error)
        for value, error in zip(calibration.slopes, errors, strict=True)
    )
    return {
        "n_pairs": calibration.pairs,
        "n_collocated": calibration.collocated,
        "shift": calibration.transform.shift,
        "gain": gain,
        "calibration": dict(zip(spec.sources.calibrate_with, terms, strict=False)) if spec.sources else {},
    }


def described(
    summaries: tuple[SourceSummary, ...], posterior: Posterior, transform: Transform
) -> list[SourceSummary]:
    """With the offsets and the variances that the fit found."""
    model, found = posterior.model, {}
    parts = [
        part for one in (model.field, *(one.covariance for one in model.site_fields)) for part in one.parts
    ]
    for number, calibration in enumerate(model.sources, 1):
        if model.covariates is None:
            at = len(posterior.trend.mean) - len(model.sources) + number - 1
        else:
            (at,) = np.flatnonzero(model.covariates.column_of == posterior.data.width + number - 1).tolist()
        variances = {part.name.split()[0]: part.variance for part in parts if part.source == number}
        found[calibration.name] = _levels(
            calibration,
            transform,
            offset=posterior.trend.mean[at],
            variance=posterior.trend.covariance[at, at],
        ) | {"variances": variances | {"noise": float(model.observation.by_kind[number])}}
    return [summary.model_copy(update=found.get(summary.name, {})) for summary in summaries]


def _levels(
    calibration: Calibration, transform: Transform, *, offset: float, variance: float
) -> dict[str, object]:
    """The source's offset on its own scale, and its ratio, given the offset that the trend has for it."""
    truth, gain = calibration.level - offset, calibration.gain
    at = np.r_[truth, calibration.means]
    error = np.sqrt(gain**2 * variance + at @ calibration.covariance @ at)
    levels: dict[str, object] = {
        "offset": Estimated(value=calibration.center - at @ calibration.slopes, standard_error=error)
    }
    low, typical, high = transform.back(truth + np.sqrt(variance) * np.array([-1, 0, 1]))
    if typical > 0:
        ratio = float(calibration.transform.back(np.array(calibration.center))) / typical
        levels["ratio"] = Estimated(value=ratio, standard_error=abs(ratio) * (high - low) / (2 * typical))
    return levels


def source_warnings(sources: list[SourceSummary]) -> list[str]:
    found = []
    for source in sources:
        if source.gain is None:
            found.append(
                f"The {source.n_readings:,} readings of '{source.name}' were not used: too few of them are "
                "at a time when the reference has one. Give both the same days, or the same daily means."
            )
        elif not source.used:
            found.append(
                f"The {source.n_readings:,} readings of '{source.name}' were not used: they do not clearly "
                f"follow the reference (gain {source.gain.value:.2g}, standard error "
                f"{source.gain.standard_error:.2g})."
            )
        elif source.suspect_devices or source.n_suspect_readings:
            devices = sorted({one.site_id for one in source.suspect_devices})
            named = f" ({listed(devices, 5)})" if devices else ""
            found.append(
                f"Of '{source.name}', {len(devices):,} devices{named} and {source.n_suspect_readings:,} "
                "single readings were given less weight. See 'sources'."
            )
    return found
