"""Layers and maps, through a real server."""

import io
import json

import polars as pl
import pytest
import rasterio
import shapely
import xarray as xr

from app.models.demo import DEMO_QUERY, demo_layer_files, demo_points, demo_readings

DATES = {"start_date": "2024-02-01", "end_date": "2024-02-02"}
TILE = "tiles/10/288/402.png"


def ended(demo, reply):
    assert reply.status_code == 202, reply.text
    return demo.http.get(reply.headers["Location"], params={"wait": 300}).json()


def register(demo, file_name, content, **options):
    reply = demo.http.post(
        "/v1/layers", files={"file": (file_name, content)}, data={"options": json.dumps(options)}
    )
    return ended(demo, reply)


def test_the_documented_example_of_a_series_works(demo):
    route = demo.http.get("/openapi.json").json()["paths"]["/v1/models/{id}/predict"]["get"]
    examples = {
        p["name"]: p["schema"]["examples"][0] for p in route["parameters"] if "examples" in p["schema"]
    }
    rows = demo.http.get(f"/v1/models/{examples.pop('id')}/predict", params=examples).json()["predictions"]
    assert examples == DEMO_QUERY
    assert [row["status"] for row in rows] == ["ok"] * 7


def test_a_layer_outlives_its_models_and_a_downloaded_model_outlives_its_layers(demo, tmp_path):
    layer = register(demo, "people.tif", demo_layer_files()["population.tif"], name="mine")
    assert layer["report"]["variables"][0]["rows"] == 400
    dataset = demo.client.upload(demo_readings().head(600))
    model = demo.client.fit(dataset, preset="lur", layers=[{"layer": "mine", "radii_km": [1]}])
    assert list(model["summary"]["coefficients"]) == ["mine_mean_1km"]
    refused = demo.http.delete("/v1/layers/mine")
    assert refused.status_code == 409
    assert model["id"] in refused.text

    expected = demo.client.predict_points(model, demo_points())["predictions"]
    path = demo.client.download(model, tmp_path / "a.lurk")
    demo.client.delete(model)
    assert demo.http.delete("/v1/layers/mine").status_code == 204
    assert (
        demo.client.predict_points(demo.client.import_model(path), demo_points())["predictions"] == expected
    )


def test_a_spec_cannot_name_a_path_and_a_bad_file_fails_with_the_reason(demo, tmp_path):
    (tmp_path / "a.tif").write_bytes(demo_layer_files()["population.tif"])
    reply = demo.http.post(
        "/v1/models", json={"dataset_id": "demo", "layers": [{"layer": str(tmp_path / "a.tif")}]}
    )
    assert reply.status_code == 404
    failed = register(demo, "a.tif", demo_layer_files()["population.tif"][:5000])
    assert (failed["status"], failed["error"]["status"]) == ("failed", 422)
    assert "cut short" in failed["error"]["detail"]


def test_covariates_without_a_model(demo):
    body = {"layers": [{"layer": "roads", "by": "kind"}, {"layer": "weather", "variable": "wind"}]}
    job = ended(demo, demo.http.post("/v1/covariates", json=body | {"points": demo_points()}))
    assert job["names"] == ["roads_distance_highway", "roads_distance_street", "weather_wind"]
    rows = pl.read_csv(demo.http.get(f"/v1/covariates/{job['id']}/result").content)
    assert rows.select(pl.col(job["names"]).n_unique()).row(0) == (1, 1, 2)


def test_a_grid_downloads_in_every_format(demo):
    grid = {"bbox": [-78.9, 35.6, -78.5, 35.9], "resolution": 0.1}
    job = ended(demo, demo.http.post("/v1/predictions", json={"model_id": "demo", "grid": grid, **DATES}))
    assert (job["frame"]["rows"], job["frame"]["columns"], job["n_rows"]) == (3, 4, 24)

    def result(**query):
        return demo.http.get(f"/v1/predictions/{job['id']}/result", params=query).content

    table = pl.read_csv(result()).sort("time", "row", "column")
    with rasterio.MemoryFile(result(format="geotiff", statistic="sd")) as file, file.open() as tiff:
        assert tiff.read().ravel() == pytest.approx(table["sd"].to_numpy(), rel=1e-6)
    with xr.open_dataset(io.BytesIO(result(format="netcdf"))) as netcdf:
        assert netcdf["mean"].values.ravel() == pytest.approx(table["mean"].to_numpy(), rel=1e-6)


def test_polygons_give_the_same_means_from_a_layer_as_from_the_request(demo):
    geometry = shapely.box(-78.9, 35.6, -78.5, 35.9).__geo_interface__
    county = {"type": "Feature", "properties": {"fips": "037"}, "geometry": geometry}
    layer = register(demo, "county.json", json.dumps(county))
    results = []
    for source in ({"geojson": county}, {"layer": layer["id"]}):
        polygons = source | {"id": "fips", "population": "population", "average": True}
        job = ended(
            demo, demo.http.post("/v1/predictions", json={"model_id": "demo", "polygons": polygons, **DATES})
        )
        results.append(demo.client.result(job))
    assert results[0].equals(results[1])
    assert results[0].select("fips", "status").rows() == [("037", "ok")]
    assert demo.http.get(f"/v1/predictions/{job['id']}/result?format=geotiff").status_code == 422


def test_tilejson_leads_to_tiles_that_can_be_cached(demo):
    described = demo.http.get("/v1/models/demo/tilejson.json?statistic=p_exceed&threshold=12").json()
    assert described["legend"] == demo.http.get("/v1/models/demo/legend?statistic=p_exceed").json()
    address = described["tiles"][0].format(z=10, x=288, y=402)
    tile = demo.http.get(address)
    assert tile.headers["Content-Type"] == "image/png"
    again = {"If-None-Match": tile.headers["ETag"]}
    assert demo.http.get(address, headers=again).status_code == 304
    other_day = demo.http.get(address.replace(described["date"], "2024-02-01"), headers=again)
    assert (other_day.status_code, other_day.content == tile.content) == (200, False)
    assert "no-cache" in demo.http.get(f"/v1/models/demo/{TILE}").headers["Cache-Control"]
    for bad in (f"{TILE}?statistic=p_exceed", f"{TILE}?min=5&max=5", "tiles/1/2/0.png"):
        assert demo.http.get(f"/v1/models/demo/{bad}").status_code == 422


def test_no_path_leads_out_of_the_pages_files(demo):
    assert demo.http.get("/static/main.js").headers["Content-Type"].startswith("text/javascript")
    for path in ("%2e%2e/__init__.py", "vendor", "/etc/hostname", "%00"):
        assert demo.http.get(f"/static/{path}").status_code == 404
