"""A client for a Lurk server. It imports none of the server's code, which a user's `app.py` could shadow."""

import io
import json
import os
import secrets
import time
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any, Self
from urllib.parse import quote

import httpx

if TYPE_CHECKING:
    import polars as pl

Resource = dict[str, Any]
"""A resource as the server shows it."""
Reference = str | Mapping[str, Any]
"""A resource, its id, or where the kind is known its name."""
Table = Any
"""A path, a polars or pandas frame, or a list of dicts."""

_WAIT_SECONDS = 20.0
_PASSING_STATUSES = (429, 502, 503, 504)


class ServiceError(Exception):
    """The server refused a request or could not be reached, or a job did not succeed."""

    def __init__(self, message: str, problem: Mapping[str, Any] | None = None) -> None:
        super().__init__(message)
        self.problem = dict(problem or {})
        """The problem document, if there was one."""
        self.status: int | None = self.problem.get("status")


class Client:
    """Talks to the server at `url` (else `LURK_URL`, else this machine) with `api_key` (else `LURK_API_KEY`).

    A method that starts a job waits for it and returns the finished resource, unless `wait=False`. While the
    server is busy or away, a request is repeated for `retry_seconds`; a job is never started twice by that.
    """

    def __init__(
        self,
        url: str | None = None,
        api_key: str | None = None,
        *,
        timeout: float = 300,
        retry_seconds: float = 30,
    ) -> None:
        key = api_key or os.environ.get("LURK_API_KEY")
        self._retry_seconds = retry_seconds
        self._reached = False
        self._http = httpx.Client(
            base_url=url or os.environ.get("LURK_URL") or "http://127.0.0.1:8000",
            headers={"Authorization": f"Bearer {key}"} if key else None,
            timeout=timeout,
        )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._http.close()

    def upload(self, table: Table, *, sites: Table = None, wait: bool = True, **options: Any) -> Resource:
        """Make a dataset of readings. `options` are reading options, and `name`."""
        return self._start("/v1/datasets", options, wait, file=table, sites=sites)

    def append(
        self, dataset: Reference, table: Table, *, sites: Table = None, wait: bool = True, **options: Any
    ) -> Resource:
        """Make a new dataset of an old one's readings and these."""
        return self._start(
            f"{_path(dataset, 'dataset')}/observations", options, wait, file=table, sites=sites
        )

    def fit(self, dataset: Reference, *, wait: bool = True, **spec: Any) -> Resource:
        """Fit a model. `spec` is a model spec."""
        return self._start("/v1/models", {"dataset_id": _id(dataset), **spec}, wait)

    def update(self, model: Reference, dataset: Reference, *, wait: bool = True, **options: Any) -> Resource:
        """Make a new version of a model from a dataset. `options` are `refit`, `window_days` and `name`."""
        return self._start(f"{_path(model, 'model')}/updates", {"dataset_id": _id(dataset), **options}, wait)

    def prune(self, model: Reference, keep: int = 1) -> Resource:
        """Delete a model's older versions: `{"deleted", "spared"}`."""
        return self._send("DELETE", f"{_path(model, 'model')}/versions", params={"keep": keep}).json()

    def validate(self, dataset: Reference, *, wait: bool = True, **spec: Any) -> Resource:
        """Cross-validate a spec. The scores are its `report`, and `result` gives the predictions."""
        return self._start("/v1/validations", {"dataset_id": _id(dataset), **spec}, wait)

    def import_model(self, path: str | Path, *, name: str | None = None, wait: bool = True) -> Resource:
        """Send a model file to the server."""
        return self._start("/v1/models/import", {"name": name}, wait, file=path)

    def start_prediction(self, model: Reference, table: Table, **options: Any) -> Resource:
        """Start a background prediction, and return at once."""
        return self._start("/v1/predictions", {"model_id": _id(model), **options}, False, file=table)

    def predict(self, model: Reference, table: Table, **options: Any) -> "pl.DataFrame":
        """Predict at a table of any size, and leave nothing of it on the server."""
        return self._collect(self.start_prediction(model, table, **options))

    def start_exposure(
        self, model: Reference, residences: Table, windows: Table = None, daily: Table = None, **options: Any
    ) -> Resource:
        """Start computing a cohort's exposures, and return at once."""
        request = {"model_id": _id(model), **options}
        return self._start("/v1/exposures", request, False, file=residences, windows=windows, daily=daily)

    def exposure(
        self, model: Reference, residences: Table, windows: Table = None, daily: Table = None, **options: Any
    ) -> "pl.DataFrame":
        """A row for each person and window, leaving nothing of them on the server."""
        return self._collect(self.start_exposure(model, residences, windows, daily, **options))

    def predict_points(
        self, model: Reference, points: Sequence[Mapping[str, Any]], **options: Any
    ) -> Resource:
        """Predict at a few points at once: `{"predictions", "unit", "model_id", "warnings"}`."""
        return self._post(f"{_path(model, 'model')}/predict", {"points": list(points), **options})

    def series(self, model: Reference, **query: Any) -> Resource:
        """A daily series at one place, from `lat`, `lon`, `start_date` and `end_date`."""
        given = {name: _in_a_query(value) for name, value in query.items() if value is not None}
        return self._send("GET", f"{_path(model, 'model')}/predict", params=given).json()

    def get(self, resource: Reference, kind: str | None = None) -> Resource:
        """A resource as it is now. A name needs its `kind`, such as "model"."""
        return self._send("GET", _path(resource, kind)).json()

    def resources(self, kind: str) -> Iterator[Resource]:
        """Every resource of a kind, newest first."""
        path = f"/v1/{quote(kind.removesuffix('s'), safe='')}s"
        while path:
            page = self._send("GET", path).json()
            yield from page["items"]
            path = page["next"]

    def wait(self, resource: Reference, timeout: float | None = None) -> Resource:
        """The resource once it has succeeded. Raises `TimeoutError` after `timeout` seconds."""
        deadline = time.monotonic() + (float("inf") if timeout is None else timeout)
        while True:
            seconds = min(max(deadline - time.monotonic(), 0), _WAIT_SECONDS)
            found = self._send("GET", _path(resource), params={"wait": seconds}).json()
            if found["status"] == "succeeded":
                return found
            if found["status"] in ("failed", "canceled"):
                error = found["error"]
                raise ServiceError(error["detail"] if error else f"{found['id']} was canceled.", error)
            if time.monotonic() >= deadline:
                raise TimeoutError(f"{found['id']} is still {found['status']}.")

    def result(self, resource: Reference, **query: Any) -> "pl.DataFrame":
        """A job's table, once it has succeeded. `query` may have `offset`, `limit` and `table`."""
        import polars as pl

        path = f"{_path(self.wait(resource))}/result"
        return pl.read_parquet(self._send("GET", path, params=query | {"format": "parquet"}).content)

    def download(self, resource: Reference, path: str | Path, **query: Any) -> Path:
        """Save a result in the format of the path's suffix, or a model's file, or a dataset's upload."""
        found, path = self.wait(resource), Path(path)
        if found["kind"] in ("dataset", "model"):
            url = f"{_path(found)}/file"
        else:
            suffix = path.suffix.lower().removeprefix(".")
            formats = {"": "csv", "tif": "geotiff", "tiff": "geotiff", "nc": "netcdf"}
            url, query = f"{_path(found)}/result", {"format": formats.get(suffix, suffix)} | query
        reply = self._send("GET", url, params=query, stream=True)
        unfinished = path.with_name(f"{path.name}.part")
        try:
            with unfinished.open("wb") as file:
                file.writelines(reply.iter_bytes())
            return unfinished.replace(path)
        except httpx.TransportError as error:
            raise ServiceError(f"The download was cut short: {error}. Try again.") from error
        finally:
            reply.close()
            unfinished.unlink(missing_ok=True)

    def cancel(self, resource: Reference) -> Resource:
        """Stop a job, and keep its record."""
        return self._send("POST", f"{_path(resource)}/cancel").json()

    def delete(self, resource: Reference, kind: str | None = None) -> None:
        """Delete a resource with its data."""
        # By id, since a name would mean the next older resource if the request were repeated.
        path = _path(self.get(resource, kind))
        try:
            self._send("DELETE", path)
        except ServiceError as error:
            if error.status != 404:
                raise

    def _collect(self, resource: Resource) -> "pl.DataFrame":
        try:
            for warning in self.wait(resource)["warnings"]:
                warnings.warn(warning, stacklevel=3)
            return self.result(resource)
        finally:
            self.delete(resource)

    def _start(self, path: str, options: dict[str, Any], wait: bool, **tables: Table) -> Resource:
        headers = {"Idempotency-Key": secrets.token_hex(16)}
        with ExitStack() as opened:
            files = {name: _file(table, opened) for name, table in tables.items() if table is not None}
            if files:
                form = {"options": _json(options)}
                resource = self._send("POST", path, headers=headers, data=form, files=files).json()
            else:
                resource = self._post(path, options, headers)
        return self.wait(resource) if wait else resource

    def _post(self, path: str, body: dict[str, Any], headers: dict[str, str] | None = None) -> Resource:
        headers = {"Content-Type": "application/json", **(headers or {})}
        return self._send("POST", path, headers=headers, content=_json(body)).json()

    def _send(self, method: str, path: str, *, stream: bool = False, **arguments: Any) -> httpx.Response:
        deadline = None
        while True:
            pause = 0.5
            try:
                reply = self._http.send(self._http.build_request(method, path, **arguments), stream=stream)
                self._reached = True
                if reply.is_success:
                    return reply
                failure, passing = _refusal(reply), reply.status_code in _PASSING_STATUSES
                if reply.status_code == 429 and reply.headers.get("Retry-After", "").isdecimal():
                    pause = float(reply.headers["Retry-After"])
            except httpx.TransportError as error:
                message = f"Cannot reach {self._http.base_url} ({error}). Is `lurk serve` running there?"
                failure, passing = ServiceError(message), self._reached
            deadline = deadline or time.monotonic() + self._retry_seconds
            if not passing or time.monotonic() + pause > deadline:
                raise failure
            time.sleep(pause)


