"""The columns of an answer, for rows and for weighted groups of them.

Predictions and exposures share them.
"""

from collections.abc import Callable, Iterable, Iterator
from functools import cached_property, partial

import numpy as np
import polars as pl
from scipy import sparse

from app.models.extent import points_of
from app.models.model import FittedModel
from app.models.predict.batches import PART_ROWS
from app.models.predict.statuses import EXTRAPOLATED, IMPUTED, Caution, having, in_groups, status_columns
from app.models.predict.suspects import SecondOpinion
from app.models.spec import Reporting
from app.tables.names import shown
from engine.compute.threads import aside
from engine.full_weight import Widened
from engine.model.law import Law, tail_scales
from engine.predict.averages import Averages, averages
from engine.predict.contract import DRAW_BLOCK, streams_for
from engine.predict.counts import chance_of_more_days
from engine.predict.rules import AllReadings
from engine.predict.simulate.dense import DRAW_LIMIT
from engine.types import Bools, Floats, Progress, silent, span

NUMBERS = ("mean", "median", "sd", "lower", "upper", "mu", "sigma", "p_exceed")
MORE_DAYS = "p_more_days"
COUNT_DRAWS = 1024
"""The joint draws behind `p_more_days`, whose standard error is then at most 0.016."""
_DRAWN_ROWS, _DRAWN_PLACES = 30_000, 600
"""The most in a batch, for joint draws of a field with a long memory."""
_STATUS_COLUMNS = ("status", "status_reason")
_BELOW_ZERO = (
    "Some lower bounds are below zero, though no reading is. The transform 'none' allows that. Fit again "
    "with the transform 'log', 'sqrt' or 'auto', which do not."
)

Warn = Callable[[Iterable[str]], None]
"""Told the warnings of some work."""


def unheard(warnings: Iterable[str]) -> None:
    """The `Warn` that tells nobody."""


