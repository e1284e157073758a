"""The figures of a validation, drawn from its report alone."""

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap, LogNorm
from matplotlib.ticker import NullLocator, StrMethodFormatter

from app.maps.plots import BLUE, GRAY, INK, ORANGE, drawn, plain_label
from app.models.validate.breakdowns import GroupScores, group_labels
from app.models.validate.reliability import Reliability
from app.models.validate.report import ModelScores
from app.models.validate.scatter import Scatter

_FEWEST_IN_BIN = 10
"""The share of fewer readings is mostly chance, so such a bin is hollow and off the line."""


def validation_plots(scores: ModelScores, level: float, unit: str | None) -> dict[str, str]:
    """By name, each figure that the scores hold enough for."""
    suffix = f" ({plain_label(unit)})" if unit else ""
    found = {"means": _site_means(scores, suffix), "coverage": _site_coverage(scores, level)}
    if scores.scatter:
        found["scatter"] = _scatter(scores.scatter, scores.by_level, suffix)
    if scores.reliability:
        found["reliability"] = _reliability(scores.reliability, suffix)
    for name, groups, axis in (
        ("by_season", scores.by_season, "Season"),
        ("by_level", scores.by_level, f"Predicted mean{suffix}"),
        ("by_distance", scores.by_distance, "Nearest monitor (km)"),
    ):
        if len(groups) > 1:
            found[name] = _breakdown(groups, level, axis=axis, suffix=suffix)
    return found


def _site_means(scores: ModelScores, suffix: str) -> str:
    observed, predicted = np.array([(site.observed, site.predicted) for site in scores.sites]).T

    def draw(axes: Axes) -> None:
        ends = [min(observed.min(), predicted.min()), max(observed.max(), predicted.max())]
        axes.plot(ends, ends, color=GRAY, linewidth=1)
        axes.plot(
            predicted, observed, "o", color=BLUE, alpha=0.7, markersize=4, rasterized=observed.size > 2000
        )
        axes.set(xlabel=f"Predicted mean{suffix}", ylabel=f"Observed mean{suffix}")

    return drawn(draw, height=3.3)


def _site_coverage(scores: ModelScores, level: float) -> str:
    coverage = [100 * site.coverage for site in scores.sites]

    def draw(axes: Axes) -> None:
        axes.hist(coverage, np.linspace(min(*coverage, 80), 100, 21).tolist(), color=BLUE, rwidth=0.9)
        axes.axvline(100 * level, color=ORANGE, linestyle="--", label="stated level")
        axes.set(xlabel="Readings inside their interval (%)", ylabel="Sites")
        axes.yaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
        axes.legend(frameon=False, loc="upper left")

    return drawn(draw, height=3.3)


def _round_values(low: float, high: float, width: float) -> list[float]:
    """Ticks for an axis that is even in asinh(value / width): round values, none too near another."""
    first, last = int(np.floor(np.log10(width))), int(np.ceil(np.log10(max(-low, high, width))))
    sizes = [step * 10.0**power for step in (1, 3) for power in range(first, last + 1)]
    room = np.ptp(np.arcsinh([low / width, high / width])) / 8
    ticks: list[float] = []
    for value in (0.0, *sizes, *(-size for size in sizes)):
        gaps = np.abs(np.arcsinh(np.array(ticks) / width) - np.arcsinh(value / width))
        if low <= value <= high and (gaps > room).all():
            ticks.append(value)
    return sorted(ticks)


