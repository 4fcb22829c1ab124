"""The steps after the search keep to the time limit, on a clock that only the solvers move."""

import sys
import time

import pytest

from clearing import ClearingError, clear
from clearing.report.labels import describe_shortfall_cause
from clearing.solve import lp, pipeline, safeguards
from tests.clearing.markets import case, cleared, market, period, response, volumes

LIMIT_S = 1000


class Clock:
    """Each run of the linear solver takes `lp_s`."""

    def __init__(self):
        self.now, self.lp_s = 0.0, 1.0


@pytest.fixture
def clock(monkeypatch):
    clock, run = Clock(), lp.run_on_one_thread
    for name, module in list(sys.modules.items()):
        if name.startswith("clearing.") and getattr(module, "monotonic", None) is time.monotonic:
            monkeypatch.setattr(module, "monotonic", lambda: clock.now)

    def run_slowly(highs):
        clock.now += clock.lp_s
        run(highs)

    monkeypatch.setattr(lp, "run_on_one_thread", run_slowly)
    return clock


@pytest.fixture
def endless_search(monkeypatch, clock):
    """The search for the awards takes all the time that it is allowed."""

    class EndlessSearch(safeguards.Search):
        def __init__(self, incumbent, cores):
            super().__init__(incumbent, cores)
            self.incumbent = incumbent

        def run(self):
            found = super().run()
            if self.incumbent.program is self.incumbent.model.program:
                clock.now = self.incumbent.deadline
            return found

    monkeypatch.setattr(safeguards, "Search", EndlessSearch)


def slow_down_before(monkeypatch, clock, step):
    """Start a step of the pipeline just before the limit, with linear solves of a minute."""
    original = getattr(pipeline, step)

    def late(*args):
        clock.now, clock.lp_s = LIMIT_S - 1, 60
        return original(*args)

    monkeypatch.setattr(pipeline, step, late)


def too_dear(periods=1):
    """Response that could secure the loss, at more than the shortfall price."""
    block = response("r", 2000, 20_000, 1, min_mw=1500, block=True)
    return market(block, periods=[period(n + 1) for n in range(periods)], time_limit_s=LIMIT_S)


def test_an_endless_search_leaves_time_for_a_cause(clock, endless_search):
    (row,) = cleared(too_dear()).security
    assert row.shortfall_cause == "shortfall_price"
    assert LIMIT_S / 2 < clock.now <= LIMIT_S


def test_an_endless_search_leaves_time_for_the_price_guard(monkeypatch, clock, endless_search):
    for module in (pipeline, sys.modules["clearing.solve.pricing"]):
        monkeypatch.setattr(module, "Model", slowly_built(module.Model, clock))
    (row,) = cleared(case("defaults/sliver"), time_limit_s=LIMIT_S).prices
    assert (row.guarded, row.products["A"]) == (True, 10)
    assert LIMIT_S / 2 < clock.now <= LIMIT_S


def slowly_built(model, clock):
    def build(*args, **kwargs):
        clock.now += 50
        return model(*args, **kwargs)

    return build


def test_an_endless_search_leaves_time_for_relaxed_prices(clock, endless_search):
    clock.lp_s = 20
    (row,) = cleared(case("defaults/sliver"), time_limit_s=LIMIT_S, pricing="relaxed").prices
    assert row.products["A"] == 10
    assert LIMIT_S / 2 < clock.now <= LIMIT_S


def test_relaxed_prices_that_take_too_long_are_an_error(clock):
    clock.lp_s = 600
    document = market(response("r", 4000, 5), periods=[period(inertia_mws=50_000)])
    with pytest.raises(ClearingError, match=r"relaxed prices were not found .* 1000 s, in period"):
        clear(document | {"rules": {"time_limit_s": LIMIT_S, "pricing": "relaxed"}})
    assert clock.now <= LIMIT_S + clock.lp_s


def test_no_price_escapes_the_guard_when_time_runs_out(monkeypatch, clock):
    slow_down_before(monkeypatch, clock, "settle_with_price_guard")
    (row,) = cleared(case("defaults/sliver"), time_limit_s=LIMIT_S).prices
    assert (row.guarded, row.products["A"]) == (True, 10)
    assert clock.now > LIMIT_S


def test_a_cause_that_there_is_no_time_for_is_not_guessed(monkeypatch, clock):
    slow_down_before(monkeypatch, clock, "add_shortfall_causes")
    result = cleared(too_dear(periods=2), price_guard=None)
    found = [(row.shortfall_mw, row.shortfall_cause) for row in result.security]
    assert (found, volumes(result)) == ([(1000, "unknown")] * 2, {"r": 0})
    assert "time limit passed" in describe_shortfall_cause(result.security[0])
    assert clock.now <= LIMIT_S + clock.lp_s


def test_a_search_that_proves_nothing_names_no_cause(monkeypatch):
    def give_up(self, program, deadlines):
        return program.with_fixed(program.structure.is_integer, program.lower), False

    monkeypatch.setattr(safeguards.SafeguardedSearch, "fix_integers", give_up)
    assert cleared(too_dear()).security[0].shortfall_cause == "unknown"


def test_joined_periods_with_one_cause_share_one_search(clock):
    def linear_solves(periods):
        clock.now = 0.0
        assert {row.shortfall_cause for row in cleared(too_dear(periods)).security} == {
            "shortfall_price"
        }
        return clock.now

    assert linear_solves(20) < 2 * linear_solves(2)
