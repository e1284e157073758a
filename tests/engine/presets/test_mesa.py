"""The preset `mesa` against its equations, written out densely."""

import numpy as np
import polars as pl
import pytest
from scipy import sparse, stats

from app.models.fit.fitting import fit_model
from app.tables import ReadOptions, from_frame, read_observations
from benchmarks.classical_data import OPTIONS, campaigns
from engine.predict.contract import Streams
from engine.solvers.panel import Panel
from tests.engine import specification as spec

SMALL = campaigns(1, fixed=6, homes=12, times=20)
TWINS = pl.concat([SMALL.readings, SMALL.readings[::9].with_columns(pl.col("value") + 0.11)])
BASIS = [
    {"time": day, "values": [value]}
    for day, value in zip(SMALL.everything["time"], SMALL.curve, strict=False)
]
SHAPES = {
    "full": {"nugget": False},
    "full with a nugget": {},
    "kriging": {"rank": 5, "nugget": False},
    "kriging on a grid": {"rank": 7, "knots": "grid", "range_km": "max"},
    "thin plate": {"spatial": "thin_plate", "rank": 8, "nugget": False},
    "nugget alone": {"spatial": "none"},
    "absent": {"spatial": "none", "nugget": False},
}


def fitted(fit, shape, table=TWINS):
    fields = [{"covariates": ["traffic"]}, {"covariates": ["coast"]}]
    return fit("mesa", table, mesa={"basis": BASIS, "fields": fields, "site_type": "type"} | shape)


def apart(first, second):
    return np.linalg.norm(first[:, None, :2] - second[:, :2], axis=2)


class Dense:
    """The model's equations, written out for tables of rows."""

    def __init__(self, model):
        self.model = model._model.posterior.model

    def curves(self, table):
        day = (table["time"] - SMALL.everything["time"][0]).dt.total_days().to_numpy()
        return np.column_stack([np.ones(len(day)), SMALL.curve[day]])

    def design(self, table):
        plain = [["traffic"], ["coast"]]
        plain = [names + ["x", "y"] * any(one.spline for one in self.model.site_fields) for names in plain]
        blocks = [np.c_[np.ones(table.height), table.select(names).to_numpy()] for names in plain]
        return np.hstack(
            [block * curve[:, None] for block, curve in zip(blocks, self.curves(table).T, strict=True)]
        )

    def part(self, field, part, first, second):
        def correlation(a, b):
            return np.exp(-apart(a, b) / part.range_km)

        if field.spline:
            a, b = (field.spline.radial(np.pad(p, ((0, 0), (0, 1))), field.knots) for p in (first, second))
            return a @ field.spline.mixing @ (b @ field.spline.mixing).T
        if part.range_km == 0:
            return apart(first, second) == 0
        if field.is_reduced:
            among = correlation(field.knots, field.knots)
            return correlation(first, field.knots) @ np.linalg.solve(among, correlation(field.knots, second))
        return correlation(first, second)

    def covariance(self, first, second):
        a, b = first["x", "y"].to_numpy(), second["x", "y"].to_numpy()
        together = first["time"].to_numpy()[:, None] == second["time"].to_numpy()
        (residual,) = self.model.field.parts
        total = residual.variance * np.exp(-apart(a, b) / residual.range_km) * together
        for field in self.model.site_fields:
            loadings = np.outer(self.curves(first)[:, field.curve], self.curves(second)[:, field.curve])
            for part in field.covariance.parts:
                total += loadings * part.variance * self.part(field, part, a, b)
        return total

    def among(self, table):
        noise = self.model.observation.nuggets
        return self.covariance(table, table) + np.diag([noise[name] for name in table["type"]])


@pytest.mark.parametrize("shape", SHAPES)
def test_the_block_likelihood_and_predictions_equal_dense_algebra(fit, shape):
    model = fitted(fit, SHAPES[shape])
    dense, value = Dense(model), TWINS["value"].to_numpy()
    among, design = dense.among(TWINS), dense.design(TWINS)
    weighted = np.linalg.solve(among, design)
    uncertainty = np.linalg.inv(design.T @ weighted)
    beta = uncertainty @ weighted.T @ value
    expected = stats.multivariate_normal(design @ beta, among).logpdf(value)
    assert model.summary.log_likelihood == pytest.approx(expected, abs=1e-6)
    half = design.shape[1] // 2
    assert model.coefficients["coast * basis_1"] == pytest.approx(beta[half + 1], abs=1e-6)
    assert model.summary.effects[0].standard_error == pytest.approx(uncertainty[1, 1] ** 0.5, rel=1e-6)
    if shape != "thin plate":
        assert [model.summary.intercept, model.summary.details["intercepts"][1]] == pytest.approx(
            beta[[0, half]], abs=1e-6
        )

    targets = SMALL.everything[::7]
    if "kriging" not in shape:
        targets = pl.concat([targets, targets[:20].with_columns(pl.col("x") + 3)])
    cross = dense.covariance(TWINS, targets)
    points = [
        table.select("x", "y", pl.col("time").cast(pl.Float64)).to_numpy() for table in (TWINS, targets)
    ]
    np.testing.assert_allclose(model._model.posterior.between(*points), cross, atol=1e-8)
    weights = np.linalg.solve(among, cross)
    loads = dense.design(targets) - weights.T @ design
    truth = dense.covariance(targets, targets) - cross.T @ weights + loads @ uncertainty @ loads.T
    found = model.predict(targets)
    np.testing.assert_allclose(found["mu"], weights.T @ value + loads @ beta, atol=1e-6)
    np.testing.assert_allclose(found["sigma"] ** 2, np.diag(truth), atol=1e-7)
    mean = model.predict(targets, average_by=[])
    assert mean["sigma"][0] ** 2 == pytest.approx(truth.mean(), rel=1e-5)


