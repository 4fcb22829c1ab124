"""The compose file's commands and health checks, run as processes."""

import os
import re
import subprocess
import sys
import time

import psycopg
import pytest
import redis
import yaml

from freqclear.settings import Settings
from tests.clearing.markets import market, response
from tests.harness.clients import Client
from tests.harness.processes import Api, Process, environment, free_port, run, until
from tests.harness.servers import Postgres, Redis, program
from tests.paths import ROOT

TEXT = (ROOT / "docker-compose.yml").read_text()
COMPOSE = yaml.safe_load(TEXT)
SERVICES = COMPOSE["services"]


def test_nothing_runs_as_root_or_has_a_default_secret():
    required = set(re.findall(r"\$\{(\w+):\?", TEXT))
    assert required == {"POSTGRES_PASSWORD", "REDIS_PASSWORD", "FREQCLEAR_OPERATOR_KEY"}
    assert re.findall(r"\$\{(\w+):-[^}]", TEXT) == ["FORWARDED_ALLOW_IPS"]
    assert "\nUSER 10001\n" in (ROOT / "Dockerfile").read_text()
    assert {each["user"] for each in SERVICES.values()} == {"10001", "postgres", "redis"}
    assert [name for name, each in SERVICES.items() if "healthcheck" not in each] == ["migrate"]


def in_container(service, dot_env):
    """A service's environment, with the variables filled in as Compose does."""

    def value(found):
        name, operator, default = found.groups()
        assert operator == "-" or name in dot_env
        return dot_env.get(name, default)

    passed = SERVICES[service]["environment"]
    return {name: re.sub(r"\$\{(\w+):([-?])(.*?)}", value, text) for name, text in passed.items()}


def test_every_setting_reaches_the_containers(monkeypatch):
    names = {f"FREQCLEAR_{name.upper()}" for name in Settings.model_fields}
    secrets = {"POSTGRES_PASSWORD": "p", "REDIS_PASSWORD": "r", "FREQCLEAR_OPERATOR_KEY": "k"}
    own = {
        "FREQCLEAR_DATABASE_URL": "postgresql://freqclear:p@postgres/freqclear",
        "FREQCLEAR_BROKER_URL": "redis://:r@redis/0",
    }
    given = {name: f"value of {name}" for name in names}
    assert in_container("api", secrets | given).items() >= (given | own).items()
    for name in ("OPERATOR_KEY", "SIGNING_KEY", "PATH_PREFIX"):  # Workers need no keys.
        del given[f"FREQCLEAR_{name}"]
    assert in_container("worker", secrets | given) == given | own

    for name, value in in_container("api", secrets).items():
        monkeypatch.setenv(name, value)
    assert Settings().model_fields_set == {"database_url", "broker_url", "operator_key"}


def test_the_image_keeps_its_state_in_a_volume_that_its_user_owns():
    lines = dict(re.findall(r"^([A-Z]+) (.*)", (ROOT / "Dockerfile").read_text(), re.MULTILINE))
    home = lines["VOLUME"]
    assert lines["ENV"] == f"FREQCLEAR_DATABASE_URL=sqlite:///{home}/freqclear.db"
    assert home == "/home/freqclear"
    assert lines["RUN"].endswith(f"useradd --create-home --uid {lines['USER']} freqclear")
    name, _, mount = SERVICES["api"]["volumes"][0].partition(":")
    assert (mount, name in COMPOSE["volumes"]) == (home, True)


@pytest.mark.slow
def test_celerys_own_variables_change_nothing(tmp_path, monkeypatch):
    with Redis() as broker:
        # Another application's broker, which here is another database of the same Redis.
        other = broker.url.replace("/0", "/1")
        for name in ("BROKER_URL", "BROKER_READ_URL", "BROKER_WRITE_URL", "RESULT_BACKEND"):
            monkeypatch.setenv(f"CELERY_{name}", other)
        monkeypatch.setenv("CELERY_CONFIG_MODULE", "another_application.celeryconfig")
        settings = {"database_url": f"sqlite:///{tmp_path}/db", "broker_url": broker.url}
        with Api(tmp_path, **settings) as api, Process(tmp_path, "worker", **settings) as worker:
            operator = Client(api.ready().url)
            until(lambda: worker.popen.poll() is not None or worker.events(), "the worker")
            assert worker.popen.poll() is None, worker.log.read_text()
            auction = operator.auction(market(response("r", 2000, 3, 1)))
            assert operator.clear(auction)["result"]["cost"] == 3000
        with redis.from_url(broker.url) as client:
            assert list(client.info("keyspace")) == ["db0"]


@pytest.mark.slow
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

    with Postgres() as postgres, Redis() as broker:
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

        settings = {"database_url": url, "broker_url": broker.url}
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
