"""The compose file's commands and health checks, run as processes."""

import re
import subprocess
import sys

import yaml

from tests.clearing.markets import market, response
from tests.harness.clients import Client
from tests.harness.processes import Process, environment, free_port, run, until
from tests.harness.servers import Redis, new_database
from tests.paths import ROOT

TEXT = (ROOT / "docker-compose.yml").read_text()
SERVICES = yaml.safe_load(TEXT)["services"]


def test_nothing_runs_as_root_or_has_a_default_secret():
    assert re.findall(r"\$\{\w+(?!\w|:\?)", TEXT) == []
    assert "\nUSER 10001\n" in (ROOT / "Dockerfile").read_text()
    assert all("build" in each or each["user"] != "root" for each in SERVICES.values())
    assert [name for name, each in SERVICES.items() if "healthcheck" not in each] == ["migrate"]


def test_its_commands_clear_an_auction(tmp_path):
    port = str(free_port())

    def on_loopback(command):
        return [part.replace("0.0.0.0", "127.0.0.1").replace("8000", port) for part in command]

    def start(name):
        return Process(tmp_path, *on_loopback(SERVICES[name]["command"][1:]), **settings)

    def is_healthy(name):
        check = [sys.executable, *on_loopback(SERVICES[name]["healthcheck"]["test"][2:])]
        env = environment(**settings) | {"no_proxy": "127.0.0.1"}
        return subprocess.run(check, env=env, capture_output=True).returncode == 0

    with new_database("postgresql", tmp_path) as url, Redis() as redis:
        settings = {"database_url": url, "broker_url": redis.url}
        assert SERVICES["worker"]["environment"].keys() <= environment(**settings).keys()
        assert run(*SERVICES["migrate"]["command"][1:], **settings).returncode == 0
        assert not is_healthy("api")
        with start("api"), start("worker"):
            until(lambda: is_healthy("api") and is_healthy("worker"), "health")
            operator = Client(f"http://127.0.0.1:{port}")
            auction = operator.auction(market(response("r", 2000, 3, 1)))
            assert operator.clear(auction)["result"]["cost"] == 3000
