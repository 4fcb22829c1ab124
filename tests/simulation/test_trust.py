"""What docs/trust.md says of the trips on networks and of 9 August 2019."""

import json
import runpy

import pytest

from tests.paths import ROOT, shared

trust = runpy.run_path(str(ROOT / "examples" / "simulation" / "trust.py"))
PAGE = ROOT / "docs" / "trust.md"


def assert_on_the_page(printed):
    assert printed
    assert set(printed.splitlines()) <= set(PAGE.read_text().splitlines())


def test_one_bus_is_near_a_network_once_it_has_the_true_loss(capsys):
    cases = json.loads(shared("data/andes/trips.json").read_text())["cases"]
    trips = trust["trips"]([case for case in cases if case["loads"] == "constant power"])
    assert len(trips) == 5
    assert max(abs(trip.error_at_true_loss) for trip in trips) < 0.035
    trust["print_trips"](trips)
    assert_on_the_page(capsys.readouterr().out)


def test_2019_is_near_the_record_with_the_response_that_arrived(capsys):
    event = json.loads(shared("data/gb/event_2019-08-09.json").read_text())
    recorded = trust["recorded_hz"](event, shared("data/gb/frequency_2019-08-09.csv"))
    assert (trust["arrived_share"](event), recorded.min()) == (1090 / 1307, 48.787)
    replayed = trust["replay"](event, recorded, lambda _: 1090 / 1307)
    assert replayed.min() == pytest.approx(48.787, abs=0.05)
    trust["print_august"]({"recorded": recorded, "83% of each service": replayed})
    assert_on_the_page(capsys.readouterr().out)
