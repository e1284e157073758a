from benchmarks.service_data import readings
from benchmarks.service_rig import Deployment


def test_the_presets_and_their_variograms_are_served(tmp_path):
    with Deployment(tmp_path) as server:
        dataset = server.client.upload(readings())
        for preset in ("mesa", "variogram"):
            model = server.client.fit(dataset, preset=preset, covariates=[], variogram={"families": "metric"})
            address = f"/v1/models/{model['id']}"
            found = server.http.get(f"{address}/variogram", params={"bins": 3, "max_lag_days": 1}).json()
            assert {one["lag_days"] for one in found["classes"]} == {0, 1}
            assert len(found["classes"]) <= 7
            plot = server.http.get(f"{address}/variogram.svg", params={"directions": 2})
            assert plot.headers["content-type"] == "image/svg+xml"
            assert "Azimuth" in plot.text
            tile = server.http.get(f"{address}/tiles/0/0/0.png")
            assert tile.content.startswith(b"\x89PNG")
        refused = server.http.get(f"{address}/variogram", params={"step_days": 0.001, "max_lag_days": 5})
        assert refused.status_code == 422
        assert "Raise 'step_days'" in refused.text
