"""Databases and brokers. A test that restarts one starts its own."""

import os
import secrets
import shutil
import subprocess
import tempfile
from contextlib import contextmanager, suppress
from pathlib import Path

import psycopg
import pytest
import redis
import sqlalchemy as sa

from tests.harness.processes import free_port, until

POSTGRES_URL = os.environ.get("TEST_POSTGRES_URL", "postgresql://postgres@127.0.0.1/postgres")


@contextmanager
def new_database(kind, folder):
    """The URL of an empty database."""
    if kind == "sqlite":
        yield f"sqlite:///{folder}/{secrets.token_hex(4)}.db"
        return
    try:
        admin = psycopg.connect(POSTGRES_URL, autocommit=True, connect_timeout=5)
    except psycopg.OperationalError:
        pytest.skip("needs PostgreSQL; set TEST_POSTGRES_URL")
    name = f"freqclear_test_{secrets.token_hex(6)}"
    with admin:
        admin.execute(f"CREATE DATABASE {name}")
        try:
            yield sa.make_url(POSTGRES_URL).set(database=name).render_as_string(False)
        finally:
            admin.execute(f"DROP DATABASE {name} WITH (FORCE)")


def program(name):
    """Debian keeps PostgreSQL's programs off the path."""
    found = shutil.which(name) or max(Path("/usr/lib/postgresql").glob(f"*/bin/{name}"), default="")
    return str(found) or pytest.skip(f"needs {name}")


class Postgres:
    def __enter__(self):
        self._programs = {name: program(name) for name in ("initdb", "pg_ctl")}
        self._folder, self._port = tempfile.mkdtemp(prefix="freqclear-postgres-"), free_port()
        self.url = f"postgresql://postgres@127.0.0.1:{self._port}/postgres"
        self._user = "postgres" if os.getuid() == 0 else None  # It refuses to run as root.
        if self._user:
            shutil.chown(self._folder, self._user)
        self._run("initdb", "--username=postgres", "--auth=trust", "--no-sync", "--encoding=UTF8")
        self.start()
        return self

    def start(self):
        options = f"-p {self._port} -h 127.0.0.1 -k {self._folder}"
        self._run("pg_ctl", "start", "--wait", "--options", options, "--log", "server.log")

    def crash(self):
        self._run("pg_ctl", "stop", "--mode=immediate")

    def __exit__(self, *_):
        with suppress(subprocess.CalledProcessError):
            self.crash()
        shutil.rmtree(self._folder)

    def _run(self, name, *arguments):
        command = [self._programs[name], "--pgdata", self._folder, *arguments]
        subprocess.run(
            command, user=self._user, cwd=self._folder, check=True, stdout=subprocess.DEVNULL
        )


class Redis:
    """It keeps nothing on disk, so a crash loses every message."""

    def __enter__(self):
        self._port = free_port()
        self.url = f"redis://127.0.0.1:{self._port}/0"
        self.start()
        return self

    def start(self):
        options = "--bind", "127.0.0.1", "--port", str(self._port), "--save", ""
        self._popen = subprocess.Popen(
            [program("redis-server"), *options], stdout=subprocess.DEVNULL
        )

        def answers():
            with suppress(redis.ConnectionError), redis.from_url(self.url) as client:
                return client.ping()

        until(answers, "Redis")

    def crash(self):
        self._popen.kill()
        self._popen.wait()

    def __exit__(self, *_):
        self.crash()
