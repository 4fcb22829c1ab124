"""The compose file's commands and health checks, run as processes."""

import os
import re
import subprocess
import sys
import time

import psycopg
import pytest
import yaml

from tests.clearing.markets import market, response
from tests.harness.clients import Client
from tests.harness.processes import Process, environment, free_port, run, until
from tests.harness.servers import Postgres, Redis, program
from tests.paths import ROOT

pytestmark = pytest.mark.slow

TEXT = (ROOT / "docker-compose.yml").read_text()
COMPOSE = yaml.safe_load(TEXT)
SERVICES = COMPOSE["services"]


def test_nothing_runs_as_root_or_has_a_default_secret():
    optional = re.findall(r"\$\{(\w+)(?!\w|:\?)", TEXT)
    assert optional == ["FREQCLEAR_SIGNING_KEY", "FREQCLEAR_PATH_PREFIX", "FORWARDED_ALLOW_IPS"]
    assert "\nUSER 10001\n" in (ROOT / "Dockerfile").read_text()
    assert {each["user"] for each in SERVICES.values()} == {"10001", "postgres", "redis"}
    assert [name for name, each in SERVICES.items() if "healthcheck" not in each] == ["migrate"]


def test_its_commands_clear_an_auction_with_no_superuser(tmp_path):
    port = str(free_port())

    def on_loopback(command):
        return [part.replace("0.0.0.0", "127.0.0.1").replace("8000", port) for part in command]

    def start(name):
        return Process(tmp_path, *on_loopback(SERVICES[name]["command"][1:]), **settings)

    def is_healthy(name):
        check = [sys.executable, *on_loopback(SERVICES[name]["healthcheck"]["test"][2:])]
        env = environment(**settings) | {"no_proxy": "127.0.0.1"}
        return subprocess.run(check, env=env, cwd=tmp_path, capture_output=True).returncode == 0

    with Postgres() as postgres, Redis() as redis:
        psql = [program("psql"), "--set=ON_ERROR_STOP=1", "--quiet", postgres.url]
        script = COMPOSE["configs"]["role"]["content"].encode()
        subprocess.run(psql, input=script, env={"POSTGRES_PASSWORD": "it's"}, check=True)
        assert "POSTGRES_USER" not in SERVICES["postgres"]["environment"]
        url = postgres.url.replace("postgres@", "freqclear@").removesuffix("postgres") + "freqclear"
        with psycopg.connect(url) as connection:
            rights = (
                "SELECT rolsuper, rolcreaterole, rolcreatedb FROM pg_roles WHERE rolname = user"
            )
            assert connection.execute(rights).fetchall() == [(False, False, False)]

        settings = {"database_url": url, "broker_url": redis.url}
        assert SERVICES["worker"]["environment"].keys() <= environment(**settings).keys()
        assert run(*SERVICES["migrate"]["command"][1:], **settings).returncode == 0
        assert (is_healthy("api"), is_healthy("worker")) == (False, False)
        with start("api"), start("worker") as worker:
            until(lambda: is_healthy("api") and is_healthy("worker"), "health")
            operator = Client(f"http://127.0.0.1:{port}")
            auction = operator.auction(market(response("r", 2000, 3, 1)))
            assert operator.clear(auction)["result"]["cost"] == 3000

            worker.freeze()
            os.utime(tmp_path / SERVICES["worker"]["command"][-1], (time.time() - 20,) * 2)
            assert not is_healthy("worker")
            worker.thaw()
            until(lambda: is_healthy("worker"), "the worker to recover")
