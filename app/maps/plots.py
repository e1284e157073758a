"""The report's figures, as SVG data addresses. Inside an image, a user's text can do nothing."""

import base64
import io
import threading
import warnings
from collections.abc import Callable
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from app.maps.methods import part_name
from app.models.model import FittedModel
from app.models.summary import ModelSummary
from engine.types import Floats

MOST_EFFECTS = 20

INK, GRAY, BLUE, ORANGE = "#1d2733", "#9aa5b1", "#0b6aa2", "#c2570c"
_STYLE: Any = {
    "axes.edgecolor": GRAY,
    "axes.spines.right": False,
    "axes.spines.top": False,
    "font.family": ["sans-serif"],
    "font.size": 9.5,
    "svg.fonttype": "none",
    "svg.hashsalt": "lurk",
    "text.parse_math": False,
}
_drawing = threading.Lock()  # matplotlib's settings are global


def drawn(draw: Callable[[Axes], None], width: float = 4.2, height: float = 3.0) -> str:
    buffer = io.BytesIO()
    # The reader's fonts draw the text, so letters that ours lack do no harm.
    with (
        _drawing,
        matplotlib.rc_context(_STYLE),
        warnings.catch_warnings(action="ignore", category=UserWarning),
    ):
        figure = Figure((width, height), layout="constrained")
        draw(figure.add_subplot())
        figure.savefig(buffer, format="svg", metadata=dict.fromkeys(["Date", "Creator", "Format", "Type"]))
    return "data:image/svg+xml;base64," + base64.b64encode(buffer.getvalue()).decode()


def plain_label(text: str) -> str:
    text = "".join(letter if letter.isprintable() else " " for letter in text)
    return text if len(text) <= 30 else f"{text[:16]}…{text[-13:]}"


def effects(summary: ModelSummary) -> str:
    """The largest effects of one SD, with 95% intervals."""
    shown = sorted(summary.effects, key=lambda effect: abs(effect.standardized))[-MOST_EFFECTS:]
    # Under log, from the same percentages as the table's.
    centers = np.array(
        [
            e.standardized if e.percent_per_sd is None else np.log1p(max(e.percent_per_sd / 100, -1 + 1e-12))
            for e in shown
        ]
    )
    relative = [e.standard_error / e.coefficient if e.coefficient else 0 for e in shown]
    values = centers + 1.96 * np.outer([-1, 0, 1], np.abs(centers * relative))
    low, middle, high = 100 * np.expm1(np.minimum(values, 50)) if summary.transform == "log" else values

    def draw(axes: Axes) -> None:
        axes.axvline(0, color=GRAY, linewidth=1)
        axes.errorbar(middle, range(len(shown)), xerr=[middle - low, high - middle], fmt="o", color=BLUE)
        axes.set_yticks(range(len(shown)), [plain_label(effect.name) for effect in shown])
        axes.set_ylim(-0.6, len(shown) - 0.4)
        axes.set_xlabel("% change for one SD" if summary.transform == "log" else "Change for one SD")

    return drawn(draw, 5.0, 0.9 + 0.28 * len(shown))


def variance_shares(summary: ModelSummary) -> str:
    shares = {part_name(name): 100 * share for name, share in summary.variance_shares.items()}

    def draw(axes: Axes) -> None:
        axes.bar_label(axes.barh(list(shares), list(shares.values()), color=BLUE), fmt="%.0f%%", padding=3)
        axes.invert_yaxis()
        axes.margins(x=0.15)
        axes.set_xlabel("Share of the variance (%)")

    return drawn(draw)


def correlation_at(model: FittedModel, km: Floats, days: Floats) -> Floats:
    """The correlation of the departures from the trend, without noise."""
    terms = model.posterior.model
    covariances = [terms.field, *(site_field.covariance for site_field in terms.site_fields)]
    return np.sum([one.at_lags(km, days) for one in covariances], axis=0) / sum(
        one.variance for one in covariances
    )


def correlation(model: FittedModel, span_km: float) -> str:
    summary = model.summary
    km = np.linspace(0, span_km, 300)
    timed = any(part.range_days for part in summary.covariance.parts)
    lags = {"same day": (0, BLUE, "-"), "1 day apart": (1, ORANGE, "--"), "7 days apart": (7, INK, ":")}

    def draw(axes: Axes) -> None:
        for label, (days, color, line) in list(lags.items())[: 3 if timed else 1]:
            axes.plot(km, correlation_at(model, km, np.array(days)), line, color=color, label=label)
        axes.set(xlabel="Distance (km)", ylabel="Correlation", xlim=(0, span_km), ylim=(0, 1.02))
        if timed:
            axes.legend(frameon=False)

    return drawn(draw)
