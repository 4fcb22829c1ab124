"""The model grows in line with the book."""

import numpy as np
import pytest

from clearing import Market
from clearing.kinds import KINDS
from clearing.model.book import independent_books
from clearing.model.whole import Model
from tests.clearing.markets import demands, generator, market


def entries(document):
    """In the model's rows, and in the nadir rows that one round may add."""
    total = 0
    for book in independent_books(KINDS, Market.model_validate(document)):
        model = Model(book)
        rows = model.curves[0].near(np.ones(len(model.program.cost))).rows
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


@pytest.mark.parametrize(
    ("book", "count"),
    [(trips, 200), (lambda n: trips(n, speeds=n), 200), (one_period_each, 5), (long_times, 100)],
)
def test_three_times_the_book_is_about_three_times_the_model(book, count):
    assert entries(book(3 * count)) < 3.5 * entries(book(count))
