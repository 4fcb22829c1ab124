"""A change that lands while a statement is being read."""

import pytest

from freqclear.access.callers import OPERATOR
from freqclear.db.database import Database
from freqclear.market.after_delivery import assessments
from freqclear.market.results import ResultView
from freqclear.market.statements import build_statement
from tests.harness.clients import ok
from tests.service.delivery import Day

pytestmark = pytest.mark.slow


@pytest.fixture
def database(api):
    yield (database := Database(api.settings["database_url"]))
    database.engine.dispose()


@pytest.mark.parametrize("is_closed", [False, True])
def test_a_statement_is_of_one_moment(operator, database, monkeypatch, is_closed):
    """Readings that halve the pay arrive just after the old ones were read, and then it closes."""
    day = Day(operator).recorded()
    day.metered(day.owner, 70, 70)
    if is_closed:
        ok(day.close())
    read_evidence = assessments.read_evidence

    def read_and_be_overtaken(*arguments):
        monkeypatch.undo()
        evidence = read_evidence(*arguments)
        day.metered(operator, 70, 0, provider=day.owner.name, reason="A wrong file")
        ok(day.close())
        return evidence

    monkeypatch.setattr(assessments, "read_evidence", read_and_be_overtaken)
    with database.reading() as connection:
        result = ResultView.published(connection, OPERATOR, day.id)
        paid = build_statement(result, day.owner.name).paid
    seen = paid.total, paid.provisional, [each.difference for each in paid.corrections]
    assert seen == ((700, False, [-700]) if is_closed else (1400, True, []))
