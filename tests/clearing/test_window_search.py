"""The search of a day of baskets by windows: its bounds never overstate."""

import tracemalloc
from math import inf

import numpy as np
import pytest

from benchmarks import basket_script, baskets
from clearing import Market
from clearing.kinds import KINDS
from clearing.model.subproblem import Model, split_into_subproblems
from clearing.solve import baskets as solve_baskets
from clearing.solve import windows
from clearing.solve.basket_paths import reduced_cost_bounds
from clearing.solve.incumbent import Deadlines, Incumbent
from clearing.solve.lp import InfeasibleError, LinearSolver
from clearing.solve.milp import SolverLimits
from tests.clearing.markets import cleared
from tests.clearing.oracles import assert_links_hold
from tests.clearing.requirement_markets import auction, need, sell, small_book, whole
from tests.clearing.requirement_oracle import Book


def relaxed(document):
    (book,) = split_into_subproblems(KINDS, Market.model_validate(document))
    model = Model(book)
    linear = LinearSolver(model.program, model.cut_generators)
    incumbent = Incumbent(model, model.program, linear, Deadlines(inf, inf))
    vertex = linear.solve(model.program)
    incumbent.set_relaxation(vertex.x, 0 * vertex.x)
    return incumbent, vertex


def searched(document, cores=1):
    """The relaxation's cost, the bound and the answer's cost, in money."""
    incumbent, vertex = relaxed(document)
    solve_baskets.WindowSearch(incumbent, vertex, windows.TimeSpans(incumbent.model)).run(cores)
    above, program = np.array([0, incumbent.lower_bound, incumbent.upper_bound]), incumbent.program
    return (program.cost @ vertex.x + above) * program.structure.unit_money


def joined_book(seed, whole_mw):
    """A random book of two periods that a loop joins, with many exclusive offers."""
    document = small_book(seed, whole_mw=whole_mw)
    ids = [each["id"] for each in document["periods"]]
    loop = whole("loop", 2, 5, periods=ids, block=True, provider="x", exclusive_group="a")
    return document | {"offers": [*document["offers"], loop]}


def morning(seed, orders):
    """The benchmark's first two windows, with enough demand to make its few units compete."""
    day = baskets.day(4 * orders, seed)
    periods = {each["id"]: each for each in day["periods"][:16]}
    late = {x.get("together") for x in day["offers"] if x["periods"][0] not in periods} - {None}
    offers = {}
    for each in day["offers"]:
        is_kept = each["periods"][0] in periods and each.get("together") not in late
        if is_kept and ("parent" not in each or each["parent"] in offers):
            offers[each["id"]] = each
    requirements = [each for each in day["requirements"] if each["periods"][0] in periods]
    parts = {"periods": periods.values(), "offers": offers.values(), "requirements": requirements}
    return day | {name: list(each) for name, each in parts.items()}


def test_a_move_cost_is_what_the_best_day_with_that_change_costs_more():
    unit = {"exclusive_group": "unit"}
    offers = [
        whole("a-early", 10, 4, periods=["p1"], **unit),
        whole("b-late", 0, 0, periods=["p2"], **unit),
        sell("b-late's", 10, 7, periods=["p2"], parent="b-late"),
        whole("c-long", 10, 8, block=True, **unit),
    ]
    incumbent, vertex = relaxed(auction(offers, need(steps=[(50, 10)]), periods=2))
    found = reduced_cost_bounds(incumbent.program, vertex).move_cost[incumbent.is_integer]
    # At a price of 10 they gain 60, 30 and 40. The best day gains 90, and without either of its
    # baskets the best gains 40 or 60.
    assert found * incumbent.program.structure.unit_money == pytest.approx([50, 30, 50])


@pytest.mark.parametrize(
    "document",
    [morning(1, 100), *(joined_book(seed, seed % 2) for seed in range(10))],
    ids=lambda _: "",
)
def test_no_change_costs_less_than_its_move_cost(document):
    incumbent, vertex = relaxed(document)
    program, x = incumbent.program, vertex.x
    move_cost = reduced_cost_bounds(program, vertex).move_cost
    for column in np.flatnonzero(incumbent.is_integer & (program.upper == 1)):
        changed = program.with_fixed(np.arange(len(x)) == column, 1 - np.round(x))
        try:
            assert incumbent.extra_cost(incumbent.lp.solve(changed).x) >= move_cost[column] - 1e-4
        except InfeasibleError:
            continue


def test_the_day_is_cut_between_its_blocks_of_four_hours():
    found = windows.TimeSpans(relaxed(baskets.day(2000))[0].model).windows()
    assert found == [range(start, start + 8) for start in range(0, 48, 8)]


@pytest.mark.parametrize("seed", range(10))
def test_brute_force_lies_between_the_bound_and_the_answer(seed, monkeypatch):
    monkeypatch.setattr(windows, "_MAX_CROSSING_SHARE", 1.0)
    document = joined_book(seed, seed % 2)
    _, lower, upper = searched(document)
    assert lower - 1e-3 <= Book(document).least_net_cost() <= upper + 1e-3