def _refusal(reply: httpx.Response) -> ServiceError:
    reply.read()
    if reply.headers.get("Content-Type", "").startswith("application/problem+json"):
        return ServiceError(reply.json()["detail"], reply.json())
    return ServiceError(
        f"The server answered {reply.status_code} {reply.reason_phrase}.", {"status": reply.status_code}
    )


def _id(resource: Reference) -> str:
    return resource if isinstance(resource, str) else resource["id"]


def _path(resource: Reference, kind: str | None = None) -> str:
    reference = _id(resource)
    return f"/v1/{quote(kind or reference.partition('_')[0], safe='')}s/{quote(reference, safe='')}"


def _json(value: Any) -> str:
    """JSON in which numpy's numbers are numbers, and dates are text."""
    return json.dumps(value, default=lambda other: other.tolist() if hasattr(other, "tolist") else str(other))


def _file(table: Table, opened: ExitStack) -> tuple[str, IO[bytes]]:
    if isinstance(table, str | os.PathLike):
        return Path(table).name, opened.enter_context(Path(table).open("rb"))
    if isinstance(table, Sequence):
        return "rows.json", io.BytesIO(_json(list(table)).encode())
    buffer = io.BytesIO()
    if hasattr(table, "write_parquet"):
        table.write_parquet(buffer)
        return "rows.parquet", buffer
    if hasattr(table, "to_csv"):
        # pandas writes Parquet only with pyarrow. An index that has a name is one of the user's columns.
        table.to_csv(buffer, index=any(table.index.names))
        return "rows.csv", buffer
    raise TypeError("A table is a path, a polars or pandas frame, or a list of dicts.")


def _in_a_query(value: Any) -> str:
    """A list has commas between its items."""
    if isinstance(value, Iterable) and not isinstance(value, str):
        return ",".join(str(item) for item in value)
    return str(value)
