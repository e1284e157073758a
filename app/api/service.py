"""What the routes of one server share, and what one request may reach."""

import os
import threading
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Annotated, Any, TypeVar

from anyio import CapacityLimiter, to_thread
from fastapi import Depends, Request

from app.models.model import FittedModel
from app.settings import Settings
from app.store import jobs, resources
from app.store.database import Database
from app.store.errors import NoKeyError, NotFoundError
from app.store.keys import Key
from app.store.model_cache import ModelCache
from app.store.queue import Queue
from app.store.resources import Kind, Resource

Result = TypeVar("Result")

NEEDS_KEY = "Send an API key as `Authorization: Bearer <key>`. `lurk keys create` makes one."


@dataclass
class Service:
    settings: Settings
    database: Database
    queue: Queue | None
    wake: Callable[[], None]
    """Says that there is new work."""
    stopping: threading.Event = field(default_factory=threading.Event)
    models: ModelCache = field(init=False)
    _computing: CapacityLimiter = field(init=False)

    def __post_init__(self) -> None:
        self.models = ModelCache(self.database, self.settings.model_cache_size)
        self._computing = CapacityLimiter(min(os.cpu_count() or 1, 8))

    def submit(self, sender: jobs.Sender, job: jobs.Job) -> Resource:
        resource = jobs.submit(self.database, sender, job)
        self.wake()
        return resource

    async def compute(self, work: Callable[..., Result], *arguments: Any) -> Result:
        """Run numerical work in one of a few threads, where it holds up neither the loop nor a route."""
        return await to_thread.run_sync(work, *arguments, limiter=self._computing)


@dataclass(frozen=True)
class Caller:
    workspace: str | None
    """None for the public, who see only published models."""
    key: Key | None = None


@dataclass(frozen=True)
class Call:
    """One request's view of the service. Its methods use the database, so call them off the event loop."""

    service: Service
    caller: Caller

    @property
    def database(self) -> Database:
        return self.service.database

    @property
    def settings(self) -> Settings:
        return self.service.settings

    @property
    def workspace(self) -> str:
        if self.caller.workspace is None:
            raise NoKeyError(NEEDS_KEY)
        return self.caller.workspace

    def find(self, kind: Kind, reference: str, *, or_published: bool = False) -> Resource:
        """The caller's resource of this id or name."""
        try:
            return resources.find(
                self.database, self.caller.workspace, kind, reference, or_published=or_published
            )
        except NotFoundError:
            if self.caller.workspace is None:
                raise NoKeyError(NEEDS_KEY) from None
            raise

    def model(self, reference: str) -> tuple[Resource, FittedModel]:
        """A fitted model that is the caller's or is published, loaded."""
        resource = self.find("model", reference, or_published=True)
        resource.require_success()
        return resource, self.service.models.get(resource.id)


async def call_of(request: Request) -> Call:
    return Call(request.app.state.service, request.state.caller)


Calling = Annotated[Call, Depends(call_of)]
