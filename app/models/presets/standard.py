"""The presets that need nothing but the readings and the common settings."""

from collections.abc import Callable
from typing import Any

from app.models.presets.auto import dense_memory
from app.models.presets.contract import Preset, refuse_gneiting
from app.models.spec import COVARIATE_KEYS, FIELD_KEYS
from engine.data import Data
from engine.estimate.fit import Fit, Settings
from engine.presets.baselines import fit_local_kriging, fit_lur, fit_lurk_local
from engine.presets.exact import fit_exact
from engine.presets.lurk import fit_lurk
from engine.types import Progress

_LOCAL = "The covariance was estimated on subsamples, and each prediction kriges the {m} nearest readings."


def _preset(fit: Callable[[Data, Settings, Progress], Fit], method: str, **traits: Any) -> Preset:
    """In `method`, {m} stands for the count of neighbors."""
    traits.setdefault("usual_penalty", "a SCAD penalty")
    return Preset(
        fit=lambda problem, progress: fit(problem.data, problem.settings, progress),
        method=lambda summary, spec: method.format(m=spec.neighbors),
        **traits,
    )


STANDARD = {
    "lurk": _preset(
        fit_lurk,
        "Parameters were estimated by penalized likelihood under the sparse general Vecchia approximation "
        "with {m} neighbors (LURK-Vecchia; Messier and Katzfuss, 2021).",
        by_horizon=True,
    ),
    "lur": _preset(
        fit_lur,
        "Errors were taken to be independent.",
        unused=lambda spec, posterior: {
            "neighbors",
            *FIELD_KEYS,
            *(["seed"] if spec.penalty == "none" else []),
        },
        check=refuse_gneiting,
        has_field=False,
        by_horizon=True,
    ),
    "local-kriging": _preset(
        fit_local_kriging,
        _LOCAL,
        unused=lambda spec, posterior: COVARIATE_KEYS,
        has_covariates=False,
        by_horizon=True,
    ),
    "lurk-local": _preset(
        fit_lurk_local, f"The trend was fitted with independent errors. {_LOCAL}", by_horizon=True
    ),
    "exact": _preset(
        fit_exact,
        "Parameters were estimated from the exact Gaussian likelihood.",
        unused=lambda spec, posterior: {"neighbors"},
        memory=dense_memory,
    ),
}
