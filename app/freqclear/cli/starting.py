"""What the service's commands need before they start, with a clear error for each lack."""

import socket
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec

from pydantic import ValidationError
from sqlalchemy.exc import DBAPIError

from freqclear.cli.failures import CommandError
from freqclear.files.validation import message_of
from freqclear.settings import Settings
from freqclear.store.database import Database, DatabaseError
from freqclear.store.migrate import migrate
from freqclear.store.outages import Outage


def read_settings() -> Settings:
    try:
        return Settings()
    except ValidationError as error:
        lines = (f"FREQCLEAR_{str(e['loc'][0]).upper()}: {message_of(e)}" for e in error.errors())
        raise CommandError("\n".join(lines)) from None


def database_of(settings: Settings) -> Database:
    return Database(settings.database_url.get_secret_value())


def migrated(settings: Settings) -> Database:
    with reporting_database_errors():
        database = database_of(settings)
        migrate(database)
    return database


@contextmanager
def reporting_database_errors() -> Iterator[None]:
    try:
        yield
    except DatabaseError as error:
        raise CommandError(f"the database: {error}") from None
    except DBAPIError as error:
        cause = str(error.orig).partition("\n")[0]
        if Outage.of(error) in (Outage.DISK_FULL, Outage.DISK_FAILED):
            raise CommandError(f"{Outage.of(error).value}: {cause}", exit_code=1) from None
        raise CommandError(f"cannot use FREQCLEAR_DATABASE_URL: {cause}", exit_code=1) from None


def require_celery() -> None:
    if not find_spec("celery"):
        raise CommandError("a broker needs the extra: pip install 'freqclear[celery]'")


def listening(host: str, port: int) -> socket.socket:
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    try:
        listener = socket.create_server((host, port), family=family, backlog=2048)
    except OSError as error:
        message = f"cannot listen on {host}:{port}: {error.strerror}; try another --host or --port"
        raise CommandError(message, exit_code=1) from None
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener
