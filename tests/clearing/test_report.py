"""A result as tables and plots, and its `repr`."""

import sys

import pandas as pd
import pytest
from matplotlib import dates, pyplot

from clearing import Market, statement
from clearing.documents.result import RequirementOutcome, ZonePrices
from tests.clearing.markets import cleared, demands, generator, market, response, storage

# The clocks go back, so the day has 25 hours and 01:00 comes twice.
LONG_DAY = {"date": "2027-10-31", "time_zone": "Europe/London", "length_minutes": 60}
MARKET = market(
    response("cheap", 600, 2, None, product="$fast$"),
    response("dear", 600, 5, 1),
    periods=LONG_DAY | {"losses_mw": {"unit": 1000}, "inertia_mws": 200_000},
) | {"products": {"$fast$": {"delivery_time_s": 0.5}}}
HOURS = pd.date_range("2027-10-30 23:00Z", periods=25, freq="h")


@pytest.fixture(scope="module")
def result():
    return cleared(MARKET)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def drawn(axes):
    """Each named line's values, or each layer's lowest and highest point."""
    lines = {line.get_gid(): set(line.get_ydata()) for line in axes.lines}
    for layer in axes.collections:
        box = layer.get_datalim(axes.transData)
        lines[layer.get_gid()] = pytest.approx((box.ymin, box.ymax), abs=1e-6)
    return lines


def test_tables_run_through_a_clock_change(result):
    prices, volumes = result.table("prices"), result.table("volumes")
    for table in (prices, volumes, result.table("security")):
        assert list(table.index) == list(HOURS)
        assert list(table["end"]) == list(HOURS + pd.Timedelta(hours=1))
    # The cheap 600 MW and 400 of the dear cover the loss, so the dear offer sets the price.
    goods = ["products.$fast$", "response.0+1"]
    assert volumes[goods].drop_duplicates().to_numpy().tolist() == [[600, 400]]
    assert (prices[goods] * volumes[goods]).sum().sum() == 1000 * 5 * 25
    assert result.table("awards").loc[HOURS[2], "period"].tolist() == ["p3", "p3"]
    assert (
        statement("co", result.awards, result.make_whole).table()["amount"].sum() == 1000 * 5 * 25
    )


def test_an_empty_table_keeps_its_columns_and_its_index(result):
    table = result.table("requirements")
    assert (len(table), str(table.index.tz)) == (0, "UTC")
    assert {"id", "volume", "shortfall", "price"} <= set(table)


def test_zones_and_requirements(result):
    zonal = result.model_copy(deep=True)
    for number, prices in enumerate(zonal.prices):
        prices.zones = {
            "north": ZonePrices(products={"$fast$": 7}, inertia=0),
            "east": ZonePrices(products={"$fast$": 7}, inertia=2),
            "south": ZonePrices(products={"$fast$": number}, inertia=2),
        }
    when = {"period": "p3", "start": HOURS[2], "end": HOURS[3]}
    zonal.requirements = [RequirementOutcome(id="floor", volume=8, shortfall=2, price=90, **when)]

    assert zonal.table("prices")["zones.south.products.$fast$"].tolist() == list(range(25))
    assert zonal.table("requirements").loc[HOURS[2], ["id", "shortfall"]].tolist() == ["floor", 2]
    response, inertia = map(drawn, zonal.plot("prices").axes)
    assert response == {
        "$fast$, north / east": {7},
        "$fast$, south": set(range(25)),
        "$fast$, no zone; 1 s ramp": {5},
    }
    assert inertia == {"Inertia, north": {0}, "Inertia, east / south": {2}}
    panels = [drawn(axes)["floor"] for axes in zonal.plot("requirements").axes]
    assert [{x for x in values if pd.notna(x)} for values in panels] == [{8}, {90}, {2}]


def test_plots_over_time(result):
    figure = result.plot("volumes", time_zone="Europe/London")
    (axes,) = figure.axes
    assert drawn(axes) == {"$fast$": (0, 600), "1 s ramp": (600, 1000)}
    assert dates.num2date(axes.get_xlim()) == [HOURS[0], HOURS[-1] + pd.Timedelta(hours=1)]
    assert not any(text.get_parse_math() for text in axes.get_legend().get_texts())
    # 1,000 MW x 50 Hz / (2 x 200,000 MW.s)
    assert drawn(result.plot("security").axes[1]) == {"fall": {0.125}, "limit": {1}}


def test_plots_of_a_period(result):
    frequency, stack = map(drawn, result.plot("frequency", "p2").axes)
    # The ramps leave 600 x 0.25 + 400 x 0.5 = 350 MW.s unmet, which is 350 x 50 / 400,000 Hz.
    assert min(frequency["frequency"]) == pytest.approx(50 - 0.04375)
    assert stack == {"0.5 s ramp": (0, 600), "1 s ramp": (0, 1000), "loss": {1000}}
    assert drawn(result.plot("speed").axes[0])["listed speeds"] == {5}


def test_ramps_whose_labels_round_alike_are_both_drawn():
    twins = response("a", 600, 2, 1), response("b", 600, 5, 1.0000001)
    (axes,) = cleared(market(*twins)).plot("volumes").axes
    assert (len(axes.collections), axes.dataLim.ymax) == (2, 1000)


def test_charging_is_drawn_under_the_axis():
    plant = generator("base", 100, 1), generator("peak", 100, 50), storage("store", 20, 20, 1)
    (axes,) = cleared(market(*plant, periods=demands(50, 130))).plot("dispatch").axes
    assert drawn(axes) == {
        "base (co)": (0, 100),
        "store (co)": (70, 120),
        "peak (co)": (70, 130),
        "storage charging": {-20, 0},
    }


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda result: result.table("price"), "choose one of prices"),
        (lambda result: result.plot("nadir"), "choose one of prices"),
        (lambda result: result.plot("frequency", "p26"), "no period 'p26'"),
        (lambda result: result.plot("prices", "p1"), "every period"),
        (lambda result: result.plot("dispatch"), "no awards of energy"),
        (lambda result: result.plot("rise"), "no loss of demand"),
    ],
)
def test_what_cannot_be_shown_says_why(result, call, words):
    with pytest.raises(ValueError, match=words):
        call(result)


def test_without_pandas_a_table_says_how_to_get_it(result, monkeypatch):
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(ImportError, match=r"freqclear\[pandas]"):
        result.table("prices")


def test_large_documents_print_as_one_line(result):
    assert repr(result) == str(result)
    assert repr(result) == (
        "Result(status='cleared', cost=80000.0, pricing='fixed_binary', awards=<50 items>, "
        "prices=<25 items>, security=<25 items>, charges=<25 items>)"
    )
    assert "periods=<25 items>" in str(Market(**MARKET))
    assert len(repr(Market(**MARKET))) < 150
