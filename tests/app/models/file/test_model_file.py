"""A model file gives back the same numbers, and a change to its bytes is noticed."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import lurk
from app.models.file.archive import dump_model, load_model


@pytest.fixture(scope="module")
def content(model):
    return dump_model(model._model)


@pytest.mark.parametrize("preset", ["auto", "lurk", "lur", "local-kriging", "lurk-local", "exact"])
def test_unusual_settings_survive(study, fit, tmp_path, preset):
    unusual = {
        "transform": "sqrt",
        "covariance": "matern25",
        "neighbors": 7,
        "penalty": "mcp",
        "calendar": ["weekday"],
    }
    model = fit(study.train.head(300), preset=preset, unit="ppb", **unusual)
    model.save(tmp_path / "model")
    again = lurk.load(tmp_path / "model")
    assert again.summary == model.summary
    for asked in ({}, {"method": "pointwise"}, {"average_by": "site_id"}):
        assert again.predict(study.test, **asked).equals(model.predict(study.test, **asked))
    assert again.predict(study.test)["unit"][0] == "ppb"


@settings(max_examples=150, deadline=None, derandomize=True)
@given(st.data())
def test_a_changed_byte_is_refused_or_harmless(content, data):
    at = data.draw(
        st.integers(0, 60)
        | st.integers(len(content) - 700, len(content) - 1)
        | st.integers(0, len(content) - 1)
    )
    changed = content[:at] + bytes([data.draw(st.integers(0, 255))]) + content[at + 1 :]
    try:
        model = load_model(changed)
    except lurk.InputError:
        return
    assert dump_model(model) == content
