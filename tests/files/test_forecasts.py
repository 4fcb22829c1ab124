import pytest

from clearing import Market
from freqclear.files.errors import FileError
from freqclear.files.forecasts import read_forecasts
from freqclear.files.options import ReadOptions
from tests.clearing.markets import market, period

TERMS = Market(**market(periods=[period(1), period(2)]))


def read(text, **options):
    return read_forecasts(text.encode(), TERMS, ReadOptions(**options))


def test_figures_replace_only_their_own():
    first, second = read("Period;Inertia (GVA.s);Loss unit (MW);losses_mw.link\np2;150,5;900;700")
    assert (first.inertia_mws, first.losses_mw) == (200_000, {"unit": 1000})
    assert (second.inertia_mws, second.losses_mw) == (150_500, {"unit": 900, "link": 700})


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("period,inertia_mws\np1,1\np1,2", "row 3: period 'p1' already has a forecast, in row 2"),
        ("period,inertia_mws\nall,1\np1-p2,1", "row 3: period 'p1' already has a forecast"),
        ("period,inertia_mws\np1,-1", "row 2, column 'inertia_mws'"),
        ("start,inertia_mws\n2027-01-11 00:00,1\n2027-01-11 01:00,1", "check the dates"),
        ("start,inertia_mws\n2026-10-25 02:30,1", "a clock change repeats or skips it"),
        ("period,demand_losses_mw.unit\np1,1", "row 2: loss 'unit' is in both"),
        ("period,damping_mw_per_hz\np1,2%", "not a unit of damping_mw_per_hz"),
        ("period,damping_mw_per_hz (%/Hz)\np1,1", "not a unit of damping_mw_per_hz"),
        ("inertia_mws,demand_mw\n1,1", "no column says when"),
    ],
)
def test_doubt_is_refused_with_its_cause(text, words):
    with pytest.raises(FileError, match=words):
        read(text, time_zone="Europe/Paris")


def test_damping_and_losses_of_demand_are_read_in_their_units():
    first, second = read("period,Damping (GW/Hz),demand_losses_mw.export\np1,0.5,900\np2,40 MW/Hz,")
    assert (first.damping_mw_per_hz, first.demand_losses_mw) == (500, {"export": 900})
    assert (second.damping_mw_per_hz, second.demand_losses_mw) == (40, {})
    assert read("period,damping_mw_per_hz (MW/0.1Hz)\np1,3")[0].damping_mw_per_hz == 30
