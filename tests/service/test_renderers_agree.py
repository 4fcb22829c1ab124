"""Files, pandas, matplotlib, the terminal and the console all show the same tables and charts."""

import csv
import io
from datetime import datetime
from types import SimpleNamespace

import openpyxl
import pandas as pd
import pytest
from matplotlib import pyplot
from typer.testing import CliRunner

import freqclear
from clearing.report.tables import RESULT_TABLES
from freqclear.cli.main import main
from freqclear.cli.terminal import print_result
from tests.clearing.markets import cleared, generator, market, period, response
from tests.harness import extra_table
from tests.harness.clients import Client
from tests.harness.pages import Shown, browsing
from tests.harness.processes import Api

BOOK = market(
    response("cheap", 600, 2, None, product="fast", zone="north"),
    response("dear", 600, 5, 2, provider="rival"),
    generator("coal", 100, 10, start_cost=7),
    periods=[period(1, 1000, 9e6) | {"demand_mw": 60}, period(2, 700, 9e6) | {"demand_mw": 80}],
) | {
    "products": {"fast": {"delivery_time_s": 1}},
    "zones": ["north", "south"],
    "requirements": [{"id": "floor", "products": ["fast"], "zones": ["north"], "min_mw": 100}],
}


@pytest.fixture(scope="module")
def day(tmp_path_factory):
    """The cheap 600 MW and 400 or 100 of the dear cover the loss, at a price of 5."""
    folder = tmp_path_factory.mktemp("renderers")
    with Api(folder, wrapper=extra_table.WRAPPER) as api:
        operator = Client(api.ready().url)
        auction = operator.auction(BOOK)
        result = freqclear.Result(**operator.clear(auction)["result"])
        (file := folder / "result.json").write_text(result.model_dump_json())
        desk, page = browsing(operator), auction.removeprefix("/v1")
        yield SimpleNamespace(operator=operator, desk=desk, page=page, result=result, file=file)


def from_csv(text):
    return list(csv.DictReader(text.splitlines()))


def exported(file, name):
    done = CliRunner().invoke(main, ["export", str(file), name])
    assert done.exit_code == 0, done.output
    return from_csv(done.stdout)


def downloaded(client, page, name, form="csv"):
    reply = client.get(page, params={"table": name, "format": form})
    assert reply.status_code == 200, reply.text
    if form == "csv":
        return from_csv(reply.text)
    header, *rows = openpyxl.load_workbook(io.BytesIO(reply.content)).active.values
    return [dict(zip(header, row, strict=True)) for row in rows]


def as_figure(cell):
    return float(f"{float(cell):.16g}")  # A workbook holds 16 digits.


def value(cell):
    """The same for a figure, a time, a flag or a list, whichever renderer gave it."""
    if isinstance(cell, list):
        return ", ".join(cell) or None
    if cell == "" or pd.isna(cell):
        return None
    flags = {"true": True, "false": False}
    for parse in (as_figure, datetime.fromisoformat, flags.__getitem__):
        try:
            return parse(cell)
        except (ValueError, TypeError, KeyError):
            continue
    return cell


def values(rows, columns):
    return [[value(row[column]) for column in columns] for row in rows]


@pytest.mark.parametrize("name", RESULT_TABLES)
def test_the_files_and_pandas_have_the_same_cells(day, name):
    rows = exported(day.file, name)
    columns = list(rows[0])
    as_csv, as_xlsx = (downloaded(day.desk, day.page, name, form) for form in ("csv", "xlsx"))
    assert list(as_csv[0])[: len(columns)] == columns
    assert values(as_xlsx, as_csv[0]) == values(as_csv, as_csv[0])
    # The service alone knows when a make-whole amount falls due.
    untimed = [column for column in columns if column not in ("start", "end")]
    assert values(as_csv, untimed) == values(rows, untimed)
    if name not in ("prices", "volumes"):
        frame = day.result.table(name).reset_index().to_dict("records")
        shared = [column for column in columns if column not in ("amount", "outcome")]
        assert values(frame, shared) == values(rows, shared)


