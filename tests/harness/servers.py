"""Databases, brokers, proxies and disks. A test that restarts one starts its own."""

import os
import queue
import secrets
import shutil
import socket
import socketserver
import subprocess
import tempfile
import threading
import time
from contextlib import contextmanager, suppress
from pathlib import Path
from urllib.parse import urlsplit

import psutil
import psycopg
import pytest
import redis
import sqlalchemy as sa

from tests.harness.processes import free_port, listens, until

POSTGRES_URL = os.environ.get("TEST_POSTGRES_URL", "postgresql://postgres@127.0.0.1/postgres")
POSTGRES_USER = "postgres" if os.getuid() == 0 else None  # It refuses to run as root.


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
    """Debian keeps PostgreSQL's programs, and servers in general, off a user's path."""
    elsewhere = [*Path("/usr/lib/postgresql").glob(f"*/bin/{name}"), *Path("/usr/sbin").glob(name)]
    found = shutil.which(name) or max(elsewhere, default="")
    return str(found) or pytest.skip(f"needs {name}")


def give_to_postgres(folder):
    if POSTGRES_USER:
        shutil.chown(folder, POSTGRES_USER)


class Postgres:
    def __enter__(self):
        self._programs = {name: program(name) for name in ("initdb", "pg_ctl")}
        self._folder, self._port = tempfile.mkdtemp(prefix="freqclear-postgres-"), free_port()
        self.url = f"postgresql://postgres@127.0.0.1:{self._port}/postgres"
        self._frozen = []
        give_to_postgres(self._folder)
        self._run("initdb", "--username=postgres", "--auth=trust", "--no-sync", "--encoding=UTF8")
        self.start()
        return self

    def start(self):
        options = f"-p {self._port} -h 127.0.0.1 -k {self._folder}"
        self._run("pg_ctl", "start", "--wait", "--options", options, "--log", "server.log")

    def crash(self):
        self._run("pg_ctl", "stop", "--mode=immediate")

    def freeze(self, postmaster=True):
        """Without the postmaster, open sessions freeze and new ones work."""
        first = psutil.Process(int(Path(self._folder, "postmaster.pid").read_text().split()[0]))
        if postmaster:
            first.suspend()
        self._frozen = [first, *first.children()]
        for each in self._frozen[1:]:
            with suppress(psutil.NoSuchProcess):
                each.suspend()

    def thaw(self):
        while self._frozen:
            with suppress(psutil.NoSuchProcess):
                self._frozen.pop().resume()

    def become_standby(self):
        self.crash()
        Path(self._folder, "standby.signal").touch()
        self.start()

    def promote(self):
        self._run("pg_ctl", "promote", "--wait")

    def __exit__(self, *_):
        self.thaw()
        with suppress(subprocess.CalledProcessError):
            self.crash()
        shutil.rmtree(self._folder)

    def _run(self, name, *arguments):
        command = [self._programs[name], "--pgdata", self._folder, *arguments]
        subprocess.run(
            command, user=POSTGRES_USER, cwd=self._folder, check=True, stdout=subprocess.DEVNULL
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


@contextmanager
def _serving(name, configuration, port, *options, user=None):
    """A server whose last option is the file of its configuration."""
    with tempfile.TemporaryDirectory(prefix=f"freqclear-{name}-") as folder:
        Path(folder).chmod(0o755)
        Path(folder, "configuration").write_text(configuration)
        command = [program(name), *options, f"{folder}/configuration"]
        with subprocess.Popen(command, cwd=folder, user=user, stderr=subprocess.DEVNULL) as server:
            try:
                until(lambda: listens(port), name, timeout_s=20)
                yield
            finally:
                server.kill()


@contextmanager
def pgbouncer(postgres_url):
    """The database's URL through PgBouncer, which gives each transaction to another session."""
    url, port = sa.make_url(postgres_url), free_port()
    configuration = f"""
[databases]
* = host={url.host} port={url.port} user={url.username}
[pgbouncer]
listen_addr = 127.0.0.1
listen_port = {port}
unix_socket_dir =
auth_type = any
pool_mode = transaction
server_round_robin = 1
"""
    with _serving("pgbouncer", configuration, port, user=POSTGRES_USER):
        yield url.set(port=port).render_as_string(False)


@contextmanager
def nginx(api_url, prefix):
    """The API's URL under a prefix, which nginx strips. Any other path is not found."""
    port = free_port()
    kinds = "client_body", "proxy", "fastcgi", "uwsgi", "scgi"
    configuration = f"""
        daemon off; master_process off; pid pid; events {{}}
        http {{
            access_log off; {" ".join(f"{kind}_temp_path {kind};" for kind in kinds)}
            server {{
                listen 127.0.0.1:{port};
                location / {{ return 404; }}
                location {prefix}/ {{
                    proxy_pass {api_url}/;
                    proxy_redirect off;
                    proxy_read_timeout 120s;
                    client_max_body_size 200m;
                    proxy_set_header Host $http_host;
                }}
            }}
        }}
    """
    with _serving("nginx", configuration, port, "-e", "stderr", "-p", ".", "-c"):
        yield f"http://127.0.0.1:{port}{prefix}"


@contextmanager
def slow_link(url, latency_s=0.3):
    """The same URL, through a relay that holds everything back by half the round trip."""
    target = urlsplit(url)

    def relay(source, sink):
        held = queue.SimpleQueue()

        def deliver():
            with suppress(OSError):
                for due, data in iter(held.get, None):
                    time.sleep(max(0, due - time.monotonic()))
                    sink.sendall(data) if data else sink.shutdown(socket.SHUT_WR)

        (thread := threading.Thread(target=deliver, daemon=True)).start()
        with suppress(OSError):
            while data := source.recv(2**16):
                held.put((time.monotonic() + latency_s / 2, data))
        held.put((time.monotonic() + latency_s / 2, b""))
        held.put(None)
        thread.join()

    class Connection(socketserver.BaseRequestHandler):
        def handle(self):
            with socket.create_connection((target.hostname, target.port)) as far:
                back = threading.Thread(target=relay, args=(far, self.request), daemon=True)
                back.start()
                relay(self.request, far)
                back.join()

    with socketserver.ThreadingTCPServer(("127.0.0.1", 0), Connection) as server:
        server.daemon_threads, server.block_on_close = True, False
        threading.Thread(target=server.serve_forever, args=(0.05,), daemon=True).start()
        yield target._replace(netloc=f"127.0.0.1:{server.server_address[1]}").geturl()
        server.shutdown()


class SmallDisk:
    """A real file system of a few MiB."""

    def __enter__(self):
        self.folder = Path(tempfile.mkdtemp(prefix="freqclear-disk-"))
        mount = [program("mount"), "-t", "tmpfs", "-o", "size=24m", "tmpfs", self.folder]
        if subprocess.run(mount, stderr=subprocess.DEVNULL).returncode:
            self.folder.rmdir()
            pytest.skip("needs the right to mount a tmpfs")
        return self

    def fill(self, but_for_bytes=0):
        with (self.folder / "ballast").open("wb") as ballast:
            free_bytes = shutil.disk_usage(self.folder).free
            os.posix_fallocate(ballast.fileno(), 0, free_bytes - but_for_bytes)

    def make_room(self):
        (self.folder / "ballast").unlink()

    def __exit__(self, *_):
        subprocess.run([program("umount"), "--lazy", self.folder], check=True)
        self.folder.rmdir()
