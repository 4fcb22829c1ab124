"""Run as a script, this is `freqclear` with each solver forked from one that has done its imports.

A solver spends two seconds on imports and a tenth on a test's market, and the tests start hundreds.
The service's runner and the solver's code are as they are in the product. The runner's child is a
stand-in, which lends its pipes to the fork. Each ends when the other does.
"""

import os
import runpy
import select
import signal
import socket
import sys
import threading
from importlib import import_module

from freqclear.processes import fast_imports

SOLVER = "freqclear.market.clearings.solver"
STAND_IN = """
import _socket, array, os, sys, time
service = os.getppid()
while os.path.exists("solvers-held") and os.getppid() == service:
    time.sleep(0.02)
nursery = _socket.socket(_socket.AF_UNIX)
nursery.connect(sys.argv[1])
nursery.sendmsg([b"."], [(_socket.SOL_SOCKET, _socket.SCM_RIGHTS, array.array("i", [0, 1, 2]))])
sys.exit(nursery.recv(1) != b".")
"""


def die_with(*watched):
    """When any of these sockets or processes ends."""

    def watch():
        select.select(watched, [], [])
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


def fork_solvers(listener, service):
    signal.signal(signal.SIGCHLD, signal.SIG_IGN)
    while service not in select.select([listener, service], [], [])[0]:
        with fast_imports():
            for name in (*import_module(SOLVER).LIBRARIES, "clearing.solve.milp"):
                import_module(name)
        with listener.accept()[0] as stand_in:
            pipes = socket.recv_fds(stand_in, 1, 3)[1]
            if pipes and os.fork() == 0:
                solve(stand_in, pipes, service)
            for pipe in pipes:
                os.close(pipe)


def solve(stand_in, pipes, service):
    try:
        for number, pipe in enumerate(pipes):
            os.dup2(pipe, number)
        die_with(stand_in, service)
        solver = import_module(SOLVER)
        solver.become_solver = lambda _: os.dup2(2, 1)
        solver.main()
        stand_in.send(b".")
    finally:
        os._exit(0)


def serve(command):
    with fast_imports():
        from freqclear.market.clearings import runner

    address, service = f"solvers-{os.getpid()}", os.pidfd_open(os.getpid())
    with socket.create_server(address, family=socket.AF_UNIX) as listener:
        if os.fork() == 0:
            fork_solvers(listener, service)
            os._exit(0)
    runner.SOLVER_COMMAND = sys.executable, "-IS", "-c", STAND_IN, address, SOLVER
    sys.argv = command
    runpy.run_path(command[0], run_name="__main__")


if __name__ == "__main__":
    serve(sys.argv[1:])
