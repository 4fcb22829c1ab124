"""Two results side by side, in the library and on the command line."""

import json

import pytest
from typer.testing import CliRunner

from clearing import compare
from freqclear.cli.main import main
from tests.clearing.markets import cleared, market, period, response

LONG = {"start": "2027-01-11T01:00:00Z", "end": "2027-01-11T04:00:00Z"}


def day(second_loss_mw):
    """An hour with a loss of 400 MW, and then three hours with this one."""
    offers = response("fast", 500, 2, 1), response("slow", 300, 5, 2, provider="other")
    return cleared(market(*offers, periods=[period(1, 400), period(2, second_loss_mw) | LONG]))


@pytest.fixture(scope="module")
def results():
    return day(200), day(700)


def pair(compared):
    return compared.before, compared.after


def test_money_and_volumes_count_each_period_by_its_length(results):
    found = compare(*results)
    assert pair(found.cost) == (2 * (400 + 3 * 200), 2 * 400 + 3 * (2 * 500 + 5 * 200))
    assert pair(found.total) == (2000, 2 * 400 + 3 * 5 * 700)
    fast, slow = found.products
    assert (fast.delivery_time_s, slow.delivery_time_s) == (1, 2)
    assert pair(fast.volume) == ((400 + 3 * 200) / 4, (400 + 3 * 500) / 4)
    assert pair(fast.price) == (2, pytest.approx((800 + 7500) / 1900))
    assert (pair(slow.by_period["p2"]), pair(slow.price)) == ((0, 200), (None, 5))
    assert [(x.provider, x.total.difference) for x in found.providers] == [
        ("co", 8300 - 2000),
        ("other", 3000),
    ]


def test_a_fall_that_never_stops_has_no_nadir_and_is_not_secure(results):
    found = compare(results[0], day(900))
    assert (found.not_secure_before, found.not_secure_after) == ([], ["p2"])
    # 200 MW made up in 1 s takes 100 MW.s, out of 200,000.
    assert pair(found.periods[1].nadir_hz) == (pytest.approx(50 - 50 * 100 / 400_000), None)


def test_the_command_prints_it_and_refuses_other_periods(results, tmp_path):
    paths = [tmp_path / name for name in ("a.json", "b.json", "c.json")]
    for path, result in zip(paths, (*results, cleared(market())), strict=True):
        path.write_text(result.model_dump_json())
    a, b, c = map(str, paths)
    printed = CliRunner().invoke(main, ["compare", a, b]).stdout
    assert "The operator pays 2,000.00 11,300.00 9,300.00" in " ".join(printed.split())
    as_json = CliRunner().invoke(main, ["compare", a, b, "--json"]).stdout
    assert json.loads(as_json) == compare(*results).model_dump(mode="json")
    refusal = CliRunner().invoke(main, ["compare", a, c])
    assert refusal.exit_code == 2
    assert "only one of the results has a period 'p2'" in refusal.stderr
