"""The settings, database and socket that the service's commands need, with clear errors."""

import socket
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec

from pydantic import ValidationError
from sqlalchemy.exc import DBAPIError

from freqclear.cli.io import CommandError
from freqclear.db.database import Database, DatabaseError
from freqclear.db.maintenance import migrate
from freqclear.db.outages import Outage
from freqclear.files.json_documents import validation_message
from freqclear.settings import Settings


def read_settings() -> Settings:
    try:
        return Settings()
    except ValidationError as error:
        lines = (
            f"FREQCLEAR_{str(e['loc'][0]).upper()}: {validation_message(e)}" for e in error.errors()
        )
        raise CommandError("\n".join(lines)) from None


def open_database(settings: Settings) -> Database:
    return Database(settings.database_url.get_secret_value())


def migrated_database(settings: Settings) -> Database:
    with report_database_errors():
        database = open_database(settings)
        migrate(database)
    return database


@contextmanager
def report_database_errors() -> Iterator[None]:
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


def open_listener(host: str, port: int) -> socket.socket:
    family = socket.AF_INET6 if ":" in host else socket.AF_INET
    try:
        listener = socket.create_server((host, port), family=family, backlog=2048)
    except OSError as error:
        message = f"cannot listen on {host}:{port}: {error.strerror}; try another --host or --port"
        raise CommandError(message, exit_code=1) from None
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener
