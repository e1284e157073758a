import base64
import re
from dataclasses import replace
from html.parser import HTMLParser
from typing import get_args
from xml.etree import ElementTree

import numpy as np
import polars as pl
import pytest

from app.errors import InputError
from app.maps import methods, plots
from app.maps.report import report_html
from app.models.demo import demo_readings
from app.models.spec import ValidationSpec
from app.models.validate.validation import validate
from app.tables import read_observations
from engine.model.covariance import Covariance
from engine.model.part import Part

HOSTILE = "<script>alert('$x^$')</script>"


class Parsed(HTMLParser):
    def __init__(self, html: str) -> None:
        super().__init__()
        self.tags, self.addresses, self.text = set(), [], ""
        self.feed(html)

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        self.addresses += [value for name, value in attrs if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def test_the_report_is_one_file_in_which_names_stay_text(fit_small):
    model = fit_small((pl.col("lat") * 1000 % 7).alias(HOSTILE), unit="<b>ppb")
    page = Parsed(report_html(model, HOSTILE))
    assert not page.tags & {"script", "b"}
    assert page.text.count(HOSTILE) >= 4
    assert all(address.startswith("data:") for address in page.addresses)
    effects = ElementTree.fromstring(base64.b64decode(page.addresses[1].partition(",")[2]))
    assert HOSTILE in "".join(effects.itertext())


def test_the_methods_paragraph_states_what_was_fitted(model):
    paragraph = methods.methods_paragraph(model)
    assert "7,200 readings at 60 sites from 2024-01-01 to 2024-04-29" in paragraph
    assert all(name in paragraph for name in model.summary.coefficients)
    stated = [float(km.replace(",", "")) for km in re.findall(r"ranges? ([\d,.]+) km", paragraph)]
    fitted = [part.range_km for part in model.summary.covariance.parts if part.range_km]
    assert stated == pytest.approx(fitted, rel=0.05)


def test_the_plotted_correlation_is_the_engines(model, fit_small):
    for fitted in (model, fit_small()):
        points = np.array([[0, 0, 0.0], [0, 0, 2], [5, 0, 0], [40, 0, 1]])
        exact = fitted.posterior.between(points[:1], points)[0]
        assert plots.correlation_at(fitted, points[:, 0], points[:, 2]) == pytest.approx(exact / exact[0])


def test_so_is_that_of_gneitings_form(model):
    part = Part(2.0, 30.0, 1.5, "gneiting", interaction=0.7)
    terms = replace(model.posterior.model, field=Covariance.of(part), site_fields=())
    changed = replace(model, posterior=replace(model.posterior, model=terms))
    points = np.array([[0, 0, 0.0], [0, 0, 2], [40, 0, 1]])
    exact = Covariance.of(part).between(points[:1], points)[0]
    assert plots.correlation_at(changed, points[:, 0], points[:, 2]) == pytest.approx(exact / 2)


def test_only_a_validation_of_the_same_spec_and_readings_is_reported(fit_small):
    spec = ValidationSpec(preset="lurk", neighbors=8, folds=2)
    report, _ = validate(read_observations(demo_readings().head(600)), spec)
    rmse = report.models[0].daily.concentration.rmse
    assert f"root mean squared error was {rmse:.3g}" in report_html(fit_small(), "a", report)
    for other in (
        fit_small(pl.col("no2") * 2),
        fit_small(days=9),
        fit_small(pl.col("lat").sin().alias("hill")),
    ):
        with pytest.raises(InputError, match="another spec or other readings"):
            report_html(other, "a", report)


def test_every_scheme_has_its_words():
    assert set(methods.SCHEMES) == set(get_args(ValidationSpec.model_fields["scheme"].annotation))
