"""What a fit by MCMC says of itself: intervals, convergence, criteria, priors and warnings."""

from dataclasses import asdict
from typing import Any

import numpy as np

from app.models.encoding import Encoding
from engine.estimate.fit import Fit
from engine.estimate.mcmc.convergence import bulk_size, r_hat, tail_size
from engine.estimate.mcmc.priors import PARAMETERS, Priors
from engine.neighbors.reference import is_panel, missing_cells
from engine.predict.mixture import Sample
from engine.presets.dnngp import DnngpChoices, Inference
from engine.types import Floats

WORST_R_HAT, LEAST_SIZE = 1.05, 100
_NEAR_LIMIT = 0.02


def parameter_draws(sample: Sample, encoding: Encoding) -> tuple[dict[str, Floats], dict[str, Floats]]:
    """(chains, draws) by name: of the intercept and the covariance's parameters; and of each coefficient.

    Coefficients are for one unit of a covariate, as in the summary.
    """
    trace, count = sample.trace, len(PARAMETERS)
    parameters = {name: trace[..., k] for k, name in enumerate(PARAMETERS)}
    if trace.shape[2] == count:
        return parameters, {}
    slopes = trace[..., count + 1 :] / np.array([term.scale for term in encoding.terms])
    intercept = trace[..., count] - slopes @ np.array([term.center for term in encoding.terms])
    return {"intercept": intercept} | parameters, {
        term.name: slopes[..., k] for k, term in enumerate(encoding.terms)
    }


def _row(draws: Floats) -> dict[str, float]:
    lower, median, upper = np.quantile(draws, [0.025, 0.5, 0.975]).tolist()
    return {
        "mean": float(draws.mean()),
        "sd": float(draws.std(ddof=1)),
        "lower": lower,
        "median": median,
        "upper": upper,
        "r_hat": r_hat(draws),
        "ess_bulk": bulk_size(draws),
        "ess_tail": tail_size(draws),
    }


def _stated(priors: Priors) -> dict[str, Any]:
    """With the keys of the spec."""
    stated: dict[str, Any] = {name: asdict(getattr(priors, name)) for name in ("variance", "nugget")}
    stated |= {name: [getattr(priors, name).low, getattr(priors, name).high] for name in PARAMETERS[1:-1]}
    spread = float(priors.coefficient_sd[1:].min()) if len(priors.coefficient_sd) > 1 else None
    return stated | {
        "ranges_uniform_in": "decay" if priors.range_km.power else "log",
        "coefficient_sd": spread,
    }


def _at_limits(priors: Priors, rows: dict[str, dict[str, float]]) -> tuple[str, ...]:
    """The ranges whose prior's limits, not the data, decide them."""
    found = []
    for name in ("range_km", "range_days"):
        if name in rows:
            low, high = getattr(priors, name).low, getattr(priors, name).high
            if abs(np.log(rows[name]["median"] / low) / np.log(high / low) - 0.5) > 0.5 - _NEAR_LIMIT:
                found.append(f"field.{name}")
    return tuple(found)


def _poor_mixing(rows: list[tuple[str, dict[str, float]]], choices: DnngpChoices) -> str | None:
    faults = []
    name, row = max(rows, key=lambda named: named[1]["r_hat"])
    if row["r_hat"] >= WORST_R_HAT:
        faults.append(f"R-hat is {min(row['r_hat'], 99):.2f} for '{name}', and should be under {WORST_R_HAT}")
    name, row = min(rows, key=lambda named: min(named[1]["ess_bulk"], named[1]["ess_tail"]))
    if (size := min(row["ess_bulk"], row["ess_tail"])) < LEAST_SIZE:
        faults.append(
            f"the effective sample size is {int(size)} for '{name}', and should be {LEAST_SIZE} or more"
        )
    if not faults:
        return None
    other = ", or use the sampler 'marginal'" * (choices.sampler == "gibbs")
    return (
        f"The chains mixed poorly: {'; '.join(faults)}. Raise 'dnngp.burn_in' and 'dnngp.iterations'{other}."
    )


def described(inference: Inference, choices: DnngpChoices, encoding: Encoding) -> Fit:
    posterior, schedule, monitors = inference.posterior, choices.schedule, inference.posterior.monitors
    fixed = [name for name, free in zip(PARAMETERS, choices.priors.free, strict=True) if not free]
    of_parameters, of_coefficients = parameter_draws(inference.sample, encoding)
    parameters = {name: _row(draws) for name, draws in of_parameters.items() if name not in fixed}
    coefficients = {name: _row(draws) for name, draws in of_coefficients.items()}
    rows = [*parameters.items(), *coefficients.items()]
    details: dict[str, Any] = {
        "sampler": choices.sampler,
        "neighbor_sets": choices.neighbor_sets,
        "chains": schedule.chains,
        "burn_in": schedule.burn_in,
        "iterations": schedule.iterations,
        "thinning": schedule.thinning,
        "prediction_draws": len(inference.sample.parameters),
        "missing_site_days": missing_cells(monitors) if is_panel(monitors) else None,
        "priors": _stated(choices.priors),
        "parameters": parameters,
        "coefficients": coefficients,
        "r_hat": max(row["r_hat"] for _, row in rows),
        "ess": min(min(row["ess_bulk"], row["ess_tail"]) for _, row in rows),
    }
    note = "The draws of the covariance's parameters are those of an earlier fit."
    if found := inference.criteria:
        loss = {"g": found.misfit, "p": found.penalty, "d": found.misfit + found.penalty}
        details |= {"acceptance": inference.acceptance, "dic": found.dic, "p_d": found.effective_parameters}
        details["predictive_loss"] = loss
        note = (
            f"Ran {schedule.chains} chain{'s' * (schedule.chains > 1)} of {schedule.iterations:,} iterations "
            f"after {schedule.burn_in:,} of burn-in. The worst R-hat is {min(details['r_hat'], 99):.3f}, the "
            f"least effective sample size {details['ess']:,.0f}, and DIC {found.dic:,.1f}. The covariance "
            "shown is at the posterior medians."
        )
    poor = _poor_mixing(rows, choices)
    return Fit(
        posterior=posterior,
        kept=np.arange(posterior.data.width),
        log_likelihood=inference.log_likelihood,
        converged=poor is None,
        at_bounds=_at_limits(choices.priors, parameters),
        notes=(note,),
        warnings=(poor,) if poor else (),
        details=details,
    )
