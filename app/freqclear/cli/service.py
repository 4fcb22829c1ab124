"""Commands for the service. They read the FREQCLEAR_* settings."""

from pathlib import Path
from typing import Annotated

import typer

from freqclear.cli.io import CommandError, report_errors
from freqclear.processes import fast_imports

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
        from freqclear.cli.startup import (
            migrated_database,
            open_listener,
            read_settings,
            require_celery,
        )
        from freqclear.logs import log, start_logging
        from freqclear.server import Server, listener_url
        from freqclear.web.calls import Service

    settings = read_settings()
    if settings.broker_url:
        require_celery()
    start_logging()
    with open_listener(host, port) as listener:
        database = migrated_database(settings)
        try:
            # First, so that a refusal does not follow the making of a key that is never shown.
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
    with fast_imports():
        from freqclear.cli.startup import migrated_database, read_settings, require_celery
        from freqclear.logs import start_logging

    settings = read_settings()
    if not settings.broker_url:
        raise CommandError("a worker needs FREQCLEAR_BROKER_URL, such as redis://localhost:6379/0")
    require_celery()
    from freqclear.market.clearings.celery_worker import run_worker

    start_logging()
    run_worker(migrated_database(settings), settings, health_file)


@commands.command()
@report_errors()
def migrate() -> None:
    """Bring the database to this release's schema. serve and worker do so too."""
    with fast_imports():
        from freqclear.cli.startup import migrated_database, read_settings

    migrated_database(read_settings())
    typer.echo("The database is up to date.")


@commands.command()
@report_errors()
def backup(file: Annotated[Path, typer.Argument(help="A file that does not exist yet.")]) -> None:
    """Copy a SQLite database safely, even while it is being served."""
    with fast_imports():
        from freqclear.cli.startup import open_database, read_settings, report_database_errors
        from freqclear.db.maintenance import back_up

    with report_database_errors():
        back_up(open_database(read_settings()), file)
    typer.echo(f"Backed up to {file}")
