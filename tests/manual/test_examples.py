"""The manual's examples run, in order, on simulated files; and its links lead somewhere.

A JSON block is the `spec.json` of the examples after it. A `console` block needs Docker or other hosts, and
is not run. R blocks run where R is installed.
"""

import json
import os
import re
import shutil
import sqlite3
import subprocess
import sys
from contextlib import closing
from pathlib import Path
from typing import get_args

import polars as pl
import pytest

import lurk
from app.models.spec import PresetName, ValidationSpec
from app.store.resources import Kind
from benchmarks.service_rig import Deployment, inherited, until
from tests.manual import inputs

ROOT = Path(__file__).parents[2]
PAGES = {page.name: page for page in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]}
COMMANDS = {"sh": ["bash", "-ec"], "python": [sys.executable, "-c"], "r": ["Rscript", "-e"]}


def means(name, rows):
    return lambda folder: pl.read_csv(folder / name)["mean"].is_finite().sum() == rows


def plot(name):
    return lambda folder: "<svg" in (folder / name).read_text()


def is_current(folder):
    return str(lurk.load(folder / "no2.lurk").summary.end).startswith("2024-02-08")


def is_fused(folder):
    (source,) = lurk.load(folder / "fused.lurk").summary.sources
    return source.ratio.value == pytest.approx(1.65, rel=0.15) and (folder / "fused.tif").is_file()


def has_covariates(folder):
    named = ["log_people_mean_10km", "cover_share_forest_500m", "plants_tons_decay_1km"]
    return pl.read_parquet(folder / "homes.parquet").select(named).drop_nulls().height == 2


def holds_a_revoked_key(folder):
    with closing(sqlite3.connect(folder / "lurk.db")) as backup:
        return backup.execute("SELECT workspace, revoked_at > 0 FROM api_keys").fetchall() == [
            ("cohort-a", 1)
        ]


EXAMPLES = {
    "README.md": (inputs.with_covariates, means("predictions.csv", 60)),
    "tutorial.md": (inputs.from_an_agency, means("exposures.csv", 8)),
    "recipes.md": (inputs.with_a_model, means("monthly.csv", 6)),
    "tables.md": (inputs.with_covariates, None),
    "models.md": (inputs.with_covariates, means("exposures.csv", 2)),
    "sources.md": (inputs.with_sensors, is_fused),
    "layers.md": (inputs.with_layers, has_covariates),
    "maps.md": (inputs.with_layers, means("tracts.csv", 2)),
    "classical.md": (inputs.with_covariates, plot("variogram.svg")),
    "dnngp.md": (inputs.few, means("exposures.csv", 2)),
    "mobile.md": (inputs.with_drives, means("forecast.csv", 3)),
    "updates.md": (inputs.with_a_model, is_current),
    "http.md": (inputs.plain, means("predictions.csv", 2)),
    "operations.md": (inputs.plain, holds_a_revoked_key),
}


def blocks(page):
    return re.findall(r"^```(\w*)\n(.*?)^```", PAGES[page].read_text(), re.S | re.M)


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    with Deployment(tmp_path_factory.mktemp("demo"), "--demo") as deployment:
        until(lambda: "The demo is" in deployment.api.log.read_text(), "the demo")
        yield deployment


@pytest.mark.parametrize("page", EXAMPLES)
def test_examples(demo, tmp_path, page):
    if page == "operations.md" and not (shutil.which("sqlite3") or os.environ.get("CI")):
        pytest.skip("sqlite3 cannot be found")
    write_inputs, is_right = EXAMPLES[page]
    write_inputs(tmp_path)
    environment = inherited() | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    for language, code in blocks(page):
        if language == "json":
            ValidationSpec.model_validate(json.loads(code))
            (tmp_path / "spec.json").write_text(code)
        elif language != "console" and (language != "r" or shutil.which("Rscript")):
            command = [*COMMANDS[language], code.replace("http://127.0.0.1:8000", demo.url)]
            done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
            assert done.returncode == 0, f"{code}\n{done.stderr}"
    for kind in get_args(Kind):
        for resource in demo.client.resources(kind):
            assert demo.client.wait(resource)["status"] == "succeeded"
    assert is_right is None or is_right(tmp_path)


@pytest.mark.parametrize("page", PAGES)
def test_no_example_is_left_out(page):
    assert page in EXAMPLES or not blocks(page)
    assert not re.search(r"^    (lurk|curl) ", PAGES[page].read_text(), re.M)


@pytest.mark.parametrize("preset", get_args(PresetName))
def test_the_choice_of_presets_names_each(preset):
    assert f"`{preset}`" in PAGES["models.md"].read_text().partition("## Fitting")[0]


@pytest.mark.parametrize("page", PAGES.values(), ids=PAGES)
def test_links(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.is_file(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.M)
            assert anchor in [re.sub(r"[^\w\- ]", "", text.lower()).replace(" ", "-") for text in headings]
