"""The page, used in Chromium as a person would use it."""

import re
import shlex
import subprocess
from contextlib import contextmanager

import polars as pl
import pytest
from playwright.sync_api import expect

from app.models.demo import demo_layer_files, demo_readings
from benchmarks.service_rig import PATIENCE_SECONDS, Deployment

HOSTILE = "<script>alert(1)</script><img src=x onerror=alert(2)>"
HOMES = "id,lon,lat,start_date,end_date\n001,-78.64,35.78,2024-01-02,2024-01-09\n"
HOMES += "002,-78.9,36,2024-01-02,2024-01-05\n"

expect.set_options(timeout=1000 * PATIENCE_SECONDS)


@contextmanager
def visit(browser, url, *, view="map", width=1000, refusals=(), elsewhere=None):
    """A page that may log no error but the expected refusals, open no alert, and ask no other host."""
    context = browser.new_context(viewport={"width": width, "height": 750})
    context.set_default_timeout(1000 * PATIENCE_SECONDS)
    page, faults = context.new_page(), []

    def on_console(message):
        if message.type == "error" and not any(f"status of {status}" in message.text for status in refusals):
            faults.append(message.text)

    def leave(route):
        (faults if elsewhere is None else elsewhere).append(route.request.url)
        route.fulfill(status=204)

    page.on("console", on_console)
    page.on("pageerror", faults.append)
    page.on("dialog", lambda dialog: (faults.append(dialog.message), dialog.dismiss()))
    context.route(re.compile(f"^(?!{re.escape(url)}/)"), leave)
    try:
        page.goto(f"{url}/#{view}")
        # A test can set a file on a hidden input before the page listens to it. A person cannot.
        page.locator(".view:visible, dialog[open]").wait_for()
        yield page
    finally:
        context.close()
    assert faults == []


def file(name, content):
    return {
        "name": name,
        "mimeType": "text/plain",
        "buffer": content.encode() if isinstance(content, str) else content,
    }


def go_to(page, view):
    page.get_by_role("link", name=view, exact=True).click()


def download(page, button):
    with page.expect_download() as started:
        page.get_by_role("button", name=button).click()
    return started.value.path()


def surface(page):
    """The pixels of the map's tiles, once they are all drawn."""
    expect(page.locator("#map")).to_have_attribute("aria-busy", "false")
    return page.locator(".surface canvas").evaluate_all("tiles => tiles.map(tile => tile.toDataURL()).sort()")


def test_from_a_dropped_file_to_downloaded_exposures(browser, demo):
    with visit(browser, demo.url, view="data") as page:
        page.get_by_label("Unit").fill("ppb")
        dropped = page.evaluate_handle(
            "text => { const data = new DataTransfer();"
            " data.items.add(new File([text], 'town.csv')); return data }",
            demo_readings().head(600).write_csv(),
        )
        page.get_by_text("Drop a file of monitor readings").dispatch_event("drop", {"dataTransfer": dropped})
        expect(page.locator("#readings-report")).to_contain_text("Readings600Sites60First day2024-01-01")
        page.locator("#layer-file").set_input_files(file("people.tif", demo_layer_files()["population.tif"]))
        expect(page.get_by_role("checkbox", name=re.compile("^people"))).to_be_checked()
        # In one step, since the bar goes as soon as the fit ends.
        assert page.get_by_role("button", name="Fit the model").evaluate(
            "button => (button.click(), document.querySelector('#fit-status progress').checkVisibility())"
        )

        expect(page.locator("#legend")).to_contain_text("Estimate (ppb)")
        last_day = surface(page)
        assert max(map(len, last_day)) > 5000
        page.get_by_label("Slide through the days").fill("3")
        expect(page.get_by_label("Date", exact=True)).to_have_value("2024-01-04")
        assert surface(page) != last_day

        page.locator("#map").click()
        expect(page.locator("#series canvas")).to_be_visible()
        place = {key: page.locator(f"#place [name={key}]").input_value() for key in ("lat", "lon")}
        answer = demo.client.series("town", **place, start_date="2024-01-01", end_date="2024-01-10")
        means = [row["mean"] for row in answer["predictions"]]
        assert float(page.locator("#reading strong").inner_text()) == pytest.approx(means[3], rel=0.005)
        assert pl.read_csv(download(page, "Download the series"))["mean"].to_list() == means
        shown = page.locator("#view-map pre", has_text="The series at a place").text_content()
        assert subprocess.check_output(shlex.split(shown, comments=True), text=True).count('"mean"') == 10

        go_to(page, "Model")
        expect(page.get_by_role("region", name="Kept covariates")).to_contain_text("people_mean")
        page.get_by_role("button", name="Validate").click()
        expect(page.locator("#validation img")).to_have_count(6)
        assert (
            page.locator("#model-report img").evaluate_all(
                "async images => (await Promise.all(images.map(image => image.decode()))).length"
            )
            >= 4
        )
        assert "5-fold cross-validation" in download(page, "Download the report").read_text("utf-8")

        go_to(page, "Exposures")
        page.locator("#exposure [name=file]").set_input_files(file("homes.csv", HOMES))
        page.get_by_role("button", name="Compute exposures").click()
        exposures = pl.read_csv(download(page, "Download the exposures"), schema_overrides={"id": pl.String})
        assert exposures.select("id", "days", "status").rows() == [("001", 8, "ok"), ("002", 4, "ok")]