def _scatter(scatter: Scatter, by_level: list[GroupScores], suffix: str) -> str:
    counts = np.ma.masked_equal(scatter.counts, 0)
    ends = scatter.edges[0], scatter.edges[-1]
    # The palest blues would hide the single readings far from the line, which matter most.
    blues = ListedColormap(colormaps["Blues"](np.linspace(0.3, 1, 64)))

    def draw(axes: Axes) -> None:
        if width := scatter.linear_width:
            for set_scale, axis in ((axes.set_xscale, axes.xaxis), (axes.set_yscale, axes.yaxis)):
                set_scale("asinh", linear_width=width)
                axis.set_ticks(_round_values(*ends, width))
                axis.set_major_formatter(StrMethodFormatter("{x:,g}"))
                axis.set_minor_locator(NullLocator())
        most = max(*map(max, scatter.counts), 10)
        cells = axes.pcolormesh(scatter.edges, scatter.edges, counts, cmap=blues, norm=LogNorm(1, most))
        bar = axes.figure.colorbar(cells, label="Readings", format="{x:,.0f}", aspect=30)
        bar.minorticks_off()
        axes.plot(ends, ends, color=INK, linewidth=0.8)
        means = np.array([(one.predicted, one.observed) for one in by_level]).reshape(-1, 2).T
        axes.plot(*means, "o", color=ORANGE, markeredgecolor="white", markersize=6)
        axes.set(xlabel=f"Predicted{suffix}", ylabel=f"Observed{suffix}", xlim=ends, ylim=ends)

    return drawn(draw, height=3.3)


def _reliability(thresholds: list[Reliability], suffix: str) -> str:
    def draw(axes: Axes) -> None:
        axes.plot([0, 100], [0, 100], color=GRAY, linewidth=1)
        for k, one in enumerate(thresholds):
            color = colormaps["viridis"](0.8 * k / max(len(thresholds) - 1, 1))
            marker = "os^Dv<>ph*"[k % 10]
            points = 100 * np.array([(own.predicted, own.observed) for own in one.bins]).reshape(-1, 2)
            enough = np.array([own.n >= _FEWEST_IN_BIN for own in one.bins], bool)
            label = f"{one.threshold:.12g}"
            axes.plot(*points[enough].T, f"{marker}-", color=color, markersize=4, linewidth=1, label=label)
            axes.plot(*points[~enough].T, marker, color=color, markersize=4, markerfacecolor="none")
        axes.set(xlabel="Predicted chance (%)", ylabel="Readings that exceeded (%)")
        axes.legend(frameon=False, title=f"Above{suffix}", loc="upper left", bbox_to_anchor=(1, 1))

    return drawn(draw, height=3.3)


def _breakdown(groups: list[GroupScores], level: float, *, axis: str, suffix: str) -> str:
    """Three panels with a row for each group: errors, coverage and the interval score."""
    rows = np.arange(len(groups))

    def values(key: str) -> np.ndarray:
        return np.array([getattr(one, key) for one in groups], float)

    def draw(whole: Axes) -> None:
        figure = whole.figure
        whole.remove()
        errors, coverage, intervals = figure.subplots(1, 3, sharey=True)
        errors.axvline(0, color=GRAY, linewidth=1)
        errors.plot(values("rmse"), rows, "o", color=BLUE, label="RMSE")
        errors.plot(values("bias"), rows, "D", color=ORANGE, markersize=5, label="bias")
        errors.set_yticks(rows, [plain_label(label) for label in group_labels(groups)])
        errors.set(xlabel=f"Error{suffix}", ylabel=axis, ylim=(len(groups) - 0.5, -0.5))
        covered, reach = 100 * values("coverage"), 200 * np.nan_to_num(values("coverage_standard_error"))
        coverage.axvline(100 * level, color=ORANGE, linestyle="--", label="stated level")
        spans = [np.minimum(reach, covered), np.minimum(reach, 100 - covered)]
        coverage.errorbar(covered, rows, xerr=spans, fmt="o", color=BLUE, linewidth=1)
        coverage.update_datalim([(max(100 * level - 10, 0), 0), (100, 0)])
        coverage.set_xlabel("Coverage (%)")
        width = values("interval_width")
        intervals.barh(rows, width, 0.55, color=BLUE, label="width")
        intervals.barh(rows, values("interval_score") - width, 0.55, width, color=ORANGE, label="misses")
        intervals.set_xlabel(f"Interval score{suffix}")
        for axes in (errors, coverage, intervals):
            axes.grid(axis="y", color="#e8ecf0")
            axes.set_axisbelow(True)
            axes.legend(frameon=False, ncols=2, loc="lower left", bbox_to_anchor=(0, 1), borderpad=0)

    return drawn(draw, 9.2, 1.0 + 0.27 * len(groups))
