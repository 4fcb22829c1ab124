"""Commands that run the service and keep its database. They read the FREQCLEAR_* settings."""

import socket
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from pydantic import ValidationError

from freqclear.cli.io import CommandError, report_errors
from freqclear.processes import fast_imports

if TYPE_CHECKING:
    from freqclear.db.database import Database
    from freqclear.settings import Settings

commands = typer.Typer()

Host = Annotated[str, typer.Option(help="0.0.0.0 serves other machines too.")]


@commands.command()
@report_errors()
def serve(
    host: Host = "127.0.0.1",
    port: Annotated[int, typer.Option(min=0, max=65535, help="0 picks a free one.")] = 8000,
) -> None:
    """Migrate the database, then serve the API and the console."""
    with fast_imports():
        from freqclear.access.signing import MissingKeyError, Signer
        from freqclear.logs import log, start_logging
        from freqclear.server import Server, listener_url
        from freqclear.web.calls import Service

    settings = read_settings()
    if settings.broker_url:
        _require_celery()
    start_logging()
    with open_listener(host, port) as listener:
        database = migrated_database(settings)
        try:
            # Check this first, or a refusal could lose a new operator's key before it is shown.
            Signer(database, settings)
        except MissingKeyError as error:
            raise CommandError(str(error)) from None
        service = Service(settings, database)
        if key := service.keys.new_operator_key:
            typer.echo(f"The operator's key, which is shown only this once: {key}")
        log.info("serving", url=listener_url(listener))
        Server(service).run([listener])
    log.info("stopped")


@commands.command()
@report_errors()
def demo(
    host: Host = "127.0.0.1",
    port: Annotated[
        int | None, typer.Option(min=0, max=65535, help="8000, or a free one if that is taken.")
    ] = None,
    once: Annotated[bool, typer.Option("--once", help="Exit after the result.")] = False,
) -> None:
    """Clear an example auction over HTTP, on a throwaway database, and keep serving."""
    with fast_imports():
        from freqclear.cli.demo import run_demo

    run_demo(host, port, once=once)


@commands.command()
@report_errors()
def worker(
    health_file: Annotated[
        Path | None, typer.Option(help="A file to touch every 2 s while the worker is well.")
    ] = None,
) -> None:
    """Run clearings that the broker hands out."""
    settings = read_settings()
    if not settings.broker_url:
        raise CommandError("a worker needs FREQCLEAR_BROKER_URL, such as redis://localhost:6379/0")
    _require_celery()
    with fast_imports():
        from freqclear.logs import start_logging
        from freqclear.market.clearings.celery_worker import run_worker

    start_logging()
    run_worker(migrated_database(settings), settings, health_file)


@commands.command()
@report_errors()
def migrate() -> None:
    """Bring the database to this release's schema. serve and worker do so too."""
    migrated_database(read_settings())
    typer.echo("The database is up to date.")


@commands.command()
@report_errors()
def backup(file: Annotated[Path, typer.Argument(help="A file that does not exist yet.")]) -> None:
    """Copy a SQLite database safely, even while it is being served."""
    with fast_imports():
        from freqclear.db.maintenance import back_up

    with open_database(read_settings()) as database:
        back_up(database, file)
    typer.echo(f"Backed up to {file}")


def read_settings() -> "Settings":
    with fast_imports():
        from freqclear.files.json_documents import validation_message
        from freqclear.settings import Settings

    try:
        return Settings()
    except ValidationError as error:
        lines = [
            f"FREQCLEAR_{str(each['loc'][0]).upper()}: {validation_message(each)}"
            for each in error.errors()
        ]
        raise CommandError("\n".join(lines)) from None


@contextmanager
def open_database(settings: "Settings") -> Iterator["Database"]:
    """Give the database, and turn its errors within the block into the command's."""
    with fast_imports():
        from sqlalchemy.exc import DBAPIError

        from freqclear.db.database import Database, DatabaseError
        from freqclear.db.failures import DatabaseFailure

    try:
        yield Database(settings.database_url.get_secret_value())
    except DatabaseError as error:
        raise CommandError(f"the database: {error}") from None
    except DBAPIError as error:
        cause = str(error.orig).partition("\n")[0]
        if (failure := DatabaseFailure.of(error)).is_of_disk:
            raise CommandError(f"{failure.value}: {cause}", exit_code=1) from None
        raise CommandError(f"cannot use FREQCLEAR_DATABASE_URL: {cause}", exit_code=1) from None


def migrated_database(settings: "Settings") -> "Database":
    with fast_imports():
        from freqclear.db import maintenance

    with open_database(settings) as database:
        maintenance.migrate(database)
    return database


def _require_celery() -> None:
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