def test_the_windows_costs_add_up_to_the_days():
    incumbent, vertex = relaxed(morning(1, 500))
    search = solve_baskets.WindowSearch(incumbent, vertex, windows.TimeSpans(incumbent.model))
    total = np.zeros(len(vertex.x))
    for window in search.windows:
        total[window.columns] += window.program.cost
    in_rows = abs(incumbent.program.structure.matrix).sum(axis=0) > 0
    assert total == pytest.approx(incumbent.program.cost * in_rows, abs=1e-6)


def test_a_window_refuses_two_loops_that_exclude_each_other():
    unit = {"exclusive_group": "unit", "block": True}
    offers = [
        whole("early", 10, 4, periods=["p1", "p2"], **unit),
        whole("late", 10, 5, periods=["p2", "p3"], **unit),
    ]
    incumbent, vertex = relaxed(auction(offers, need(steps=[(50, 10)]), periods=3))
    spans = windows.TimeSpans(incumbent.model)
    (window,) = solve_baskets.WindowSearch(incumbent, vertex, spans).windows
    limits = SolverLimits(inf, 0.0, nodes=100)
    both = window.program.with_fixed(window.is_choice, np.ones(len(window.columns)))
    assert window.solve(both, 1.0, limits) is None
    assert window.solve(window.program, 1.0, limits)[window.is_choice].tolist() == [1, 0]


@pytest.mark.slow
def test_the_search_does_not_depend_on_the_cores():
    document = morning(4, 300)
    document["rules"]["mip_gap"] = 0.002
    assert searched(document, cores=1).tolist() == searched(document, cores=3).tolist()


def test_whole_mw_leave_the_search_an_answer():
    document = morning(5, 400)
    document["rules"] |= {"volume_step_mw": 1, "mip_gap": 0.5}
    relaxation, _, upper = searched(document)
    assert relaxation <= upper < 0  # Buying nothing would cost 0.


@pytest.mark.parametrize("seed", [1, 2])
def test_the_windows_prove_much_of_what_the_whole_program_does(seed):
    document = morning(seed, 300)
    document["rules"]["mip_gap"] = 0
    least = basket_script.clear(document, inf)["cost"]
    relaxation, lower, upper = searched(document)
    assert (relaxation + least) / 2 < lower <= least + 1e-3 <= upper + 2e-3


@pytest.mark.parametrize("rules", [{}, {"volume_step_mw": 1}])
@pytest.mark.slow
def test_a_book_searched_by_windows_keeps_its_links_and_passes_the_audit(rules, monkeypatch):
    searches, run = [], solve_baskets.WindowSearch.run
    monkeypatch.setattr(solve_baskets, "_MIN_CHOICES", 1)
    monkeypatch.setattr(solve_baskets.WindowSearch, "run", lambda *own: searches.append(run(*own)))
    document = morning(3, 200)
    result = cleared(document, mip_gap=0.05, **rules)
    assert_links_hold(document, result)
    assert searches
    assert result.solver.proven
    assert not result.make_whole


def test_a_secure_answer_is_found_before_the_gap_is_closed(monkeypatch):
    """In each period 9 MW and a shortfall cost 9 + 15, which is less than 10 MW at 14."""
    offers = [
        whole(f"{mw} in {period}", mw, price, periods=[period])
        for mw, price in ((9, 1), (10, 14))
        for period in ("p1", "p2")
    ]
    offers.append(whole("dear loop", 1, 1000, block=True))
    incumbent, vertex = relaxed(auction(offers, need(min_mw=10, shortfall_price=15), periods=2))
    was_secure = []
    monkeypatch.setattr(windows, "_MAX_CROSSING_SHARE", 1.0)
    monkeypatch.setattr(
        solve_baskets.WindowSearch,
        "_close_gap",
        lambda *_: was_secure.append(incumbent.has_secure_solution),
    )
    solve_baskets.WindowSearch(incumbent, vertex, windows.TimeSpans(incumbent.model)).run()
    assert incumbent.has_avoidable_shortfall(incumbent.best.x)
    assert was_secure == [True]


def test_the_windows_memory_grows_in_line_with_their_number():
    def peak_bytes(periods):
        offers = [whole(f"o{n}", 10, 4) for n in range(30)] + [sell("joins", 1, 9, block=True)]
        incumbent, vertex = relaxed(auction(offers, need(steps=[(50, 10)]), periods=periods))
        spans = windows.TimeSpans(incumbent.model)
        duals = reduced_cost_bounds(incumbent.program, vertex)
        tracemalloc.start()
        try:
            found = windows.cut_into_windows(incumbent.program, spans, vertex.x, duals)
            assert len(found) == periods
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    assert peak_bytes(150) < 1.5 * 10 * peak_bytes(15)
