"""Child processes for solvers and simulations: starting them, stopping them, and why one died.

Solvers run in a child because SCIP holds the GIL, is slow to stop and may print from C. The parent
stays responsive, and can kill the child at once. No child outlives its parent.
"""

import atexit
import ctypes
import gc
import logging
import multiprocessing
import os
import pickle
import re
import signal
import socket
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, Generic, Self, TypeVar

if TYPE_CHECKING:
    from concurrent.futures import Future, ProcessPoolExecutor
    from multiprocessing.connection import Connection

T = TypeVar("T")
Work = Callable[[Callable[..., None]], T]
"""What a child runs. It is given a function with which to report its progress."""

OUT_OF_MEMORY = (
    "the solver ran out of memory; give it more, run fewer clearings at once, or clear a "
    "smaller book"
)
START_METHOD = "spawn"
"""How `multiprocessing` starts the child of a parent that runs threads, and so cannot fork."""
SOLVER_NAME, SIMULATOR_NAME = "freqclear-solve", "freqclear-sim"
"""The children's names in `ps` and `top`, which show 15 characters."""

# Each process takes memory of its own, and a container may have far fewer cores than it can see.
_MAX_CLEARING_PROCESSES = 4
_NICENESS = 5
_PR_SET_PDEATHSIG, _PR_SET_NAME = 1, 15
_EXIT_OUT_OF_MEMORY = 12  # ENOMEM
_EXIT_WAIT_S = 2.0
_KERNEL_COUNTERS = Path("/proc/vmstat")
# What Python, C++, Rust, OpenBLAS, SCIP, HiGHS and the loader say when an allocation fails.
_OUT_OF_MEMORY_TEXT = re.compile(
    "MemoryError|bad_alloc|memory allocation|insufficient memory|memory limit reached"
    "|out of memory|cannot allocate memory|failed to map segment|can't start new thread"
    # Python 3.11 sometimes says only one of these.
    "|error return without exception set|returned NULL without setting an exception",
    re.IGNORECASE,
)
# Starting a child reaps the others that have ended, so a `join` in another thread could miss its
# own child's exit code.
_start_or_join = threading.Lock()


class ChildDiedError(Exception):
    """A child process ended without a result. The message says why."""


class SolverProcess(Generic[T]):
    """One piece of work in a child process, which is killed when the `with` block ends.

    On Linux the child is also killed if the thread that started it ends.

    Args:
        work: What to run. Unless the child is forked, it must be picklable.
        fork: Fork where that is safe, which takes milliseconds. The parent must run no threads.
        log: Takes each line that the child prints, which otherwise goes to standard error. The
            child then has its own session, so a signal to the parent's group does not reach it.
    """

    def __init__(
        self, work: Work[T], *, fork: bool = False, log: Callable[[str], object] | None = None
    ) -> None:
        self.is_finished = False
        self._result: list[T] = []
        self._log, self._partial_line, self._said_out_of_memory = log, b"", False
        self._oom_kills_before = _count_oom_kills()
        fork &= sys.platform == "linux"
        context: Any = multiprocessing.get_context("fork" if fork else START_METHOD)
        self._messages, to_parent = context.Pipe(duplex=False)
        self._output: Any
        self._output, output = context.Pipe(duplex=False) if log else (None, None)
        # Unpickling imports the work's modules, which must wait until the child is set up.
        arguments = work if fork else pickle.dumps(work), to_parent, output
        # A daemon is terminated when its parent exits, and is not waited for.
        self._process = context.Process(target=_run_solver, args=arguments, daemon=True)
        with _starting_children():
            self._process.start()
        for end in filter(None, (to_parent, output)):
            end.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        with _start_or_join:
            if self.is_finished:
                self._process.join(_EXIT_WAIT_S)  # A kill now would hide the exit code.
            self._process.kill()
            self._process.join()
        while self._output and self._output.poll():
            self._relay_output()
        for end in filter(None, (self._messages, self._output)):
            end.close()

    @property
    def pid(self) -> int:
        return int(self._process.pid)

    @property
    def exit_code(self) -> int:
        """Known once the `with` block has ended. A signal's number is negated."""
        return int(self._process.exitcode)

    @property
    def ran_out_of_memory(self) -> bool:
        """Known once the `with` block has ended."""
        # Linux counts the processes that it kills for memory, but does not tell their parents.
        was_killed = (
            _count_oom_kills() > self._oom_kills_before and self.exit_code == -signal.SIGKILL
        )
        return was_killed or self._said_out_of_memory or self.exit_code == _EXIT_OUT_OF_MEMORY

    def receive(self, timeout_s: float | None = None) -> list[tuple[Any, ...]]:
        """Wait for news from the child, and return the arguments of its reports of progress."""
        from multiprocessing.connection import wait

        if self._output in wait(list(filter(None, (self._messages, self._output))), timeout_s):
            self._relay_output()
        reports = []
        while not self.is_finished and self._messages.poll():
            try:
                kind, value = self._messages.recv()
            except (EOFError, OSError):  # An OSError means that it died in mid-message.
                self.is_finished = True
            else:
                if kind == "progress":
                    reports.append(value)
                else:
                    self._result, self.is_finished = [value], True
        return reports

    def result(self) -> T:
        """Return what the work returned, once the `with` block has ended.

        Raises:
            ChildDiedError: The work raised an exception, or its process was killed.
        """
        if self._result:
            return self._result[0]
        if self.ran_out_of_memory:
            raise ChildDiedError(OUT_OF_MEMORY)
        raise ChildDiedError(f"the clearing stopped with exit code {self.exit_code} and no result")

    def _relay_output(self) -> None:
        """Pass on whole lines. A library that aborts for lack of memory says so only in print."""
        assert self._log
        chunk = os.read(self._output.fileno(), 2**16)
        *lines, self._partial_line = (self._partial_line + chunk).split(b"\n")
        if not chunk:
            lines += filter(None, [self._partial_line])
            self._output.close()
            self._output = None
        for line in lines:
            text = line.decode(errors="replace")
            self._said_out_of_memory |= says_out_of_memory(text)
            self._log(text + "\n")


