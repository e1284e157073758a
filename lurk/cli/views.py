"""A model's summary and a validation's report, as plain text."""

import textwrap
from collections.abc import Sequence

from app.maps.calibrations import calibration_terms
from app.models.summary import ModelSummary
from app.models.validate.breakdowns import group_labels
from app.models.validate.report import ValidationReport

Cell = str | float | None

_MOST_DEVICES = 10
_SCORES = {
    "rmse": "RMSE",
    "bias": "Bias",
    "r2": "R2",
    "r2_between": "R2 between",
    "r2_within": "R2 within",
    "crps": "CRPS",
    "log_score": "Log score",
    "coverage": "Coverage",
    "interval_score": "Interval score",
}
_GROUP_SCORES = {
    "observed": "Observed",
    "rmse": "RMSE",
    "bias": "Bias",
    "crps": "CRPS",
    "coverage": "Coverage",
    "below": "Below",
    "above": "Above",
    "interval_score": "Interval score",
}
_BREAKDOWNS = {
    "by_season": "By season",
    "by_level": "By predicted level",
    "by_distance": "By km to nearest monitor",
}


def text_table(header: Sequence[str], rows: Sequence[Sequence[Cell]]) -> str:
    def text(cell: Cell) -> str:
        if isinstance(cell, str):
            return "".join(letter if letter.isprintable() else "?" for letter in cell)
        return "-" if cell is None else f"{cell:,.0f}" if 1000 <= abs(cell) < 1e9 else f"{cell:.3g}"

    lines = [list(header), *([text(cell) for cell in row] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join(
        "  ".join([line[0].ljust(widths[0]), *map(str.rjust, line[1:], widths[1:])]) for line in lines
    )


def _posterior(summary: ModelSummary) -> str:
    """Of a fit by MCMC."""
    if "r_hat" not in summary.details:
        return ""
    rows: list[list[Cell]] = [
        [name, row["median"], row["lower"], row["upper"], f"{row['r_hat']:.3f}", row["ess_bulk"]]
        for key in ("parameters", "coefficients")
        for name, row in summary.details.get(key, {}).items()
    ]
    return text_table(["Posterior", "Median", "2.5%", "97.5%", "R-hat", "ESS"], rows)


def _sources(summary: ModelSummary) -> list[str]:
    """Tables of the other sources' counts, their calibrations and their suspect devices."""
    counts: list[list[Cell]] = []
    terms: list[list[Cell]] = []
    suspects: list[list[Cell]] = []
    for one in summary.sources:
        devices = one.suspect_devices
        numbers = (one.n_readings, one.n_devices, one.n_pairs, one.n_collocated, one.n_suspect_readings)
        counts.append([one.name, "yes" if one.used else "no", *(f"{n:,}" for n in (*numbers, len(devices)))])
        terms += [
            [f"{one.name}, {name}", term.value, term.standard_error] for name, term in calibration_terms(one)
        ]
        suspects += [
            [f"{one.name}, {device.site_id}", f"{device.n_readings:,}", device.reason]
            for device in devices[:_MOST_DEVICES]
        ]
        if len(devices) > _MOST_DEVICES:
            suspects.append([f"{one.name}, {len(devices) - _MOST_DEVICES:,} more", None, "see --json"])
    header = ["Used", "Readings", "Devices", "Paired", "Collocated", "Suspect readings", "Suspect devices"]
    tables = [
        (["Other source", *header], counts),
        (["Calibration", "Estimate", "SE"], terms),
        (["Suspect device", "Readings", "Why"], suspects),
    ]
    return [text_table(names, rows) for names, rows in tables if rows]


def describe_model(summary: ModelSummary) -> str:
    dates = f", {summary.start} to {summary.end}" if summary.start else ""
    unit = f", in {summary.unit}" if summary.unit else ""
    censored = f" Below a detection limit: {summary.n_censored:,}." if summary.n_censored else ""
    heading = (
        f"Preset {summary.preset}, transform {summary.transform}: {summary.n_observations:,} readings at "
        f"{summary.n_sites:,} sites{dates}{unit}.{censored}\nLog-likelihood {summary.log_likelihood:,.1f}."
    )
    effects: list[list[Cell]] = [
        [one.name, one.coefficient, one.standard_error, one.standardized, one.percent_per_sd, one.vif]
        for one in summary.effects
    ]
    shares = summary.variance_shares
    parts: list[list[Cell]] = [
        [part.name, f"{shares[part.name]:.0%}", part.variance, part.range_km or None, part.range_days]
        for part in summary.covariance.parts
    ]
    trend: list[Cell] = ["trend", f"{shares['trend']:.0%}", None, None, None]
    noise: list[Cell] = ["noise", f"{shares['noise']:.0%}", summary.covariance.nugget, None, None]
    sections = [
        heading,
        text_table(
            ["Covariate", "Coefficient", "SE", "Per SD", "% per SD", "VIF"],
            [["(intercept)", summary.intercept, None, None, None, None], *effects],
        ),
        text_table(["Part", "Share", "Variance", "Range km", "Range days"], [trend, *parts, noise]),
        *_sources(summary),
        _posterior(summary),
        "\n".join(
            textwrap.fill(note, 100, initial_indent="- ", subsequent_indent="  ") for note in summary.notes
        ),
    ]
    return "\n\n".join(filter(None, sections))


def _breakdowns(report: ValidationReport) -> list[str]:
    """A table for each way of grouping the readings."""
    tables = []
    for key, title in _BREAKDOWNS.items():
        rows: list[list[Cell]] = [
            [
                f"{model.name}, {label}",
                str(one.n),
                str(one.n_sites),
                *(getattr(one, name) for name in _GROUP_SCORES),
            ]
            for model in report.models
            for one, label in zip(getattr(model, key), group_labels(getattr(model, key)), strict=True)
        ]
        if rows:
            tables.append(text_table([title, "n", "Sites", *_GROUP_SCORES.values()], rows))
    return tables


def _reliability(report: ValidationReport) -> list[str]:
    """A table of each threshold's scores, and one of its bins with a column for each threshold."""
    totals: list[list[Cell]] = []
    bins: list[list[Cell]] = []
    for model in report.models:
        cells: dict[tuple[float, float], list[Cell]] = {}
        for k, one in enumerate(model.reliability):
            name = f"{model.name}, above {one.threshold:.12g}"
            totals.append([name, str(one.n_exceeded), f"{one.n_expected:.1f}", one.brier, one.brier_skill])
            for own in one.bins:
                row = cells.setdefault((own.low, own.high), [None] * len(model.reliability))
                row[k] = f"{own.observed:.1%} of {own.n}"
        bins += [[f"{model.name}, {low:.0%} to {high:.0%}", *cells[low, high]] for low, high in sorted(cells)]
    if not totals:
        return []
    thresholds = [f"Above {one.threshold:.12g}" for one in report.models[0].reliability]
    return [
        text_table(["Exceedances", "Observed", "Expected", "Brier score", "Brier skill"], totals),
        text_table(["By predicted chance", *thresholds], bins),
    ]


def describe_validation(report: ValidationReport) -> str:
    reused = ", with the covariance reused" if report.covariance_reused else ""
    sections = [
        f"Scheme {report.scheme}, {report.folds} folds{reused}. Coverage is of {report.level:.0%} intervals."
    ]
    if report.readings and report.readings.sources:
        sections[0] += " Only the reference is scored."
    for title, level in (("Single readings", "daily"), ("Site means", "site_means")):
        rows = [
            [f"{model.name}, {scale}", str(scores.n), *(getattr(scores, key) for key in _SCORES)]
            for model in report.models
            for scale, scores in (
                (report.unit or "concentration", getattr(model, level).concentration),
                (f"{model.transform} scale", getattr(model, level).model_scale),
            )
            if scores is not None and scale != "none scale"
        ]
        sections.append(text_table([title, "n", *_SCORES.values()], rows))
    below: list[list[Cell]] = [
        [
            model.name,
            str(one.n),
            str(one.n_censored),
            f"{one.observed:.1%}",
            f"{one.predicted:.1%}",
            one.brier,
        ]
        for model in report.models
        if (one := model.below_limit)
    ]
    if below:
        header = [
            "Below the limit",
            "n",
            "Censored, not scored above",
            "Observed",
            "Predicted",
            "Brier score",
        ]
        sections.append(text_table(header, below))
    sections += [*_breakdowns(report), *_reliability(report)]
    by_type: list[list[Cell]] = [
        [f"{model.name}, {one.type}", what, str(scores.n), scores.rmse, scores.r2]
        for model in report.models
        for one in model.by_type
        for what, scores in {
            "readings": one.readings,
            "long-term means": one.long_term,
            "de-trended": one.detrended,
            **one.campaigns,
        }.items()
        if scores is not None
    ]
    if by_type:
        sections.append(text_table(["By type of site", "Of", "n", "RMSE", "R2"], by_type))
    if report.horizons:
        ahead = [list(one.model_dump().values()) for one in report.horizons]
        header = ["Minutes", "n", "RMSE", "Correlation", "RMSE, model's scale", "CRPS", "Coverage"]
        sections.append(
            text_table(["Forecasts", *header], [[*row[:2], str(row[2]), *row[3:]] for row in ahead])
        )
        names = list(dict.fromkeys(name for one in report.refits for name in one.parameters))
        refits: list[list[Cell]] = [
            [one.model, one.start, one.end, *map(one.parameters.get, names), one.model_scale_rmse]
            for one in report.refits
        ]
        sections.append(text_table(["Refits", "From", "To", *names, "RMSE, model's scale"], refits))
    differences: list[list[Cell]] = [
        [model.name, one.scale, one.score, one.difference, one.standard_error]
        for model in report.models
        for one in model.differences
    ]
    if differences:
        sections.append(
            text_table([f"Less {report.models[0].name}", "Scale", "Score", "Difference", "SE"], differences)
        )
    return "\n\n".join(sections)
