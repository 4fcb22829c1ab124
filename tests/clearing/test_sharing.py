"""Books that are shared among processes."""

import _thread
import os
import signal
import sys
import threading
import time

import highspy
import psutil
import pytest

from clearing import ClearingError, clear, verify
from clearing.solve.parallel import run_in_batches
from freqclear.processes import ChildDiedError, run_in_child
from tests.clearing.markets import market, period, response
from tests.harness.processes import until

pytestmark = [
    pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks"),
    pytest.mark.filterwarnings("ignore:.*use of fork"),
]


def alone(work):
    """In a process of one thread, which pytest's may not be."""
    highspy.Highs.resetGlobalScheduler(True)  # The fork could not end threads that it lacks.
    return run_in_child(lambda _: work(), print)


def whose(share, is_first):
    return list(share), os.getpid()


def test_each_share_has_a_process_and_the_order_is_kept():
    shares, ids = zip(*alone(lambda: run_in_batches(whose, range(7), 3)), strict=True)
    assert shares == ([0, 1], [2, 3], [4, 5, 6])
    assert len(set(ids)) == 3


def test_the_result_is_the_same_in_any_number_of_processes():
    lumps = [response(f"r{n}", 310 + 7 * n, 3 + n / 9, 1 + n % 3, min_mw=300) for n in range(8)]
    late = response("late", 50, 1, 7, periods=["p5"])  # The first share must price its speed too.
    document = market(*lumps, late, periods=[period(n, 700 * n) for n in range(1, 6)])

    def in_turn():
        results, heard = [clear(document)], []
        results.append(clear(document, processes=3, on_progress=heard.append))
        return results, [each.fraction_done for each in heard]

    (one, three), fractions = alone(in_turn)
    three.solver.seconds = one.solver.seconds
    assert three == one
    assert (three.status, verify(document, three)) == ("shortfall", [])  # 2,726 MW are offered.
    assert fractions == sorted(fractions)
    assert (fractions[0], fractions[-1]) == (0, 1)


def test_the_first_failure_in_order_is_raised_and_the_other_helpers_are_ended():
    def work(share, is_first):
        if not is_first:
            time.sleep({1: 0.1, 2: 0, 3: 600}[share[0]])
            raise ClearingError(f"book {share[0]}")

    def failure():
        try:
            run_in_batches(work, range(4), 4)
        except ClearingError as error:
            return str(error), psutil.Process().children()

    assert alone(failure) == ("book 1", [])


@pytest.mark.parametrize(
    "mishap", ["killed", "out of memory", "no fork", "a thread", "a library's thread"]
)
def test_the_caller_does_what_a_helper_cannot(mishap):
    def refuse():
        raise BlockingIOError

    def outcome():
        caller_id = os.getpid()

        def work(share, is_first):
            if os.getpid() != caller_id and mishap == "killed":
                os.kill(os.getpid(), signal.SIGKILL)
            if os.getpid() != caller_id and mishap == "out of memory":
                bytearray(2**60)
            return [(item, os.getpid() == caller_id) for item in share]

        if mishap == "no fork":
            os.fork = refuse
        if mishap == "a thread":
            threading.Thread(target=time.sleep, args=(60,), daemon=True).start()
        if mishap == "a library's thread":  # `threading` does not know of this one.
            _thread.start_new_thread(time.sleep, (60,))
        return [pair for share in run_in_batches(work, "ab", 2) for pair in share]

    assert alone(outcome) == [("a", True), ("b", True)]


def test_a_helper_dies_with_its_caller(tmp_path):
    note = tmp_path / "helper"

    def work(share, is_first):
        if is_first:
            until(note.is_symlink, "the helper")
            os.kill(os.getpid(), signal.SIGKILL)
        note.symlink_to(str(os.getpid()))
        time.sleep(20)
        (tmp_path / "survived").touch()

    with pytest.raises(ChildDiedError, match="exit code -9"):
        alone(lambda: run_in_batches(work, "ab", 2))
    # The helper holds the command's pipe, so the command has waited for it to end.
    assert not (tmp_path / "survived").exists()