class Answers:
    """Predictions at one or more rows, which all have a place and, if the model needs one, a time."""

    def __init__(
        self,
        model: FittedModel,
        core: pl.DataFrame,
        covariates: pl.DataFrame,
        options: Reporting,
        progress: Progress = silent,
    ) -> None:
        self.model, self.options = model, options
        computed = model.recipe.compute(core, model.layout, span(progress, 0.0, 0.3))
        progress(0.3, "Predicting")
        points = points_of(core, model.layout)
        covariates = pl.DataFrame([*covariates, *computed.covariates])
        design = model.encoding.design(covariates, points[:, -1])
        design.matrix[design.absurd, 1:] = 0
        self.absurd = design.absurd
        off_area = aside(partial(model.extent.off_area, points))
        self.points, self.design = points, design.matrix
        self.joint = model.posterior.at(points, design.matrix, options.method)
        beyond = model.encoding.beyond(covariates, np.flatnonzero(design.beyond))
        blank = model.encoding.blank(covariates, np.flatnonzero(design.imputed))
        filled = [(name, np.flatnonzero(rows)) for name, rows in computed.filled_by.items()]
        outside = [
            ("dates", np.flatnonzero(model.extent.off_dates(points))),
            ("area", np.flatnonzero(off_area())),
            *beyond.items(),
        ]
        self.cautions = [
            Caution(status=status, reason=reason, rows=rows)
            for status, found in ((EXTRAPOLATED, outside), (IMPUTED, [*blank.items(), *filled]))
            for reason, rows in found
            if len(rows)
        ]
        self.warnings = [_far_out(model, name) for name in beyond]
        """They hold no counts, so that those of a job's batches merge. Each table of answers may add one."""
        self.noise = self.joint.noise if options.target == "measurement" else np.zeros_like(self.joint.noise)
        progress(0.7, "Predicting")

    @cached_property
    def law(self) -> Law:
        """The distribution of each row's concentration, or of its measurement."""
        sigma = np.sqrt(self.joint.variance + self.noise)
        return Law(self.model.transform, self.joint.mean, sigma, self.model.posterior.model.tails)

    @cached_property
    def _second_opinion(self) -> SecondOpinion:
        noisy = self.options.target == "measurement"
        return SecondOpinion(self.model, self.points, self.design, self.law, noisy=noisy)

    @cached_property
    def _of_rows(self) -> tuple[Widened, list[Caution]]:
        widened, suspects = self._second_opinion.for_rows()
        return widened, [*self.cautions, *suspects]

    def having(self, status: str) -> Bools:
        """For each row, whether it has a reason for this status, even if another status wins."""
        return having(self._of_rows[1], status, len(self.points))

    def exceedance(self, threshold: float) -> Floats:
        """Each row's chance of being above a threshold, as it is reported."""
        return self._of_rows[0].exceedance(threshold)

    def for_rows(self) -> pl.DataFrame:
        """The answer's columns, with a row for each row."""
        mu, sigma = self.law.reported
        widened, cautions = self._of_rows
        return self._table(widened, mu=mu, sigma=sigma, absurd=self.absurd, cautions=cautions)

    def averages(self, weights: sparse.csr_array) -> Averages:
        """The distribution of each group's mean, for `weights` of (groups, rows)."""
        with np.errstate(over="ignore", invalid="ignore"):
            return averages(self.joint, weights, self.law, self.noise)

    def draws(self, count: int, seed: int, batch: int, progress: Progress = silent) -> Iterator[Floats]:
        """(rows, some) joint draws of the concentrations. Asking for more leaves the first as they were."""
        noisy = count > 0 and self.noise.any()
        rank = np.argsort(np.lexsort(self.points.T)) if noisy else None  # so that row order does not matter
        for done in range(0, count, DRAW_BLOCK):
            progress(done / count, "Drawing")
            streams = streams_for(seed, batch, done // DRAW_BLOCK)
            values = self.joint.draws(streams)
            if noisy:
                values += np.sqrt(self.noise)[:, None] * streams.own.standard_normal(values.shape)[rank]
            if (tails := self.model.posterior.model.tails) != 1:
                # All errors of one draw come from the same normal, so that any mean has the same tails.
                shares, scales = zip(*tail_scales(tails), strict=True)
                scale = np.random.default_rng([seed, done, 0, 1]).choice(scales, DRAW_BLOCK, p=shares)
                values = self.joint.mean[:, None] + (values - self.joint.mean[:, None]) * scale
            yield self.model.transform.back(values[:, : count - done])

    def for_groups(
        self, weights: sparse.csr_array, seed: int = 0, batch: int = 0, progress: Progress = silent
    ) -> pl.DataFrame:
        """The answer's columns, with a row for each group.

        A group has any caution that one of its rows has, but is `suspect` only if its own mean would change.
        `weights` is (groups, rows), and each group's sum to one. The other arguments are for `p_more_days`.
        """
        found = self.averages(weights)
        widened, suspects = self._second_opinion.for_groups(found.law, weights)
        table = self._table(
            widened,
            mu=found.mu,
            sigma=found.sigma,
            absurd=weights @ self.absurd.astype(float) > 0,
            cautions=[*in_groups(self.cautions, weights), *suspects],
        )
        options = self.options
        if options.more_than_days is None or options.threshold is None:
            return table
        chance = chance_of_more_days(
            self.draws(COUNT_DRAWS, seed, batch, progress),
            weights,
            time=self.points[:, -1],
            limit=options.threshold,
            days=options.more_than_days,
        )
        column = pl.when(pl.col("mean").is_not_null()).then(pl.Series(chance)).alias(MORE_DAYS)
        return table.select(pl.exclude(_STATUS_COLUMNS), column, *_STATUS_COLUMNS)

    def _table(
        self, widened: Widened, *, mu: Floats, sigma: Floats, absurd: Bools, cautions: list[Caution]
    ) -> pl.DataFrame:
        law, options = widened.law, self.options
        columns = {
            "mean": law.mean,
            "median": law.median,
            "sd": np.sqrt(law.variance),
            "lower": widened.quantile(0.5 - options.level / 2),
            "upper": widened.quantile(0.5 + options.level / 2),
            "mu": mu,
            "sigma": sigma,
        }
        columns |= {name: widened.exceedance(limit) for name, limit in options.threshold_columns.items()}
        columns |= {name: widened.quantile(level) for name, level in options.quantile_columns.items()}
        failed = absurd | ~np.all([np.isfinite(column) for column in columns.values()], axis=0)
        below_zero = any((columns[name][~failed] < 0).any() for name in ("lower", *options.quantile_columns))
        if below_zero and self.model.has_no_negative_reading:
            self.warnings.append(_BELOW_ZERO)
        table = pl.DataFrame(columns)
        if failed.any():
            table = table.select(pl.when(~pl.Series(failed)).then(pl.all()).name.keep())
        return table.hstack(status_columns(cautions, failed))


def _far_out(model: FittedModel, name: str) -> str:
    """The warning for a covariate that is beyond its range."""
    term = next(term for term in model.encoding.terms if term.kind == "numeric" and term.source == name)
    return (
        f"The covariate {shown(name)} is far outside its range at the monitors, {term.low:.4g} to "
        f"{term.high:.4g}, in the rows whose `status_reason` names it. Their numbers may be far off. Check "
        "its unit and its missing codes."
    )


def batch_limits(model: FittedModel, *, drawing: bool) -> tuple[int, int]:
    """The most rows in a batch of a job, and the fewest that a person or a group counts as.

    Joint draws from some models take much more memory for each row, and for each place.
    """
    if drawing and isinstance(model.posterior.rule, AllReadings):
        return DRAW_LIMIT // 2, 1
    if drawing and model.posterior.model.field.has_long_memory:
        return _DRAWN_ROWS, _DRAWN_ROWS // _DRAWN_PLACES
    return PART_ROWS, 1


def number_names(options: Reporting) -> list[str]:
    """The columns of numbers that a row's answer has."""
    always = [name for name in NUMBERS if name != "p_exceed"]
    return [*always, *options.threshold_columns, *options.quantile_columns]


def blank_answers(options: Reporting, of_groups: bool = False) -> pl.DataFrame:
    """No rows, and the columns of an answer."""
    names = number_names(options)
    if of_groups and options.more_than_days is not None:
        names.append(MORE_DAYS)
    return pl.DataFrame(
        schema={**dict.fromkeys(names, pl.Float64), **dict.fromkeys(_STATUS_COLUMNS, pl.String)}
    )


def spread(answers: pl.DataFrame, problem: pl.Series, unit: str | None) -> pl.DataFrame:
    """A row for each entry of `problem`: the next answer where it is null, else nulls, and that entry."""
    answered = problem.is_null()
    if not answered.all():
        position = pl.select(pl.when(answered).then(answered.cum_sum().cast(pl.Int64) - 1)).to_series()
        answers = answers.select(pl.all().gather(position))
        answers = answers.with_columns(pl.col(name).fill_null(problem) for name in _STATUS_COLUMNS)
    return answers if unit is None else answers.with_columns(unit=pl.lit(unit))
