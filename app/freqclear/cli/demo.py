"""The demo: a real service, with a client that plays the operator and the providers."""

import json
import logging
import socket
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from importlib.resources import files
from tempfile import TemporaryDirectory
from typing import Any

import httpx
import typer
from pydantic import SecretStr

from clearing import Result
from clearing.report.tables import Table
from freqclear.access.callers import new_key
from freqclear.cli.io import CommandError
from freqclear.cli.service import migrated_database, open_listener
from freqclear.cli.terminal import print_result, print_table
from freqclear.logs import start_logging
from freqclear.server import Server, listener_url
from freqclear.settings import Settings
from freqclear.web.calls import Service

_WAIT_S = 120


def run_demo(host: str, port: int | None, *, once: bool) -> None:
    """Serve a throwaway database in this thread, while another plays the auctions against it."""
    start_logging(logging.WARNING)
    key = new_key()
    with (
        _open_demo_listener(host, port) as listener,
        TemporaryDirectory(prefix="freqclear-") as folder,
    ):
        # The settings ignore the environment, so that the demo can never touch a real database.
        settings = Settings.model_construct(
            database_url=SecretStr(f"sqlite:///{folder}/demo.db"), operator_key=SecretStr(key)
        )
        server = Server(Service(settings, migrated_database(settings)))
        with ThreadPoolExecutor(1) as client:
            played = client.submit(_play_auctions, listener_url(listener), key, once=once)
            played.add_done_callback(
                lambda _: server.stop() if once or played.exception() else None
            )
            server.run([listener])
        played.result()


def _open_demo_listener(host: str, port: int | None) -> socket.socket:
    if port is None:
        with suppress(CommandError):
            return open_listener(host, 8000)
    return open_listener(host, port or 0)


def _play_auctions(url: str, operator_key: str, *, once: bool) -> None:
    terms = json.loads(files(__package__).joinpath("demo.json").read_bytes())
    books = defaultdict(list)
    for offer in terms.pop("offers"):
        books[offer["provider"]].append(offer)
    keys = {"operator": operator_key}

    with httpx.Client(base_url=f"{url}/v1", timeout=2 * _WAIT_S, trust_env=False) as http:

        def post(who: str, path: str, body: object = None) -> Any:
            headers = {"Authorization": f"Bearer {keys[who]}"}
            try:
                return http.post(path, json=body, headers=headers).raise_for_status().json()
            except httpx.HTTPError as error:
                raise CommandError(f"the demo stopped: {error}", exit_code=1) from None

        def fill_auction(name: str, days_ahead: int) -> str:
            day = terms["periods"] | {"date": str(datetime.now(UTC).date() + timedelta(days_ahead))}
            made = post("operator", "/auctions", terms | {"name": name, "periods": day})
            path = f"/auctions/{made['id']}"
            for provider, offers in books.items():
                post(provider, f"{path}/offers", offers)
            return path

        for name, offers in books.items():
            losses = [each["loss"] for each in offers if "loss" in each]
            new = {"name": name, "qualification": {"losses": losses} if losses else {}}
            keys[name] = post("operator", "/providers", new)["api_key"]
        tomorrow = fill_auction("Demo: tomorrow", 1)
        clearing = post("operator", f"{tomorrow}/clearings?wait={_WAIT_S}")
        fill_auction("Demo: the day after, still open", 2)

    if clearing["state"] != "done":
        raise CommandError(f"the clearing is {clearing['state']}: {clearing['error']}", exit_code=1)
    print_result(Result.model_validate(clearing["result"]), terms["currency"])
    print_table(Table("Keys", ["who", "key"], [list(each) for each in keys.items()]))
    typer.echo(f"\nConsole: {url}/\nAPI:     {url}/docs")
    if not once:
        typer.echo("Sign in with a key above. Ctrl-C stops the demo and deletes its database.")
