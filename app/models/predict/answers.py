"""The columns of an answer, for rows and for weighted groups of them.

Predictions and exposures share them.
"""

from collections.abc import Iterator
from functools import cached_property, partial

import numpy as np
import polars as pl
from scipy import sparse

from app.models.extent import points_of
from app.models.model import FittedModel
from app.models.predict.batches import PART_ROWS
from app.models.spec import Reporting
from engine.compute.threads import aside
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
OUT_OF_RANGE = "out_of_range"
"""The status of a row with a covariate so far from the training range that the numbers would overflow."""
_STATUSES = ("ok", "imputed", "extrapolated", OUT_OF_RANGE)
"""A row gets the last that applies."""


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
        design = model.encoding.design(pl.DataFrame([*covariates, *computed.covariates]), points[:, -1])
        design.matrix[design.absurd, 1:] = 0
        self.absurd = design.absurd
        self.imputed = design.imputed | computed.filled
        outside = aside(partial(model.extent.excludes, points))
        self.points = points
        self.joint = model.posterior.at(points, design.matrix, options.method)
        self.extrapolated = design.beyond | outside()
        self.noise = self.joint.noise if options.target == "measurement" else np.zeros_like(self.joint.noise)
        progress(0.7, "Predicting")

    @cached_property
    def law(self) -> Law:
        """The distribution of each row's concentration, or of its measurement."""
        sigma = np.sqrt(self.joint.variance + self.noise)
        return Law(self.model.transform, self.joint.mean, sigma, self.model.posterior.model.tails)

    def for_rows(self) -> pl.DataFrame:
        """The answer's columns, with a row for each row."""
        mu, sigma = self.law.reported
        found = Averages(mu=mu, sigma=sigma, law=self.law)
        return self._table(found, absurd=self.absurd, extrapolated=self.extrapolated, imputed=self.imputed)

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
        """The answer's columns, with a row for each group. A group has any flag that one of its rows has.

        `weights` is (groups, rows), and each group's sum to one. The other arguments are for `p_more_days`.
        """

        def in_any_row(flag: Bools) -> Bools:
            return weights @ flag.astype(float) > 0

        table = self._table(
            self.averages(weights),
            absurd=in_any_row(self.absurd),
            extrapolated=in_any_row(self.extrapolated),
            imputed=in_any_row(self.imputed),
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
        return table.select(pl.exclude("status"), column, "status")

    def _table(self, found: Averages, *, absurd: Bools, extrapolated: Bools, imputed: Bools) -> pl.DataFrame:
        law = found.law
        columns = [
            law.mean,
            law.median,
            np.sqrt(law.variance),
            *law.interval(self.options.level),
            found.mu,
            found.sigma,
        ]
        if self.options.threshold is not None:
            columns.append(law.exceedance(self.options.threshold))
        failed = absurd | ~np.all([np.isfinite(column) for column in columns], axis=0)
        status = np.zeros(len(failed), np.uint32)
        for name, flag in (("imputed", imputed), ("extrapolated", extrapolated), (OUT_OF_RANGE, failed)):
            status[flag] = _STATUSES.index(name)
        table = pl.DataFrame(dict(zip(NUMBERS, columns, strict=False)))
        if failed.any():
            table = table.select(pl.when(~pl.Series(failed)).then(pl.all()).name.keep())
        return table.with_columns(status=pl.Series(_STATUSES).gather(status))


def batch_limits(model: FittedModel, *, drawing: bool) -> tuple[int, int]:
    """The most rows in a batch of a job, and the fewest that a person or a group counts as.

    Joint draws from some models take much more memory for each row, and for each place.
    """
    if drawing and isinstance(model.posterior.rule, AllReadings):
        return DRAW_LIMIT // 2, 1
    if drawing and model.posterior.model.field.has_long_memory:
        return _DRAWN_ROWS, _DRAWN_ROWS // _DRAWN_PLACES
    return PART_ROWS, 1


def blank_answers(options: Reporting, of_groups: bool = False) -> pl.DataFrame:
    """No rows, and the columns of an answer."""
    names = list(NUMBERS)
    if options.threshold is None:
        names.remove("p_exceed")
    if of_groups and options.more_than_days is not None:
        names.append(MORE_DAYS)
    return pl.DataFrame(schema={**dict.fromkeys(names, pl.Float64), "status": pl.String})


def spread(answers: pl.DataFrame, problem: pl.Series, unit: str | None) -> pl.DataFrame:
    """A row for each entry of `problem`: the next answer where it is null, else nulls with that status."""
    answered = problem.is_null()
    if not answered.all():
        position = pl.select(pl.when(answered).then(answered.cum_sum().cast(pl.Int64) - 1)).to_series()
        answers = answers.select(pl.all().gather(position)).with_columns(pl.col("status").fill_null(problem))
    return answers if unit is None else answers.with_columns(unit=pl.lit(unit))
