"""A request with its caller, and the state that one API process's requests share.

A route says who may call it by the type of its `call` parameter: `Anyone`, `Keyed` or `Operator`.
"""

import asyncio
import threading
from collections.abc import AsyncIterator, Callable, Iterator
from contextlib import asynccontextmanager, contextmanager
from dataclasses import dataclass, field
from functools import partial
from time import monotonic
from typing import Annotated, TypeVar, get_origin

import sqlalchemy as sa
from anyio.to_thread import current_default_thread_limiter
from fastapi import Depends, Request, Response
from fastapi.concurrency import run_in_threadpool
from fastapi.security import HTTPBearer

from freqclear.access import throttling
from freqclear.access.callers import (
    ANONYMOUS,
    KEY_TRUSTED_FOR_S,
    Caller,
    KeyStore,
    hash_key,
    unauthenticated,
)
from freqclear.access.in_flight import InFlightRequests
from freqclear.access.signing import Signer
from freqclear.access.throttling import CallerLocks, FairQueue, RateLimit, SingleFlight, WorkBudget
from freqclear.db.database import Database
from freqclear.db.failures import DATABASE_FAILURES
from freqclear.errors import RequestError
from freqclear.files.errors import quoted
from freqclear.files.options import ReadOptions
from freqclear.settings import Settings
from freqclear.web.idempotency import FormSubmission, IdempotentRequest

T = TypeVar("T")
LookUp = Callable[[sa.Connection], Caller | None]
_CHANGE_NOTHING: set[object] = set()
_REPEATABLE = {x for x, y in ReadOptions.model_fields.items() if get_origin(y.annotation) is list}
# A visitor is charged this on top of its CPU time, for what a request costs outside its thread.
_LEAST_CHARGE_S = 0.002
_UNKNOWN_KEY = "the key is unknown or revoked; send Authorization: Bearer KEY"
_REVOKED_MEANWHILE = "the key was revoked while the request waited"


class Service:
    """What the requests of one API process share, for as long as it runs."""

    def __init__(self, settings: Settings, database: Database) -> None:
        self.settings, self.database = settings, database
        self.keys = KeyStore(database, settings)
        self.signer = Signer(database, settings)
        self.rate_limit = RateLimit(settings.requests_per_minute)
        # The queues are separate so that no download delays an offer before the gate, no large
        # simulation delays a download, and no visitor delays a caller with a key.
        self.uploads, self.computations = FairQueue(), FairQueue()
        self.simulations, self.visitors = FairQueue(), FairQueue()
        self.readings = FairQueue()  # Scoring a day takes seconds, which no offer must wait for.
        self.analyses = FairQueue()
        """For market power, whose solver may run for minutes."""
        self.visitor_time = RateLimit(3 * settings.visitor_seconds, "seconds of work with no key")
        self.probes = SingleFlight()
        self.stopping = threading.Event()
        self.in_flight, self.submissions = InFlightRequests(), CallerLocks()


def service_of(request: Request) -> Service:
    service: Service = request.app.state.service
    return service


def prefix_of(request: Request) -> str:
    prefix: str = request.state.path_prefix
    return prefix


def route_path(request: Request) -> str:
    """Return the request's path as the routes spell it, without the service's path prefix."""
    return str(request.scope["path"]).removeprefix(prefix_of(request))


def has_readings(request: Request) -> bool:
    """Return whether the request's route has `bodies.TakesReadings`."""
    return "has_readings" in request.scope["state"]


def changes_nothing(endpoint: T) -> T:
    """Let auditors and viewers call a route that is not a GET. Put this under the route."""
    _CHANGE_NOTHING.add(endpoint)
    return endpoint


