"""Real freqclear processes on loopback."""

import json
import os
import signal
import socket
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import httpx
import psutil

from freqclear.processes import SOLVER_NAME

FREQCLEAR = str(Path(sys.executable).with_name("freqclear"))
FORKING = sys.executable, "-P", str(Path(__file__).with_name("forking.py"))
OPERATOR_KEY = "operator-key-for-tests"


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


def listens(port):
    with suppress(OSError), socket.create_connection(("127.0.0.1", port)):
        return True
    return False


def until(condition, what, timeout_s=180):
    """The condition's first true value. The timeout only keeps a broken test from hanging."""
    deadline = time.monotonic() + timeout_s
    while not (value := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.05)
    return value


def environment(**settings):
    inherited = {name: v for name, v in os.environ.items() if not name.startswith("FREQCLEAR_")}
    inherited.pop("PYTHONDONTWRITEBYTECODE", None)  # Every start would compile our code.
    # A relative path would find the impostors.
    paths = inherited.get("PYTHONPATH", "").split(os.pathsep)
    inherited["PYTHONPATH"] = os.pathsep.join(filter(os.path.isabs, paths))
    return inherited | {f"FREQCLEAR_{name.upper()}": str(v) for name, v in settings.items()}


def run(*arguments, cwd=None, stdin=None, **settings):
    return subprocess.run(
        [FREQCLEAR, *map(str, arguments)],
        env=environment(**settings),
        cwd=cwd,
        input=stdin,
        capture_output=True,
        text=True,
        timeout=120,
    )


def is_running(process):
    with suppress(psutil.NoSuchProcess):
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    return False


def children_named(name, parent_id=None):
    """The running descendants that have taken this name, without their own forks."""
    with suppress(psutil.Error):
        children = filter(is_running, psutil.Process(parent_id).children(recursive=True))
        return [x for x in children if x.name() == name and x.parent().name() != name]
    return []


def plant_impostors(folder):
    """A user's own packages, which no process that runs in their folder may import."""
    for name in ("app", "clearing", "freqclear", "migrations", "multiprocessing"):
        (folder / name).mkdir(exist_ok=True)
        for file in ("__init__.py", "env.py"):
            (folder / name / file).write_text(f"raise SystemExit('{name} was imported')")


class Process:
    def __init__(self, folder, *arguments, wrapper=(), **settings):
        self.folder, self.settings = folder, {"operator_key": OPERATOR_KEY} | settings
        self.command = [*wrapper, FREQCLEAR, *map(str, arguments)]
        self.log = folder / f"{arguments[0]}-{os.urandom(4).hex()}.log"
        plant_impostors(folder)
        self.start()

    def start(self):
        with self.log.open("a") as log:
            env = environment(**self.settings)
            self.popen = subprocess.Popen(
                self.command, env=env, cwd=self.folder, stdout=log, stderr=log
            )

    def solvers(self):
        return children_named(SOLVER_NAME, self.popen.pid)

    def events(self):
        lines = self.log.read_text().splitlines(keepends=True)
        return [json.loads(line) for line in lines if line[0] == "{" and line.endswith("}\n")]

    def kill(self):
        self.popen.kill()
        self.popen.wait()

    def freeze(self):
        self.popen.send_signal(signal.SIGSTOP)

    def thaw(self):
        self.popen.send_signal(signal.SIGCONT)

    def stop(self):
        self.popen.terminate()
        return self.popen.wait(60)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.kill()


class Api(Process):
    """With `wrapper=()` it starts its solvers afresh, as a test of those processes needs."""

    def __init__(self, folder, *, wrapper=FORKING, **settings):
        port = free_port()
        self.url = f"http://127.0.0.1:{port}"
        super().__init__(folder, "serve", "--port", port, wrapper=wrapper, **settings)

    @contextmanager
    def holding_solvers(self):
        """Meanwhile a clearing can start, but not end."""
        (sign := self.folder / "solvers-held").touch()
        try:
            yield
        finally:
            sign.unlink()

    def ready(self):
        def answers():
            assert self.popen.poll() is None, self.log.read_text()
            with suppress(httpx.TransportError):
                return httpx.get(f"{self.url}/healthz", trust_env=False, verify=False).is_success

        until(answers, "the API")
        return self
