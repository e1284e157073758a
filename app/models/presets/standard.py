"""The presets that need nothing but the readings and the common settings."""

from collections.abc import Callable
from typing import Any

from app.models.presets.contract import Preset, refuse_gneiting
from engine.posterior import Fit
from engine.presets.auto import fit_auto
from engine.presets.baselines import fit_local_kriging, fit_lur, fit_lurk_local
from engine.presets.lurk import EXACT_LIMIT, fit_exact, fit_lurk
from engine.presets.settings import Settings
from engine.presets.structure import EXACT_SITES
from engine.readings import Readings
from engine.types import Progress

_LOCAL = "The covariance was estimated on subsamples, and each prediction kriges the {m} nearest readings."


def _preset(fit: Callable[[Readings, Settings, Progress], Fit], method: str, **traits: Any) -> Preset:
    """In `method`, {m} stands for the count of neighbors."""
    traits.setdefault("usual_penalty", "a SCAD penalty")
    return Preset(
        lambda problem, progress: fit(problem.readings(), problem.settings, progress),
        lambda summary, spec: method.format(m=spec.neighbors),
        **traits,
    )


STANDARD = {
    "auto": _preset(
        fit_auto,
        "Parameters were estimated by marginal likelihood, under a Vecchia approximation with {m} neighbors.",
        memory=lambda rows, sites, spec: 200 * min(sites, EXACT_SITES) ** 2,
        usual_penalty="selection followed by a ridge penalty",
        screens=True,
    ),
    "lurk": _preset(
        fit_lurk,
        "Parameters were estimated by penalized likelihood under the sparse general Vecchia approximation "
        "with {m} neighbors (LURK-Vecchia; Messier and Katzfuss, 2021).",
        by_horizon=True,
    ),
    "lur": _preset(
        fit_lur,
        "Errors were taken to be independent.",
        check=refuse_gneiting,
        has_field=False,
        by_horizon=True,
    ),
    "local-kriging": _preset(fit_local_kriging, _LOCAL, has_covariates=False, by_horizon=True),
    "lurk-local": _preset(
        fit_lurk_local, f"The trend was fitted with independent errors. {_LOCAL}", by_horizon=True
    ),
    "exact": _preset(
        fit_exact,
        "Parameters were estimated from the exact Gaussian likelihood.",
        memory=lambda rows, sites, spec: 64 * min(rows, EXACT_LIMIT) ** 2,
    ),
}