@pytest.mark.parametrize("shape", SHAPES)
def test_the_gradient_is_the_likelihoods(fit, shape):
    posterior = fitted(fit, SHAPES[shape])._model.posterior
    panel, values = Panel.of(posterior.model.trend, posterior.data), posterior.model.values
    logs = np.maximum(np.log(list(values.values())), -5) + np.random.default_rng(0).normal(
        0, 0.3, len(values)
    )
    model = posterior.model.with_values(dict(zip(values, np.exp(logs), strict=True)))
    numeric = spec.differences(lambda moved: panel.whiten(moved).gram.deviance, model)
    np.testing.assert_allclose(
        panel.gradient(panel.whiten(model)).by(list(values)).gradient, numeric, atol=1e-4
    )


@pytest.mark.parametrize("nugget", [False, True])
def test_low_rank_kriging_at_full_rank_is_the_full_model(fit, nugget):
    full, low = (fitted(fit, shape | {"nugget": nugget}) for shape in ({}, {"rank": 18}))
    assert low.summary.details["fields"][0] == {"spatial": "kriging", "rank": 18, "nugget": nugget}
    assert low.summary.log_likelihood == pytest.approx(full.summary.log_likelihood, abs=1e-4)
    targets = SMALL.everything[::5].with_columns(pl.col("y") + 4)
    for name in ("mu", "sigma"):
        np.testing.assert_allclose(low.predict(targets)[name], full.predict(targets)[name], atol=1e-4)


def test_defaults_find_the_curve_the_covariates_and_the_noise(fit, study, models):
    summary = models["mesa"].summary
    curve = np.array([point["values"][0] for point in summary.details["basis"]])
    assert abs(np.corrcoef(curve, study.curve)[0, 1]) > 0.98
    assert {"traffic", "coast * basis_1"} <= summary.coefficients.keys()
    assert summary.coefficients["traffic"] == pytest.approx(0.4, abs=0.08)
    assert "idle" not in summary.coefficients
    noise = fit("mesa", mesa={"site_type": "type"}).summary.details["noise"]
    assert noise == pytest.approx({"fixed": 0.01, "home": 0.04}, rel=0.45)


def test_cross_validation_wants_no_curve_for_noise(fit, study):
    noise = np.random.default_rng(0).standard_normal(study.readings.height)
    assert fit("mesa", study.readings.with_columns(value=noise)).summary.details["basis_functions"] == 0


@pytest.mark.parametrize("shape", ["full with a nugget", "kriging on a grid"])
def test_sums_and_draws_agree_within_the_record_and_beyond(fit, shape):
    posterior = fitted(fit, SHAPES[shape])._model.posterior
    first, design = posterior.data.points[0], posterior.data.design[:1].repeat(90, axis=0)
    targets = np.array([np.add(first, [east, 0, day]) for east in (0, 9, 11) for day in range(-2, 28)])
    joint = posterior.at(targets, design, "rf_full")
    weights = np.vstack([np.eye(90)[[0, 5, 40, 59, 89]], np.arange(90) // 30 == 1, np.arange(90) % 30 > 23])
    expected = joint.variance_of_sums(sparse.csr_array(weights))
    np.testing.assert_allclose(expected[:5], joint.variance[[0, 5, 40, 59, 89]], rtol=1e-6)
    draws = joint.draws(Streams(*np.random.default_rng(0).spawn(2), 2400))
    np.testing.assert_allclose((weights @ draws).var(axis=1), expected, rtol=0.13)
    assert joint.variance[29] > 3 * joint.variance[10]


def test_a_target_takes_its_period(fit):
    first = SMALL.everything["time"][0]
    table = SMALL.readings.with_columns(time=first + (pl.col("time") - first) * 7)
    assert any("period_days" in warning for warning in fit("mesa", table).summary.warnings)
    model, site = fit("mesa", table, mesa={"period_days": 7}), table[:1].drop("time")
    days = model.predict(site, start_date="2020-01-05", end_date="2020-01-12")
    assert days["mu"][:7].n_unique() == 1
    assert days["mu"][7] != days["mu"][6]
    week = model.predict(site, start_date="2020-01-05", end_date="2020-01-11", average_by=[])
    assert week["sigma"][0] == pytest.approx(days["sigma"][0])


def test_known_parameters_are_kept(models, study):
    whole = models["mesa"]._model
    fewer = read_observations(from_frame(study.readings.filter(pl.col("x") > 20)), ReadOptions(**OPTIONS))
    old, new = whole.posterior.model, fit_model(fewer, whole.spec, like=whole).posterior.model
    assert new.values == pytest.approx(old.values, rel=1e-12, abs=0)
    np.testing.assert_array_equal(new.trend.curves.values, old.trend.curves.values)
