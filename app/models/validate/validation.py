"""Cross-validation: fits each model on each fold's training readings, and predicts the readings held out."""

import numpy as np
import polars as pl
from scipy import sparse

from app.errors import InputError
from app.layers.recipe import Recipe
from app.models.engine_work import engine_work
from app.models.fit.checking import check_spec
from app.models.fit.fitting import fit_model
from app.models.fit.limits import below_limit
from app.models.model import FittedModel
from app.models.ordering import site_numbers
from app.models.predict.answers import Answers
from app.models.predict.batches import PART_ROWS
from app.models.presets.site_types import check_type_column
from app.models.spec import Reporting, ValidationSpec
from app.models.validate.contenders import contenders_of
from app.models.validate.horizons import forecasts
from app.models.validate.report import ValidationReport, score
from app.models.validate.split import Split
from app.models.validate.type_scores import TypeScorer, type_column
from app.tables.rows import Observations
from engine.model.transform import FLOOR_SHARE
from engine.types import Bools, Progress, silent, span

__all__ = ["ValidationReport", "count_folds", "run_fold", "score", "validate"]


def validate(
    observations: Observations,
    spec: ValidationSpec,
    progress: Progress = silent,
    recipe: Recipe | None = None,
) -> tuple[ValidationReport, pl.DataFrame]:
    """The report, and the held-out predictions."""
    count = count_folds(observations, spec, recipe)
    frames = [
        run_fold(observations, spec, k, span(progress, k / count, (k + 1) / count), recipe)
        for k in range(count)
    ]
    return score(observations, spec, frames)


def count_folds(observations: Observations, spec: ValidationSpec, recipe: Recipe | None = None) -> int:
    """The count of pieces of work: one for each model and fold, or each model if its covariance is reused."""
    contenders = contenders_of(spec, observations.layout)
    for contender in contenders:
        check_spec(contender.spec, contender.layout, recipe)
    check_type_column(type_column(spec), observations.layout)
    split = Split.of(observations, spec)
    TypeScorer(split.reference, spec)  # which refuses unusable types now, and not after all the fits
    return len(contenders) * (1 if spec.reuse_covariance else split.folds.count)


def run_fold(
    observations: Observations,
    spec: ValidationSpec,
    index: int,
    progress: Progress = silent,
    recipe: Recipe | None = None,
) -> pl.DataFrame:
    """One piece of work, as a table that only `score` reads."""
    split = Split.of(observations, spec)
    folds = split.folds
    if spec.reuse_covariance:
        number, wanted = index, list(range(folds.count))
    else:
        number, fold = divmod(index, folds.count)
        wanted = [fold]
    contender = contenders_of(spec, observations.layout)[number]
    known = contender.conformed(split.reference if contender.alone else split.whole)
    whole = None
    if spec.reuse_covariance:
        whole = fit_model(known, contender.spec, span(progress, 0, 0.3), recipe)
        progress = span(progress, 0.3, 1)
    frames = []
    for done, fold in enumerate(wanted):
        step = span(progress, done / len(wanted), (done + 0.9) / len(wanted))
        try:
            training = contender.conformed(split.training(fold, alone=contender.alone))
            model = fit_model(training, contender.spec, step, recipe, whole)
        except InputError as error:
            raise InputError(f"In fold {fold + 1} of {folds.count}: {error}") from None
        held = folds.fold_of == fold
        if spec.scheme == "horizon":
            table = forecasts(model, split.reference, held, spec, _held_out, known=known)
        else:
            table = _held_out(model, split.reference, held)
        frames.append(table.with_columns(model=number, fold=fold + 1))
    return pl.concat(frames)


def _held_out(model: FittedModel, observations: Observations, held: Bools) -> pl.DataFrame:
    """Each reading's prediction, and beside it that of its site's mean. Whole sites go in batches.

    A site's mean is of the readings that have a value, so those below a limit are averaged apart.
    """
    rows = pl.Series("row", np.flatnonzero(held))
    site = site_numbers(observations.core[rows])
    below = below_limit(observations.core)[held]
    batch = (np.cumsum(np.bincount(site)) // PART_ROWS)[site]
    frames = []
    for number in np.unique(batch):
        some = rows.filter(batch == number)
        group = np.unique((2 * site + below)[batch == number], return_inverse=True)[1]
        weights = sparse.csr_array((1 / np.bincount(group)[group], (group, np.arange(len(some)))))
        test = observations.take(some)
        covariates = pl.DataFrame([test.covariates[name] for name in model.covariates])
        with engine_work():
            answers = Answers(model, test.core, covariates, Reporting(target="measurement"))
            means = answers.averages(weights)
            frames.append(
                answers.for_rows().select(
                    some,
                    "mu",
                    "sigma",
                    "status",
                    law_mu=answers.law.mu,
                    law_sigma=answers.law.sigma,
                    site_mu=means.mu[group],
                    site_sigma=means.sigma[group],
                    site_matched_mu=means.law.mu[group],
                    site_matched_sigma=means.law.sigma[group],
                )
            )
    positive = [monitor.mean for monitor in model.monitors if monitor.mean > 0]
    return pl.concat(frames).with_columns(
        transform=pl.lit(model.transform.name),
        floor=pl.lit(model.transform.floor, pl.Float64),
        shift=model.transform.shift,
        tails=model.posterior.model.tails,
        least=FLOOR_SHARE * float(np.median(positive or [1.0])),
        converged=model.summary.converged,
        sources_used=sum(source.used for source in model.summary.sources),
    )