def run_in_child(
    work: Work[T], report: Callable[..., None], expected: tuple[type[Exception], ...] = ()
) -> T:
    """Run a command's work in a forked child, and pass its progress to `report`.

    Let the work import and load what it needs, so that the fork copies little. An `expected`
    exception is raised again here.

    Raises:
        ChildDiedError: The work raised any other exception, or its process was killed.
    """
    with SolverProcess(partial(_return_error, expected, work), fork=True) as child:
        while not child.is_finished:
            for progress in child.receive():
                report(*progress)
    if isinstance(outcome := child.result(), Exception):
        raise outcome
    return outcome


def _return_error(
    expected: tuple[type[Exception], ...], work: Work[T], report: Callable[..., None]
) -> T | Exception:
    try:
        return work(report)
    except expected as error:
        if is_out_of_memory(error):
            raise
        return error


def _run_solver(
    work: Work[object] | bytes, to_parent: "Connection", output: "Connection | None"
) -> None:
    """The main function of a `SolverProcess`."""
    if output:
        os.dup2(output.fileno(), 2)
        os.setsid()
    os.dup2(2, 1)  # Nothing that a solver prints may reach standard output.
    sys.stdout = sys.stderr
    try:
        _set_up_child(SOLVER_NAME, may_use_signal=True)
        multiprocessing.current_process().daemon = False  # A daemon may start no children.
        tune_for_large_books()
        _reraise_scip_memory_errors()
        with fast_imports():
            run: Work[object] = pickle.loads(work) if isinstance(work, bytes) else work
        to_parent.send(("result", run(lambda *progress: to_parent.send(("progress", progress)))))
    except Exception as error:
        if not is_out_of_memory(error):
            raise
        os._exit(_EXIT_OUT_OF_MEMORY)  # There may be no memory left for a message.
    with suppress(OSError):
        sys.stderr.flush()
    os._exit(0)  # Python's own clean-up would only keep the parent waiting.


class SimulatorPool:
    """Processes of low priority for short jobs. Each starts when first needed, and is kept."""

    def __init__(self, workers: int) -> None:
        self._workers = workers
        self._pool: ProcessPoolExecutor | None = None

    def submit(self, job: Callable[[], T]) -> "Future[T]":
        """Start a job. Its future raises `BrokenExecutor` if a process dies meanwhile."""
        from concurrent.futures import BrokenExecutor

        with _starting_children():
            if self._pool:
                with suppress(BrokenExecutor):
                    return self._pool.submit(job)
            self._pool = process_pool(self._workers, _set_up_simulator)
            atexit.register(self._pool.shutdown)  # Otherwise Python prints an error as it exits.
            return self._pool.submit(job)


def process_pool(
    workers: int | None, initializer: Callable[[], None] | None = None
) -> "ProcessPoolExecutor":
    """Make a pool of new processes that end with this one. With no `workers`, one for each core."""
    from concurrent.futures import ProcessPoolExecutor

    context = multiprocessing.get_context("spawn")
    return ProcessPoolExecutor(workers, context, initializer or _exit_with_parent)


def _set_up_simulator() -> None:
    _set_up_child(SIMULATOR_NAME, may_use_signal=False)
    lower_priority(is_expendable=True)


