"""The presets that need nothing but the readings and the common settings."""

from collections.abc import Callable
from typing import Any

from app.models.presets.contract import Preset, refuse_gneiting
from app.models.spec import COVARIATE_KEYS, FIELD_KEYS, ModelSpec
from engine.data import Data
from engine.estimate.fit import Fit, Settings
from engine.neighbors.knots import EXACT_SITES
from engine.posterior import Posterior
from engine.presets.auto import fit_auto
from engine.presets.baselines import fit_local_kriging, fit_lur, fit_lurk_local
from engine.presets.exact import fit_exact, fit_exact_auto
from engine.presets.lurk import fit_lurk
from engine.solvers.exact import EXACT_LIMIT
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


def _unused_by_ridge(spec: ModelSpec, posterior: Posterior) -> set[str]:
    """A ridge that is estimated with the covariance needs no folds."""
    return {"lambda_rule", "seed"} if spec.penalty in (None, "ridge", "none") else set()


def _dense_memory(rows: int, sites: int, spec: ModelSpec) -> int:
    return 64 * min(rows, EXACT_LIMIT) ** 2


_LIKE_AUTO: dict[str, Any] = {
    "usual_penalty": "selection followed by a ridge penalty",
    "screens": True,
    "tries_site_field": True,
}

EXACT_AUTO = _preset(
    fit_exact_auto,
    "Parameters were estimated by the exact marginal likelihood.",
    unused=lambda spec, posterior: {"neighbors", *_unused_by_ridge(spec, posterior)},
    memory=_dense_memory,
    **_LIKE_AUTO,
)

STANDARD = {
    "auto": _preset(
        fit_auto,
        "Parameters were estimated by marginal likelihood, under a Vecchia approximation with {m} neighbors.",
        unused=_unused_by_ridge,
        memory=lambda rows, sites, spec: 200 * min(sites, EXACT_SITES) ** 2,
        **_LIKE_AUTO,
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
        memory=_dense_memory,
    ),
}
