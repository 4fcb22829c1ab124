"""The model grows in line with the book."""

import numpy as np
import pytest

from clearing import Market
from clearing.kinds import KINDS
from clearing.model.subproblem import Model, split_into_subproblems
from tests.clearing.markets import demands, generator, market


def entries(document):
    """In the model's rows, and in the nadir rows that one round may add."""
    total = 0
    for book in split_into_subproblems(KINDS, Market.model_validate(document)):
        model = Model(book)
        rows = model.cut_generators[0].initial_cuts(np.ones(len(model.program.cost))).rows
        total += model.program.structure.matrix.nnz + rows.nnz
    return total


def trips(count, speeds=1):
    fields = {"credible_loss": True, "inertia_constant_s": 5}
    units = [
        generator(
            f"g{n}", 9, 1, response={"max_mw": 1, "delivery_time_s": 1 + n % speeds}, **fields
        )
        for n in range(count)
    ]
    return market(*units, periods=demands(100))


def one_period_each(count):
    units = [generator(f"g{n}", 9, 1, start_cost=1, periods=[f"p{n + 1}"]) for n in range(count)]
    return market(*units, periods=demands(*[5] * count))


def long_times(count):
    return market(generator("g", 9, 1, min_up_h=999, min_down_h=999), periods=demands(*[5] * count))


def late_cold_start(count):
    unit = generator("g", 9, 1, cold_starts=[{"off_h": 999, "cost": 1}])
    return market(unit, periods=demands(*[5] * count))


def units_that_each_cut_a_gap(count):
    times = {"min_up_h": 9, "initial_h": [n / count for n in range(count)]}
    cluster = generator("g", 9, 1, units=count, initially_on=True, ramp_mw_per_h=1, **times)
    return market(cluster, periods=demands(*[5] * 12)[::11])


@pytest.mark.parametrize(
    ("book", "count"),
    [
        (trips, 200),
        (lambda n: trips(n, speeds=n), 200),
        (one_period_each, 5),
        (long_times, 100),
        (late_cold_start, 100),
        (units_that_each_cut_a_gap, 5),
    ],
)
def test_three_times_the_book_is_about_three_times_the_model(book, count):
    assert entries(book(3 * count)) < 3.5 * entries(book(count))


@pytest.mark.parametrize(
    ("fields", "weight"),
    [
        ({"min_up_h": 2, "initial_h": 1}, 8),
        ({"initial_h": [1, 2, 3]}, 8 + 3),
        ({"ladder": [{"above_mw": 5, "price": 2}]}, 8 + 1),
        ({"start_up_mw": 5}, 3 * 8),
        ({"cold_starts": [{"off_h": 5, "cost": 2}]}, 3 * (8 + 16 + 1)),
    ],
)
def test_the_size_of_a_cluster_of_three(fields, weight):
    book = Market(**market(generator("g", 9, 1, units=3, **fields), periods=demands(5, 5)))
    assert book.size_of(book.offers[0]) == 2 * weight