def test_names_that_look_like_markup_stay_text(browser, demo):
    readings = demo_readings().head(300)
    middle = (
        pl.mean_horizontal(pl.col(axis).min(), pl.col(axis).max()).alias(axis) for axis in ("lon", "lat")
    )
    central = readings.with_columns(*middle, site_id=pl.lit("central")).gather_every(60)
    readings = pl.concat([readings, central]).with_columns(
        (pl.col("no2").log() + pl.col("lat") * 1000 % 1).alias(HOSTILE), site_id=HOSTILE + pl.col("site_id")
    )
    with visit(browser, demo.url, view="data") as page:
        page.get_by_label("Unit").fill("<i>ppb")
        page.locator("#readings-file").set_input_files(file("marked.csv", readings.write_csv()))
        expect(page.get_by_role("cell", name=HOSTILE, exact=True)).to_be_visible()
        page.get_by_label("Use the file's other columns").check()
        page.get_by_label("Kind of model").select_option("lur")
        page.get_by_label("Model name").fill("<img src=x onerror=alert(3)>")
        page.get_by_role("button", name="Fit the model").click()
        expect(page.get_by_role("rowheader", name=HOSTILE, exact=True)).to_be_visible()

        go_to(page, "Map")
        expect(page.locator("#map-status")).to_contain_text(f"this model needs {HOSTILE}")
        # The map starts centered on its box, where one monitor stands.
        page.locator("#map").hover()
        expect(page.locator(".leaflet-tooltip")).to_contain_text(HOSTILE)
        assert page.locator("body script, img[src=x], main i:not(#legend i)").count() == 0


def test_a_refusal_is_shown_and_the_file_can_be_read_again(browser, demo):
    readings = demo_readings().head(120).with_columns(pm25=pl.col("no2").reverse())
    with visit(browser, demo.url, view="data") as page:
        page.locator("#readings-file").set_input_files(file("two.csv", readings.write_csv()))
        expect(page.get_by_role("alert")).to_contain_text("several pollutants")
        expect(page.get_by_role("button", name="Fit the model")).to_be_disabled()
        page.get_by_label("Column of readings").fill("pm25")
        page.keyboard.press("Enter")
        expect(page.get_by_role("row", name="pm25 value")).to_be_visible()
        expect(page.get_by_role("alert")).to_have_count(0)


def test_readings_finer_than_a_day_are_mapped_minutes_ahead(browser, demo):
    hourly = demo_readings().head(300).with_columns(time=pl.datetime(2024, 1, 1, pl.col("time").dt.day()))
    demo.client.fit(demo.client.upload(hourly), preset="lurk", neighbors=8)
    with visit(browser, demo.url, width=340) as page:
        now = surface(page)
        page.locator("#map").click()
        expect(page.locator("#reading")).to_contain_text("2024-01-01 at 05:00")
        page.get_by_label("When").select_option("60")
        expect(page.locator("#reading")).to_contain_text("2024-01-01 at 06:00")
        assert surface(page) != now


def test_a_narrow_screen_and_the_keyboard_alone(browser, demo):
    def tab_to(selector):
        for _ in range(30):
            page.keyboard.press("Tab")
            if page.locator(f"{selector}:focus").count():
                return
        pytest.fail(f"Tab does not reach {selector}.")

    with visit(browser, demo.url, view="exposures", width=340) as page:
        page.get_by_label("Current model").select_option(label="demo")
        page.get_by_role("link", name="Map").press("Enter")
        surface(page)
        tab_to("[name=day]")
        page.keyboard.press("ArrowLeft")
        tab_to("#map")
        page.keyboard.press("Enter")
        expect(page.locator("#reading")).to_contain_text("ppb on 2024-04-28")
        for view, sign in {
            "map": "#series canvas",
            "data": "#fit",
            "model": "article",
            "exposures": "#exposure",
        }.items():
            page.locator(f"nav [href='#{view}']").press("Enter")
            expect(page.locator(sign)).to_be_visible()
            assert page.evaluate("document.documentElement.scrollWidth") <= 340


def test_a_key_is_asked_for_and_a_configured_base_map_is_used(browser, demo, tmp_path):
    model_file = demo.client.download(demo.client.get("demo", "model"), tmp_path / "demo.lurk")
    # The browser's requests for the base map are answered by the test, and never sent.
    base = {"basemap_url": "http://localhost:1234/{z}/{x}/{y}.png", "basemap_attribution": HOSTILE}
    with Deployment(tmp_path / "keyed", **base) as server:
        server.client.import_model(model_file)
        key, asked = server.run("keys", "create").stdout.strip(), []
        with visit(browser, server.url, width=340, refusals=[401], elsewhere=asked) as page:
            page.get_by_label("API key", exact=True).fill("wrong")
            page.keyboard.press("Enter")
            expect(page.get_by_role("alert")).to_contain_text("did not accept")
            page.get_by_label("API key", exact=True).fill(key)
            page.keyboard.press("Enter")
            assert max(map(len, surface(page))) > 5000
            expect(page.locator(".leaflet-control-attribution")).to_contain_text(HOSTILE)
            assert "$LURK_API_KEY" in page.content()
            assert key not in page.content()
        assert asked
        assert all(address.startswith("http://localhost:1234/") for address in asked)
