"""The modeling commands, run as a user runs them."""

import json
import subprocess
import sys
from pathlib import Path

import polars as pl
import pytest

from benchmarks.simulated import OPTIONS, lasting_study


@pytest.fixture(scope="module")
def study():
    return lasting_study(0, sites=20, days=40, unseen=4)


@pytest.fixture(scope="module")
def run(tmp_path_factory, study):
    folder = tmp_path_factory.mktemp("commands")
    study.train.write_csv(folder / "train.csv")
    study.test.write_csv(folder / "test.csv")
    (folder / "options.json").write_text(json.dumps(OPTIONS))
    (folder / "spec.json").write_text(json.dumps({"covariates": ["static_0"], "always": ["static_0"]}))

    def lurk(line):
        command = [Path(sys.executable).with_name("lurk"), *line.split()]
        return subprocess.run(command, cwd=folder, capture_output=True, text=True, check=False)

    lurk.folder = folder
    lurk.fitted = lurk("fit train.csv --options options.json --spec spec.json --out model")
    return lurk


def test_fit_and_show(run):
    assert run.fitted.returncode == 0, run.fitted.stderr
    assert "Kept a site field" in run.fitted.stdout
    assert "Estimating the covariance" in run.fitted.stderr
    shown = json.loads(run("show model --json").stdout)
    assert (shown["preset"], list(shown["coefficients"]), shown["converged"]) == ("auto", ["static_0"], True)


def test_predict_and_exposure_agree(run, study):
    assert (
        run("predict model test.csv --out means.parquet --average-by site_id --threshold 20").returncode == 0
    )
    homes = study.test.group_by(id="site_id", maintain_order=True).agg(
        pl.col("x", "y", "static_0").first(), start_date=pl.col("time").min(), end_date=pl.col("time").max()
    )
    homes.write_csv(run.folder / "homes.csv")
    assert run("exposure model homes.csv --out exposures.csv --draws 2 --daily-out daily.csv").returncode == 0
    exposures = pl.read_csv(run.folder / "exposures.csv")
    assert exposures["upper"].to_list() == pytest.approx(
        pl.read_parquet(run.folder / "means.parquet")["upper"].to_list()
    )
    assert pl.read_csv(run.folder / "daily.csv").height == study.test.height


def test_validate(run):
    done = run(
        "validate train.csv --options options.json --preset lur --compare local-kriging --folds 2 --json"
    )
    assert [model["name"] for model in json.loads(done.stdout)["models"]] == ["lur", "local-kriging"]


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("show train.csv", "not a usable Lurk model file"),
        ("predict model test.csv --out test.csv", "also an input"),
        ("fit train.csv --out other --preset kriging", "preset"),
    ],
)
def test_a_refusal_is_one_message_and_exit_code_2(run, line, cause):
    done = run(line)
    assert (done.returncode, done.stdout, len(done.stderr.splitlines())) == (2, "", 1)
    assert cause in done.stderr


def test_a_users_own_app_module_is_named(tmp_path):
    (tmp_path / "app.py").write_text("raise SystemExit('ran the file')")
    script = "import lurk; lurk.Client; print('client'); lurk.fit"
    done = subprocess.run(
        [sys.executable, "-c", script], cwd=tmp_path, capture_output=True, text=True, check=False
    )
    assert done.stdout == "client\n"
    assert "app.py shadows" in done.stderr


def test_lists_and_a_covariate_far_out(run, study):
    study.test.head(3).with_columns(static_0=30.0).write_csv(run.folder / "far.csv")
    done = run("predict model far.csv --quantiles 0.05,0.5 --thresholds 10,20 --out far_out.csv")
    assert "Warning: The covariate 'static_0' is far outside" in done.stderr
    found = pl.read_csv(run.folder / "far_out.csv")
    assert found["q_0.5"].equals(found["median"])
    assert (found["p_exceed_10"] >= found["p_exceed_20"]).all()
    assert found["status_reason"].str.contains("static_0").all()