@dataclass
class Call:
    """A request and its caller. Routes reach the database through it."""

    request: Request
    caller: Caller
    look_up: LookUp
    """Finds the caller again, as its key may be revoked before the request ends."""
    identified_s: float | None = field(default_factory=monotonic)
    """When its key was last looked up. If None, that is done before anything is read or written."""

    @property
    def service(self) -> Service:
        return service_of(self.request)

    @property
    def settings(self) -> Settings:
        return self.service.settings

    def admit(self) -> None:
        """Apply the rate limit, and refuse a change from a key that only reads.

        Every route and page comes through here, so none has to remember those checks. A caller with
        no key is counted by its address.
        """
        state, client = self.request.state, self.request.client
        state.caller = self.caller
        state.identity = (
            client.host if self.caller is ANONYMOUS and client else self.caller.identity
        )
        self.service.rate_limit.count(state.identity)
        if self.request.method != "GET" and self.request.scope["endpoint"] not in _CHANGE_NOTHING:
            self.caller.require_writer()
        _require_one_value_each(self.request)

    @contextmanager
    def reading(self) -> Iterator[sa.Connection]:
        throttling.checkpoint()
        with self.service.database.reading() as connection:
            if self.identified_s is None:
                self.require_same_key(connection)
            yield connection

    @contextmanager
    def writing(self) -> Iterator[sa.Connection]:
        """Open a transaction, unless the same form was sent twice and has written already."""
        with self.service.database.writing() as connection:
            self.begin_write(connection)
            yield connection
        self.note_commit()

    def begin_write(self, connection: sa.Connection) -> None:
        """Call this first in a transaction that `writing` did not open, and `note_commit` after."""
        # Otherwise a sender could hold back its body, and finish it after a revocation.
        if self.identified_s is None or monotonic() - self.identified_s > KEY_TRUSTED_FOR_S:
            self.require_same_key(connection)
        if self._form:
            self._form.claim(connection)

    def note_commit(self) -> None:
        if self._form:
            self._form.has_acted = True

    @property
    def _form(self) -> FormSubmission | None:
        submission: FormSubmission | None = self.request.scope["state"].get("sending")
        return submission

    def require_same_key(self, connection: sa.Connection) -> None:
        if self.look_up(connection) != self.caller:
            is_late = self.identified_s is not None
            raise unauthenticated(_REVOKED_MEANWHILE if is_late else _UNKNOWN_KEY)
        self.identified_s = monotonic()

    def write(self, work: Callable[[sa.Connection], Response], body: bytes = b"") -> Response:
        """Do the work in one transaction, and only once for each `Idempotency-Key`."""
        idempotent = IdempotentRequest.of(self.request, self.caller, body)
        with self.writing() as connection:
            if idempotent and (first_reply := idempotent.claim(connection)):
                return first_reply
            reply = work(connection)
            if idempotent:
                idempotent.keep(connection, reply)
            return reply

    def replayed(self, body: bytes) -> Response | None:
        """Return the stored reply, if this request repeats one with its `Idempotency-Key`."""
        if (idempotent := IdempotentRequest.of(self.request, self.caller, body)) is None:
            return None
        with self.reading() as connection:
            return idempotent.first_reply(connection)


def _require_one_value_each(request: Request) -> None:
    """Refuse a parameter with two values, of which FastAPI would keep the last."""
    query = request.query_params
    # Several offers may be behind one meter.
    repeatable = _REPEATABLE | {"offer"} if has_readings(request) else _REPEATABLE
    for name, value in query.multi_items():
        if value != query[name] and name not in repeatable:
            message = f"is given twice, as {quoted(value)} and as {quoted(query[name])}"
            raise RequestError.at(name[:100], message)


class KeyScheme(HTTPBearer):
    """The base of dependencies that take a key. It names the security scheme in OpenAPI."""

    def __init__(self) -> None:
        super().__init__(
            scheme_name="key", description="The operator's, a provider's or a person's key."
        )


class _Bearer(KeyScheme):
    """A dependency that gives the whole call."""

    def __init__(self, require: Callable[[Caller], Caller]) -> None:
        super().__init__()
        self._require = require

    async def __call__(self, request: Request) -> Call:  # type: ignore[override]
        call = await _identify(request)
        self._require(call.caller)
        return call


async def _identify(request: Request) -> Call:
    header = request.headers.get("authorization")
    look_up = partial(_bearer_of, service_of(request).keys, header)
    caller = ANONYMOUS if header is None else await read_in_thread(request, look_up)
    call = Call(request, caller or ANONYMOUS, look_up)
    call.admit()
    if caller is None:
        raise unauthenticated(_UNKNOWN_KEY)
    return call


@asynccontextmanager
async def frequent_call(request: Request) -> AsyncIterator[Call]:
    """Give a keyed call. A key that was in use a moment ago is looked up with its first query.

    That saves a trip to a thread. A revoked key still reads and writes nothing, and gets only 401.
    """
    keys, header = service_of(request).keys, request.headers.get("authorization", "")
    if (caller := keys.recent_owner(_hash_bearer(header))) is None:
        call = await _identify(request)
        call.caller.require_key()
        yield call
        return
    call = Call(request, caller, partial(_bearer_of, keys, header), identified_s=None)
    try:
        call.admit()
        yield call
    except Exception as refusal:
        if call.identified_s is None and not isinstance(refusal, DATABASE_FAILURES):
            await require_same_key(call)
        raise