def test_prices_and_volumes_are_the_same_by_period_as_by_row(day):
    def figures(table, column, **good):
        rows = exported(day.file, table)
        return [float(row[column]) for row in rows if good.items() <= row.items()]

    prices, volumes = day.result.table("prices"), day.result.table("volumes")
    for column, good in [
        ("zones.north.products.fast", {"name": "fast", "zone": "north"}),
        ("response.0+2", {"kind": "response", "delivery_time_s": "2.0"}),
    ]:
        assert prices[column].tolist() == figures("prices", "price", **good) == [5, 5]
    assert prices.select_dtypes(float).size == len(exported(day.file, "prices"))
    assert volumes["response.0+2"].tolist() == figures("volumes", "volume", kind="response")
    assert volumes["response.0+2"].tolist() == [400, 100]


def test_the_client_has_the_results_tables(day):
    client, auction = freqclear.Client(day.operator.url, day.operator.key), day.page[-16:]
    for name in RESULT_TABLES.keys() - {"volumes"}:
        read = getattr(client, "requirement_outcomes" if name == "requirements" else name)
        pd.testing.assert_frame_equal(read(auction).table(), day.result.table(name))


def test_the_columns_do_not_depend_on_the_result(day):
    plain = cleared(market(response("r", 2000, 3)))
    for definition in RESULT_TABLES.values():
        assert definition.file_table(plain).columns == definition.file_table(day.result).columns


def test_the_figures_of_a_rise_keep_their_places_in_files():
    columns = RESULT_TABLES["security"].columns
    assert (columns[17], columns[28]) == ("rise.loss_mw", "rise.late_deviation_hz")


def test_no_table_shows_what_is_sealed(day):
    anyone, outsider = Client(day.operator.url, key=None), browsing(day.operator.provider())
    for client in (anyone, outsider):
        for name in ("awards", "volumes", "commitment", "make_whole"):
            assert downloaded(client, day.page, name) == []
    assert anyone.get(day.page, params={"table": "offers", "format": "csv"}).status_code == 422


def test_the_terminal_and_the_console_show_the_same_security(day, capsys):
    print_result(day.result, "")
    printed = [line.split() for line in capsys.readouterr().out.splitlines()]
    for row in Shown(day.desk, day.page).table("Frequency security")[1:]:
        (line,) = (each for each in printed if each[:2] == [row[0].split()[0], "yes"])
        shown, exact = ([float(x.replace(",", "")) for x in xs] for xs in (row[1:7], line[2:8]))
        assert shown == pytest.approx(exact, rel=5e-3)  # A page has three digits or more.
    assert exact[:3] == [700, 9e6, 700]


@pytest.mark.parametrize(
    ("plot", "end", "title", "expected"),
    [
        ("prices", "", "Energy price", {"Energy": {10}}),
        ("volumes", "/awards", "Response awarded", {"fast": {600}, "2 s ramp": {400, 100}}),
        ("speed", "/period?id=p1", "Response price by speed", {"listed speeds": {5}}),
    ],
)
def test_matplotlib_and_the_console_draw_the_same_series(day, plot, end, title, expected):
    on_page = Shown(day.desk, day.page + end).chart(title)
    figure = day.result.plot(plot, "p1" if plot == "speed" else None)
    pyplot.close(figure)
    (axes,) = (each for each in figure.axes if each.get_title("left").startswith(title))
    assert {each.get_gid() for each in (*axes.lines, *axes.collections)} == on_page.keys()
    assert {label: set(on_page[label]) for label in expected} == expected
    for line in axes.lines:
        assert list(line.get_ydata()) == on_page[line.get_gid()]
    if axes.collections:
        assert axes.dataLim.ymax == max(map(sum, zip(*on_page.values(), strict=True)))


def test_a_new_table_appears_everywhere(day, monkeypatch, capsys):
    monkeypatch.setitem(RESULT_TABLES, "doubled", extra_table.DOUBLED_LOSSES)
    assert day.result.table("doubled")["twice_mw"].tolist() == [2000, 1400]
    files = exported(day.file, "doubled"), downloaded(day.desk, day.page, "doubled", "xlsx")
    assert [values(rows, ["twice_mw"]) for rows in files] == [[[2000], [1400]]] * 2
    shown = [["p1", "2,000"], ["p2", "1,400"]]
    assert Shown(day.desk, day.page).table("Doubled losses") == [["period", "twice MW"], *shown]
    print_result(day.result, "")
    printed = [line.split() for line in capsys.readouterr().out.splitlines()]
    assert [line for line in printed if line in shown] == shown
