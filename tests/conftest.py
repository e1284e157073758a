"""Fixtures that several folders share: the databases, and one running server with a dataset and a model."""

import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import psycopg
import pytest
import redis
from sqlalchemy import make_url

from app.settings import Settings
from app.store.database import Database
from app.store.migrate import open_database
from benchmarks import service_data as simulated
from benchmarks.service_rig import Deployment, Servers, create_database, missing_servers
from lurk.client import Resource


@pytest.fixture(scope="session")
def servers() -> Iterator[Servers]:
    """A Postgres and a Redis that these tests start, and may break."""
    if reason := missing_servers():
        if os.environ.get("CI") == "true":
            pytest.fail(f"The cluster tests may not skip in CI, and {reason}.")
        pytest.skip(f"The cluster tests start their own servers, and {reason}.")
    with Servers() as started:
        yield started


@pytest.fixture
def cluster_settings(request: pytest.FixtureRequest) -> Iterator[dict[str, Any]]:
    """A new database and queue: on the servers that `LURK_TEST_*` name, or else on the tests' own."""
    postgres_url, redis_url = os.environ.get("LURK_TEST_DATABASE_URL"), os.environ.get("LURK_TEST_REDIS_URL")
    if not (postgres_url and redis_url):
        yield request.getfixturevalue("servers").variables()
        return
    name = create_database(postgres_url)
    url = make_url(postgres_url).set(database=name).render_as_string(hide_password=False)
    yield {"database_url": url, "redis_url": redis_url, "queue": name}
    with psycopg.connect(postgres_url, autocommit=True) as connection:
        connection.execute(f"DROP DATABASE {name} WITH (FORCE)")
    with redis.Redis.from_url(redis_url) as queues:
        queues.delete(name, f"_kombu.binding.{name}")


@pytest.fixture(params=["sqlite", "postgres"])
def settings(request: pytest.FixtureRequest, tmp_path: Path) -> Settings:
    cluster = request.getfixturevalue("cluster_settings") if request.param == "postgres" else {}
    return Settings(**{"data_dir": tmp_path / "data", "database_url": None, "redis_url": None, **cluster})


@pytest.fixture
def database(settings: Settings) -> Iterator[Database]:
    opened = open_database(settings)
    yield opened
    opened.close()


@pytest.fixture(scope="session")
def server(tmp_path_factory: pytest.TempPathFactory) -> Iterator[Deployment]:
    """An embedded server with no keys, shared by the tests that do not disturb it."""
    with Deployment(tmp_path_factory.mktemp("server"), log_level="debug") as deployment:
        yield deployment


@pytest.fixture(scope="session")
def dataset(server: Deployment) -> Resource:
    return server.client.upload(simulated.readings(), unit="ppb")


@pytest.fixture(scope="session")
def model(server: Deployment, dataset: Resource) -> Resource:
    return server.client.fit(dataset, preset="lurk", neighbors=10)


@pytest.fixture(scope="session")
def model_file(server: Deployment, model: Resource) -> Path:
    return server.client.download(model, server.folder / "model.lurk")