def _bearer_of(keys: KeyStore, header: str | None, connection: sa.Connection) -> Caller | None:
    return ANONYMOUS if header is None else keys.owner(connection, _hash_bearer(header))


def _hash_bearer(header: str) -> str:
    """The hash of the key in an Authorization header. It is "" for another scheme."""
    scheme, _, key = header.strip().partition(" ")
    return hash_key(key.strip()) if scheme.lower() == "bearer" else ""


async def read_in_thread(request: Request, work: Callable[[sa.Connection], T]) -> T:
    """Run a quick query, such as for a key."""
    database = service_of(request).database

    def read() -> T:
        with database.short_turn(), database.reading() as connection:
            return work(connection)

    return await run_in_threadpool(read)


async def require_same_key(call: Call) -> None:
    """Refuse a call whose key was revoked during a long wait."""
    await read_in_thread(call.request, call.require_same_key)


async def wait_for_disconnect(request: Request) -> None:
    """Return when the caller has gone. Any body is discarded."""
    while (await request.receive())["type"] != "http.disconnect":
        pass


@asynccontextmanager
async def _budgeted_turn(
    request: Request, queue: FairQueue, visitor_s: float | None
) -> AsyncIterator[WorkBudget]:
    """Wait for a GET request's turn. Its work stops at a checkpoint if its caller goes."""
    threads = current_default_thread_limiter()
    budget = WorkBudget(visitor_s, others_are_working=lambda: threads.borrowed_tokens > 1)

    async def watch() -> None:
        await wait_for_disconnect(request)
        budget.has_hung_up = True

    watcher, token = asyncio.create_task(watch()), throttling.current_budget.set(budget)
    try:
        async with queue.turn(request.state.identity):
            budget.require_connected()
            yield budget
    finally:
        throttling.current_budget.reset(token)
        watcher.cancel()


@asynccontextmanager
async def take_turn(request: Request, queue: FairQueue) -> AsyncIterator[None]:
    """Queue a costly GET request. A visitor has its turn already, in the visitors' queue."""
    if request.state.caller is ANONYMOUS:
        yield
        return
    async with _budgeted_turn(request, queue, None):
        yield


@asynccontextmanager
async def visitor_turn(call: Call) -> AsyncIterator[None]:
    """Queue a GET request that has no key, and charge its address for the CPU time."""
    if call.caller is not ANONYMOUS:
        yield
        return
    service, address = call.service, call.request.state.identity
    max_cpu_s = call.settings.visitor_seconds
    service.visitor_time.require(address, 0)  # Refuse at once, and again after the wait.
    async with _budgeted_turn(call.request, service.visitors, max_cpu_s) as budget:
        service.visitor_time.require(address, 0)
        try:
            yield
        finally:
            service.visitor_time.spend(address, _LEAST_CHARGE_S + budget.cpu_s + budget.child_s)


async def _anyone(request: Request) -> AsyncIterator[Call]:
    async with visitor_turn(call := await _identify(request)):
        yield call


async def _maybe_keyed(
    call: Annotated[Call, Depends(_Bearer(lambda caller: caller))],
) -> AsyncIterator[Call]:
    async with visitor_turn(call):
        yield call


Anyone = Annotated[Call, Depends(_anyone, scope="function")]
MaybeKeyed = Annotated[Call, Depends(_maybe_keyed, scope="function")]
"""`Anyone`, for a route that itself asks for a key unless the auction's book is public."""
Keyed = Annotated[Call, Depends(_Bearer(Caller.require_key))]
Operator = Annotated[Call, Depends(_Bearer(Caller.require_operator))]


async def _in_turn(request: Request) -> AsyncIterator[None]:
    async with take_turn(request, service_of(request).computations):
        yield


InTurn = Annotated[None, Depends(_in_turn, scope="function")]
"""Queues a GET route that computes for long. Put it after the call."""


async def _in_own_turn(request: Request) -> AsyncIterator[None]:
    # Changes to auctions have another queue, as they must not wait when a gate is near.
    async with service_of(request).submissions.of(f"standing {request.state.identity}"):
        yield


InOwnTurn = Annotated[None, Depends(_in_own_turn, scope="function")]
"""Runs a caller's outages and standing offers one at a time. Put it between call and body."""