def _set_up_child(name: str, *, may_use_signal: bool) -> None:
    """Take a name, leave Ctrl-C to the parent, and arrange to die with it.

    Linux's signal works even while SCIP holds the GIL. But it comes as soon as the parent's
    starting thread ends, so a pool cannot use it.
    """
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    if sys.platform == "linux":
        libc, parent = ctypes.CDLL(None), multiprocessing.parent_process()
        libc.prctl(_PR_SET_NAME, name.encode())
        if may_use_signal:
            libc.prctl(_PR_SET_PDEATHSIG, signal.SIGKILL)
            if parent and os.getppid() == parent.pid:  # Otherwise it has died already.
                return
    _exit_with_parent()


def _exit_with_parent() -> None:
    def wait() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    threading.Thread(target=wait, daemon=True).start()


@contextmanager
def _starting_children() -> Iterator[None]:
    """Keep a new interpreter from importing files in the working directory as it starts."""
    with _start_or_join:
        was_set = "PYTHONSAFEPATH" in os.environ
        os.environ.setdefault("PYTHONSAFEPATH", "1")
        try:
            yield
        finally:
            if not was_set:
                del os.environ["PYTHONSAFEPATH"]


# Tuning a process


def lower_priority(*, is_expendable: bool) -> None:
    """Let the service go before this process, for the CPU and when memory runs out.

    Linux kills expendable processes first, then the other children, and the service last.
    """
    with suppress(OSError):
        Path("/proc/self/oom_score_adj").write_text("1000" if is_expendable else "500")
    if hasattr(os, "nice"):
        os.nice(_NICENESS)


def clearing_process_count() -> int:
    """How many processes one clearing may share its subproblems among."""
    if sys.platform != "linux":
        return 1
    return min(len(os.sched_getaffinity(0)), _MAX_CLEARING_PROCESSES)


@contextmanager
def fast_imports() -> Iterator[None]:
    """Import without garbage collection. Modules last as long as the process anyway."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


def tune_for_large_books() -> None:
    """Tune a process that only clears or verifies. Call it before numpy is imported."""
    gc.set_threshold(100_000, 100)  # A book is many objects and little garbage.
    atexit.register(gc.freeze)  # Python would otherwise search them all again as it exits.
    # OpenBLAS's threads would only spin, and a long sum would depend on how many there are.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


# Running out of memory


def is_out_of_memory(error: BaseException | None) -> bool:
    """Whether an error is a failed allocation, which libraries may wrap or only describe."""
    while error is not None:
        # The text of other errors may quote an offer, whose id could be any words.
        is_wrapper = type(error) in (Exception, RuntimeError, ImportError, OSError, SystemError)
        if isinstance(error, MemoryError) or (is_wrapper and says_out_of_memory(str(error))):
            return True
        error = error.__cause__ or error.__context__
    return False


def says_out_of_memory(text: str) -> bool:
    return bool(_OUT_OF_MEMORY_TEXT.search(text))


def _reraise_scip_memory_errors() -> None:
    """cvxpy only logs SCIP's `MemoryError`, which would pass for a search that found nothing."""

    def check(record: logging.LogRecord) -> bool:
        for argument in record.args or ():
            if isinstance(argument, MemoryError):
                raise argument
        return True

    logging.getLogger("cvxpy.reductions.solvers.conic_solvers.scip_conif").addFilter(check)


def _count_oom_kills() -> int:
    with suppress(OSError):
        if found := re.search(r"^oom_kill (\d+)", _KERNEL_COUNTERS.read_text(), re.MULTILINE):
            return int(found[1])
    return 0


# Names by which a process on the same machine can see at once that another has died


def own_process_name() -> str:
    return f"{_machine_name()} {_process_identity(os.getpid())}"


def process_has_died(name: str) -> bool:
    """Whether the process of this name has ended. False if it is on another machine."""
    machine, _, identity = name.rpartition(" ")
    process_id = int(identity.partition("@")[0])
    return machine == _machine_name() and _process_identity(process_id) != identity


def _machine_name() -> str:
    """Name the host and its PID namespace, as containers can share a host name."""
    namespace = Path("/proc/self/ns/pid")
    return f"{socket.gethostname()}/{namespace.stat().st_ino if namespace.exists() else ''}"


def _process_identity(process_id: int) -> str | None:
    """Give a process's id with its start, as ids are reused. None if it is not running."""
    import psutil  # Only the service needs it.

    try:
        process = psutil.Process(process_id)
        if process.status() == psutil.STATUS_ZOMBIE:
            return None
        # On Linux the start is counted from a boot time that moves when the clock is set.
        since_s = psutil.boot_time() if psutil.LINUX else 0
        return f"{process_id}@{process.create_time() - since_s:.2f}"
    except psutil.Error:
        return None
