"""The solvers' defaults that the library overrides: HiGHS's threads, and SCIP's Ctrl-C."""

import json
import signal
import warnings
from concurrent.futures import ThreadPoolExecutor

import highspy
import pyscipopt
import pytest
from scipy.optimize import linprog
from scipy.optimize._highspy import _core as scipys_highs

import clearing
from clearing.documents import requirements
from tests.paths import CASES

SEARCHED = "linked/relaxed-pricing"


def market(case, **rules):
    document = json.loads((CASES / f"{case}.json").read_text())
    return clearing.Market.model_validate(document | {"rules": document.get("rules", {}) | rules})


def threads_of_each_run(monkeypatch, module, name):
    counts = []

    class Counting(getattr(module, name)):
        def run(self):
            counts.append(self.getOptionValue("threads")[1])
            return super().run()

    monkeypatch.setattr(module, name, Counting)
    return counts


@pytest.mark.parametrize(
    "rules", [{"solver": "HIGHS"}, {"solver": "SCIPY"}, {"pricing": "uniform"}], ids=str
)
def test_every_run_of_highs_has_one_thread(monkeypatch, rules):
    own = threads_of_each_run(monkeypatch, highspy, "Highs")
    scipys = threads_of_each_run(monkeypatch, scipys_highs, "_Highs")
    clearing.clear(market(SEARCHED, **rules))
    assert set(own) == {1}
    assert set(scipys) == ({1} if rules.get("solver") == "SCIPY" else set())


def test_the_check_of_requirements_has_one_thread(monkeypatch):
    counts = threads_of_each_run(monkeypatch, scipys_highs, "_Highs")
    requirements._find_conflicting_bounds.cache_clear()
    document = json.loads((CASES / "small/nadir.json").read_text())
    document["products"] = {"fast": {"delivery_time_s": 1}}
    document["requirements"] = [
        {"id": "floor", "products": ["fast"], "min_mw": 20},
        {"id": "cap", "products": ["fast"], "max_mw": 10},
    ]
    with pytest.raises(ValueError, match="no awards could meet the minimum of 'floor'"):
        clearing.Market.model_validate(document)
    assert counts == [1]


def solves_with_threads(count):
    highs = highspy.Highs()
    highs.silent()
    highs.setOptionValue("threads", count)
    x = highs.addVariable(lb=0)
    highs.addConstr(2 * x >= 1)
    highs.minimize(x)
    with warnings.catch_warnings(action="ignore"):
        by_scipy = linprog([1], [[-2]], [-1], options={"threads": count})
    return highs.getModelStatus() == highspy.HighsModelStatus.kOptimal and by_scipy.success


@pytest.mark.parametrize("solver", ["HIGHS", "SCIPY"])
def test_a_program_may_use_highs_with_more_threads_before_and_after_a_clearing(solver):
    def program():
        assert solves_with_threads(4)
        result = clearing.clear(market(SEARCHED, solver=solver))
        assert solves_with_threads(4)
        return result

    with ThreadPoolExecutor(1) as thread:  # Its schedulers end with it.
        result = thread.submit(program).result()
    alone = clearing.clear(market(SEARCHED, solver=solver))
    assert (result.awards, result.prices) == (alone.awards, alone.prices)
    assert solver in result.solver.used


@pytest.fixture
def ctrl_c_in_scip(monkeypatch):
    """Sends a real SIGINT as each search starts. Returns the statuses that SCIP ended with."""
    statuses = []

    class CtrlC(pyscipopt.Eventhdlr):
        def eventinit(self):
            signal.raise_signal(signal.SIGINT)

    class Model(pyscipopt.scip.Model):
        def optimize(self):
            self.includeEventhdlr(CtrlC(), "ctrl-c", "")
            super().optimize()
            statuses.append(self.getStatus())

    monkeypatch.setattr(pyscipopt.scip, "Model", Model)
    handler = signal.getsignal(signal.SIGINT)
    yield statuses
    signal.signal(signal.SIGINT, handler)


@pytest.mark.parametrize("formulation", ["convex", "conic", "intervals"])
def test_ctrl_c_in_scip_reaches_the_caller(ctrl_c_in_scip, formulation):
    signal.signal(signal.SIGINT, signal.default_int_handler)
    with pytest.raises(KeyboardInterrupt):
        clearing.clear(market(SEARCHED, formulation=formulation))
    assert ctrl_c_in_scip == ["userinterrupt"]


def test_scip_searches_on_in_a_process_that_ignores_ctrl_c(ctrl_c_in_scip):
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    clearing.clear(market(SEARCHED))
    assert ctrl_c_in_scip
    assert "userinterrupt" not in ctrl_c_in_scip
