"""Every download of money adds up to the total on its page."""

import csv
import io
import re
from decimal import Decimal
from types import SimpleNamespace

import openpyxl
import pytest
from typer.testing import CliRunner

import freqclear
from freqclear.cli.results import commands
from tests.clearing.markets import market, period, response
from tests.harness.clients import ok, own
from tests.harness.pages import Shown, browsing


@pytest.fixture(scope="module")
def day(operator):
    """Each of three hours needs 1,000 MW, at a clearing price of 2.0013.

    The lump must run whole at 7, so it is paid 3 x 900 x 7 = 18,900, mostly as make-whole.
    Each of the five small providers is paid 3 x 1 x 2.0013 = 6.0039, which is 6.00.
    The rest is 3 x 95 x 2.0013 = 570.3705, which is 570.37. So the operator pays 19,500.37,
    where the unrounded payments come to 19,500.39.
    """
    small = [response("r", 1, 1, provider=f"small-{n}") for n in range(5)]
    others = response("rest", 200, 2.0013), response("dear", 9, 50), *small
    periods = [period(n, inertia_mws=9e6) for n in (1, 2, 3)]
    auction, seller = operator.auction(market(*others, periods=periods)), operator.provider()
    ok(seller.post(f"{auction}/offers", json=own(response("lump", 900, 7, min_mw=900))))
    return SimpleNamespace(auction=auction, seller=seller, clearing=operator.clear(auction))


def rows_of(content, form):
    if form == "csv":
        return list(csv.DictReader(content.decode().splitlines()))
    header, *rows = openpyxl.load_workbook(io.BytesIO(content)).active.values
    return [dict(zip(header, row, strict=True)) for row in rows]


def total(rows, column):
    return sum(Decimal(str(row[column])) for row in rows)


def downloaded(browser, page, form):
    return rows_of(browser.get(page.link({"csv": "CSV", "xlsx": "xlsx"}[form])).content, form)


@pytest.mark.parametrize("form", ["csv", "xlsx"])
def test_the_awards_add_up_to_their_page(operator, day, form):
    for client, query, paid in [
        (operator, {}, "19,500.37"),
        (operator, {"show": "winners", "by": "period"}, "19,500.37"),
        (operator, {"provider": "small-0"}, "6.00"),
        (day.seller, {}, "18,900.00"),
    ]:
        page = Shown(browser := browsing(client), f"{day.auction}/awards", **query)
        assert f"Total paid {paid}" in page.text
        rows, expected = downloaded(browser, page, form), Decimal(paid.replace(",", ""))
        assert total(rows, "amount") == expected
        assert abs(total(rows, "payment") - expected) < Decimal("0.005") * 7


def test_make_whole_has_one_row_that_only_its_provider_and_the_operator_get(operator, day):
    def owed(client, **filters):
        file = client.get(f"{day.auction}/awards", params=filters | {"format": "csv"})
        return [row for row in rows_of(file.content, "csv") if row["kind"] == "make_whole"]

    (row,) = owed(day.seller)
    # 18,900 less 3 x 900 x 2.0013, due with the last period.
    assert (row["offer"], row["period"], row["amount"]) == ("lump", "", "13496.49")
    assert row["start"] == "2027-01-11T02:00:00+00:00"
    assert owed(operator) == owed(operator, offer="lump") == [row]
    assert owed(operator.provider()) == owed(operator.provider(), provider=day.seller.name) == []
    for narrowed in ({"period": "p3"}, {"won": False}, {"kind": "response"}, {"offer": "rest"}):
        assert owed(operator, **narrowed) == []


def test_a_narrowed_download_keeps_each_rows_cents(operator, day):
    def amounts(**filters):
        file = operator.get(f"{day.auction}/awards", params=filters | {"format": "csv"})
        return total(rows_of(file.content, "csv"), "amount")

    # Alone, each hour of the rest would be 190.12. One of them has the odd cent.
    hours = [amounts(offer="rest", period=id) for id in ("p1", "p2", "p3")]
    assert sorted(hours) == [Decimal("190.12"), Decimal("190.12"), Decimal("190.13")]


@pytest.mark.parametrize("form", ["csv", "xlsx"])
def test_statements_and_settlements_add_up_to_their_pages(operator, day, form):
    span = {"first": "2027-01-11", "last": "2027-01-11"}
    for client, path, query, column, paid in [
        (day.seller, f"{day.auction}/statement", {}, "amount", "18,900.00"),
        (day.seller, "/statement", span, "amount", "18,900.00"),
        (operator, "/statement", span | {"provider": day.seller.name}, "amount", "18,900.00"),
        (operator, f"{day.auction}/settlement", {}, "total", "19,500.37"),
    ]:
        page = Shown(browser := browsing(client), path, **query)
        assert re.search(rf"Total {paid}\b", page.text)
        assert f"{total(downloaded(browser, page, form), column):,.2f}" == paid
    page = Shown(browser, "/settlement", **span)  # Other tests' auctions are on this day too.
    assert f"Total {total(downloaded(browser, page, form), 'total'):,.2f}" in page.text


@pytest.mark.parametrize("form", ["csv", "xlsx"])
def test_the_exported_awards_add_up(day, tmp_path, form):
    result, file = tmp_path / "result.json", tmp_path / f"awards.{form}"
    result.write_text(freqclear.Result(**day.clearing["result"]).model_dump_json())
    for flags, paid in [([], "19500.37"), (["--provider", "small-1"], "6.00")]:
        file.unlink(missing_ok=True)
        run = CliRunner().invoke(commands, ["export", str(result), "awards", "-o", file, *flags])
        assert run.exit_code == 0, run.output
        assert total(rows_of(file.read_bytes(), form), "amount") == Decimal(paid)


def test_the_pandas_tables_add_up(operator, day):
    table = freqclear.Result(**day.clearing["result"]).table("awards")
    assert table["payment"].sum() == pytest.approx(18_900 + 5 * 6.0039 + 570.3705)
    assert table.groupby("period")["volume"].sum().tolist() == [1000] * 3
    id, desk = day.auction[-16:], freqclear.Client(operator.url, operator.key)
    assert desk.awards(id).table().equals(table)
    assert desk.awards(id, offer="lump").table()["payment"].sum() == pytest.approx(18_900)
    assert desk.awards(id, offer="rest").table()["payment"].sum() == pytest.approx(570.3705)
    assert len(desk.awards(id, period="p1", offer="lump").table()) == 1
