"""The draws of a model that was fitted by MCMC, by name and as a file that ArviZ opens."""

import tempfile
from collections.abc import Hashable
from pathlib import Path
from typing import Any

import numpy as np

from app.errors import InputError
from app.models.model import FittedModel
from app.models.presets.dnngp_summary import parameter_draws
from engine.types import Floats


def has_chains(model: FittedModel) -> bool:
    return model.posterior.sample is not None


def named_draws(model: FittedModel) -> tuple[dict[str, Floats], dict[str, Floats]]:
    """(chains, draws) of each parameter that was not fixed, and of each coefficient."""
    sample = model.posterior.sample
    if sample is None:
        raise InputError(f"The preset '{model.spec.preset}' has no posterior draws. Fit with 'dnngp'.")
    parameters, coefficients = parameter_draws(sample, model.encoding)
    return {name: draws for name, draws in parameters.items() if np.ptp(draws) > 0}, coefficients


def draws_file(model: FittedModel) -> bytes:
    """NetCDF with the group `posterior`. Covariates' names are labels, so that any text will do."""
    import xarray

    parameters, coefficients = named_draws(model)
    posterior = xarray.Dataset(
        {name: (("chain", "draw"), draws) for name, draws in parameters.items()},
        attrs={"inference_library": "lurk", "transform": model.transform.name},
    )
    labels: dict[Hashable, Any] = {name: np.arange(size) for name, size in posterior.sizes.items()}
    if coefficients:
        posterior["coefficient"] = (
            ("chain", "draw", "covariate"),
            np.stack(list(coefficients.values()), axis=2),
        )
        labels["covariate"] = [name.replace("\0", " ") for name in coefficients]
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "draws.nc"
        posterior.assign_coords(labels).to_netcdf(path, group="posterior", engine="h5netcdf")
        return path.read_bytes()
