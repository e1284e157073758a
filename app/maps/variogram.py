"""The plot of a residual variogram: points for the pairs, and lines for the model."""

import base64
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes

from app.maps.plots import drawn
from app.models.validate.residuals import ResidualVariogram, VariogramClass

_MOST_CURVES = 4
_MARKERS = "os^Dv<>p"


def _points(axes: Axes, classes: list[VariogramClass], k: int, count: int, label: str, line: str) -> Any:
    color = matplotlib.colormaps["viridis"](0.85 * k / max(count - 1, 1))
    km, values = [one.mean_km for one in classes], [one.semivariance for one in classes]
    style = _MARKERS[k % len(_MARKERS)] + line
    axes.plot(km, values, style, color=color, markersize=3.5, linewidth=0.7, label=label, clip_on=False)
    return color


def _finish(axes: Axes, found: ResidualVariogram, title: str, legend: bool) -> None:
    axes.set(xlabel="Distance (km)", ylabel="Semivariance", xlim=(0, found.max_km))
    axes.set_ylim(bottom=0)
    if legend:
        axes.legend(frameon=False, title=title, loc="upper left", bbox_to_anchor=(1, 1))


def _draw_lags(axes: Axes, found: ResidualVariogram) -> None:
    """Most of the change is in the first lags, so those are shown, and the last."""
    last = max(len(found.curves), 1)
    shown = np.unique(np.rint(np.geomspace(1, last, _MOST_CURVES)).astype(int) - 1)[: len(found.curves)]
    for k, curve in enumerate(found.curves[at] for at in shown):
        classes = [one for one in found.classes if one.lag_days == curve.lag_days]
        color = _points(axes, classes, k, len(shown), f"{curve.lag_days:.3g}", "")
        axes.plot(curve.km, curve.semivariance, color=color, linewidth=1.3)
    _finish(axes, found, "Lag (days)", len(shown) > 1)


def _draw_directions(axes: Axes, found: ResidualVariogram) -> None:
    azimuths = sorted({one.azimuth or 0.0 for one in found.directional})
    for k, azimuth in enumerate(azimuths):
        classes = [one for one in found.directional if one.azimuth == azimuth]
        _points(axes, classes, k, len(azimuths), f"{azimuth:.3g}\N{DEGREE SIGN}", ":")
    for curve in found.curves[:1] if azimuths else ():
        axes.plot(curve.km, curve.semivariance, color="black", linewidth=1.3, label="model")
    _finish(axes, found, "Azimuth", bool(azimuths))


def variogram_plot(found: ResidualVariogram, directional: bool = False) -> str:
    """As a data address."""
    return drawn(lambda axes: (_draw_directions if directional else _draw_lags)(axes, found), 5.2)


def variogram_svg(found: ResidualVariogram, directional: bool = False) -> bytes:
    return base64.b64decode(variogram_plot(found, directional).partition(",")[2])
