"""Trace plots, and the table of a posterior, for models that were fitted by MCMC."""

import base64
import math
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from app.maps.plots import drawn, plain_label
from app.models.file.chains import has_chains, named_draws
from app.models.model import FittedModel
from engine.estimate.mcmc.convergence import r_hat

MOST_COEFFICIENTS = 4
_MOST_DRAWS = 400


def trace_plot(model: FittedModel) -> str:
    """A line for each chain: of the parameters, and of the coefficients that mixed worst. A data address."""
    parameters, coefficients = named_draws(model)
    worst = sorted(coefficients.items(), key=lambda named: -r_hat(named[1]))[:MOST_COEFFICIENTS]
    panels = [*parameters.items(), *worst]
    rows = max(math.ceil(len(panels) / 2), 1)

    def draw(whole: Axes) -> None:
        figure = whole.figure
        whole.remove()
        for number, (name, draws) in enumerate(panels):
            axes = figure.add_subplot(rows, 2, number + 1)
            shown = np.arange(0, draws.shape[1], math.ceil(draws.shape[1] / _MOST_DRAWS))
            axes.plot(shown, draws[:, shown].T, linewidth=0.5, alpha=0.8)
            axes.set_title(
                f"{plain_label(name)} (R-hat {min(r_hat(draws), 99):.2f})", loc="left", fontsize=9.5
            )
            axes.set_xlabel("Draw" if number >= len(panels) - 2 else "")

    return drawn(draw, 8.4, 0.3 + 1.4 * rows)


def trace_svg(model: FittedModel) -> bytes:
    return base64.b64decode(trace_plot(model).partition(",")[2])


def posterior_view(model: FittedModel) -> dict[str, Any] | None:
    """What the report shows of the chains, if there are any."""
    if not has_chains(model):
        return None
    parameters = named_draws(model)[0].items()
    rows = [(name, *np.quantile(draws, [0.5, 0.025, 0.975]), r_hat(draws)) for name, draws in parameters]
    return {"plot": trace_plot(model), "rows": rows}
