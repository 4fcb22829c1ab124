"""Small builders, so that a test shows only the figures that matter to it."""

import json
from datetime import UTC, datetime, timedelta

import pytest

from clearing import Market, clear, verify
from tests.paths import CASES

GRID = {"nominal_frequency_hz": 50, "max_rocof_hz_per_s": 1, "max_deviation_hz": 0.8}
MIDNIGHT = datetime(2027, 1, 11, tzinfo=UTC)


def period(number=1, loss_mw=1000, inertia_mws=200_000, hours=1, **more):
    start = MIDNIGHT + timedelta(hours=(number - 1) * hours)
    return {
        "id": f"p{number}",
        "start": start.isoformat(),
        "end": (start + timedelta(hours=hours)).isoformat(),
        "losses_mw": {"unit": loss_mw},
        "inertia_mws": inertia_mws,
        **more,
    }


def offer(kind, id, price, **fields):
    return {"id": id, "provider": "co", "kind": kind, "price": price, **fields}


def response(id, max_mw, price, delivery_time_s=10, **more):
    return offer("response", id, price, max_mw=max_mw, delivery_time_s=delivery_time_s, **more)


def inertia(id, max_mws, price, **more):
    return offer("inertia", id, price, max_mws=max_mws, **more)


def reduction(id, max_mw, price, loss="unit", **more):
    return offer("loss_reduction", id, price, max_mw=max_mw, loss=loss, **more)


def generator(id, max_mw, price, **more):
    return offer("generator", id, price, max_mw=max_mw, **more)


def renewable(id, available_mw, price=0, **more):
    return offer("renewable", id, price, available_mw=available_mw, **more)


def storage(id, max_mw, energy_mwh, price=0, **more):
    return offer("storage", id, price, max_mw=max_mw, energy_mwh=energy_mwh, **more)


def demands(*mw, hours=1, loss_mw=0, **more):
    return [
        period(n + 1, loss_mw, hours=hours, demand_mw=each, **more) for n, each in enumerate(mw)
    ]


def market(*offers, periods=None, grid=GRID, **rules):
    return {"grid": grid, "periods": periods or [period()], "offers": list(offers), "rules": rules}


def case(name):
    return json.loads((CASES / f"{name}.json").read_text())


def cleared(document, **rules):
    """Every result in these tests must also pass the audit."""
    rules = document.get("rules", {}) | rules
    validated = Market.model_validate(document | {"rules": rules})
    result = clear(validated)
    problems = verify(validated, result)
    assert not problems, problems
    return result


def volumes(result, period_id="p1"):
    return {row.offer: row.volume for row in result.awards if row.period == period_id}


def over_time(result, offer_id, kind="energy", field="volume"):
    return [
        getattr(row, field) for row in result.awards if (row.offer, row.kind) == (offer_id, kind)
    ]


def reasons(result, period_id="p1"):
    return {row.offer: row.reason for row in result.awards if row.period == period_id}


def all_prices(result):
    return [
        price
        for row in result.prices
        for price in (
            row.loss,
            row.inertia,
            row.energy or 0,
            *(each.price for each in row.response),
        )
    ]


def owed(result):
    return {row.offer: row.amount for row in result.make_whole}


def assert_expected(result, expected):
    """Costs within 0.01%, and volumes and prices within 0.1%."""

    def near(value):
        return pytest.approx(value, rel=1e-3, abs=1e-9)

    assert result.cost == pytest.approx(expected["cost"], rel=1e-4)
    won = {f"{row.offer}@{row.period}": row.volume for row in result.awards}
    for key, volume in expected.get("volumes", {}).items():
        assert won[key] == (near(volume) if volume else 0)
    if "units_on" in expected:
        assert {row.offer: row.units_on for row in result.commitment} == expected["units_on"]
    if "make_whole" in expected:
        assert sum(owed(result).values()) == near(expected["make_whole"])
    for row in result.security:
        assert row.shortfall_mw == near(expected.get("shortfall_mw", {}).get(row.period, 0))
    for row in result.prices if "prices" in expected else ():
        wanted = dict(expected["prices"][row.period])
        by_shape = {f"{p.delay_s:g}+{p.delivery_time_s:g}": p.price for p in row.response}
        assert by_shape == near(wanted.pop("response"))
        assert {name: getattr(row, name) for name in wanted} == near(wanted)
