"""The tools that Lurk is compared with.

Both take times, then places in km, and a design with an intercept.
"""

from typing import Any

import numpy as np

from engine.compute.threads import thread_count
from engine.types import Floats, Ints

NEIGHBORS = 25


def fit_gpboost(coordinates: Floats, design: Floats, value: Floats) -> Any:
    """The covariance of the preset `lurk`, with GPBoost's default optimizer and all covariates."""
    import gpboost

    model = gpboost.GPModel(
        gp_coords=coordinates,
        cov_function="matern_space_time",
        cov_fct_shape=0.5,
        gp_approx="vecchia",
        num_neighbors=NEIGHBORS,
        num_parallel_threads=thread_count(),
    )
    model.fit(y=value, X=design)
    model.set_prediction_data(vecchia_pred_type="order_obs_first_cond_obs_only", num_neighbors_pred=NEIGHBORS)
    return model


def predict_gpboost(model: Any, coordinates: Floats, design: Floats) -> tuple[Floats, Floats]:
    """The mean and SD of a measurement."""
    found = model.predict(gp_coords_pred=coordinates, X_pred=design, predict_var=True, predict_response=True)
    return found["mu"], np.sqrt(found["var"])


def fit_trees(features: Floats, value: Floats) -> Any:
    """Gradient-boosted trees."""
    from sklearn.ensemble import HistGradientBoostingRegressor

    trees = HistGradientBoostingRegressor(
        max_iter=400, learning_rate=0.05, early_stopping=False, random_state=0
    )
    return trees.fit(features, value)


def boosted_trees(features: Floats, value: Floats, site: Ints, targets: Floats) -> tuple[Floats, Floats]:
    """The trees' mean and SD. That is their RMSE at held-out training sites."""
    from sklearn.model_selection import GroupKFold, cross_val_predict

    trees = fit_trees(features, value)
    error = cross_val_predict(trees, features, value, groups=site, cv=GroupKFold(5)) - value
    return trees.predict(targets), np.full(len(targets), np.sqrt(np.mean(error**2)))
