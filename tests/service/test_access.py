"""Every route, for every role.

A row has the statuses for nobody, another provider, the owner and the operator, each with its
shared key. `statuses_of` gives those for people's own keys.
"""

import pytest

from tests.harness.clients import Client, refused
from tests.service.roles import SEE_EVERYTHING, SEE_NOTHING, by_role, client_of, outsiders_of
from tests.service.walkthrough import SEALED, Stage, operations_of

PUBLIC = 200, 200, 200, 200
KEYED = 401, 200, 200, 200


def operator_only(status):
    return 401, 403, 403, status


STATUSES = {
    "register_provider": operator_only(201),
    "list_providers": operator_only(200),
    "get_provider": (401, 404, 200, 200),
    "suggest_counted_share": (401, 404, 200, 200),
    "qualify_provider": operator_only(200),
    "rotate_key": (401, 404, 201, 201),
    "revoke_key": operator_only(204),
    "issue_personal_key": operator_only(201),
    "list_personal_keys": operator_only(200),
    "revoke_personal_key": operator_only(204),
    "get_me": KEYED,
    "create_auction": operator_only(201),
    "list_auctions": PUBLIC,
    "get_auction": PUBLIC,
    "change_auction": operator_only(200),
    "copy_auction": operator_only(201),
    "update_forecasts": operator_only(200),
    "get_requirements": PUBLIC,
    "replace_requirements": operator_only(200),
    "update_requirements": operator_only(200),
    "list_requirement_outcomes": PUBLIC,
    "remove_loss": operator_only(200),
    "cancel_auction": operator_only(200),
    "get_market": operator_only(200),
    "get_market_power": operator_only(200),
    "submit_offers": (401, 403, 201, 201),
    "list_offers": KEYED,
    "replace_offers": (401, 403, 200, 200),
    "get_offer": (401, 404, 200, 200),
    "replace_offer": (401, 404, 200, 200),
    "withdraw_offer": (401, 404, 204, 204),
    "get_offer_template": PUBLIC,
    "start_clearing": operator_only(200),
    "start_what_if": operator_only(200),
    "start_correction": operator_only(200),
    "list_corrections": KEYED,
    "compare_clearing": operator_only(200),
    "list_clearings": operator_only(200),
    "get_clearing": operator_only(200),
    "get_clearing_input": operator_only(200),
    "exclude_offers": operator_only(201),
    "list_exclusions": KEYED,
    "lift_exclusion": operator_only(204),
    "declare_outage": (401, 403, 201, 201),
    "list_outages": KEYED,
    "take_back_outage": operator_only(204),
    "list_cover": operator_only(200),
    "open_top_up": operator_only(201),
    "list_awards": KEYED,
    "list_prices": PUBLIC,
    "price_response": PUBLIC,
    "list_security": PUBLIC,
    "list_make_whole": KEYED,
    "list_commitment": KEYED,
    "upload_frequency": operator_only(200),
    "upload_metering": (401, 403, 200, 200),
    "get_readings": KEYED,
    "list_assessments": KEYED,
    "close_assessment": operator_only(200),
    "get_statement": (401, 403, 200, 200),
    "get_settlement": operator_only(200),
    "list_span_prices": PUBLIC,
    "get_span_statement": (401, 403, 200, 200),
    "get_span_settlement": operator_only(200),
    "list_charges": operator_only(200),
    "list_span_charges": operator_only(200),
    "create_schedule": operator_only(201),
    "list_schedules": operator_only(200),
    "list_timetable": PUBLIC,
    "get_schedule": operator_only(200),
    "change_schedule": operator_only(200),
    "end_schedule": operator_only(200),
    "list_standing_offers": KEYED,
    "submit_standing_offers": (401, 403, 201, 201),
    "replace_standing_offers": (401, 403, 200, 200),
    "withdraw_standing_offer": (401, 403, 204, 204),
    "list_refusals": KEYED,
    "list_history": KEYED,
    "get_public_key": PUBLIC,
    "simulate_scenario": KEYED,
    "simulate_period": operator_only(200),
    "get_frequency": PUBLIC,
    "find_fastest_ramp": KEYED,
    "check_health": PUBLIC,
    "check_readiness": PUBLIC,
    "get_metrics": PUBLIC,
}
# Auditors and viewers are refused every other route that is not a GET.
STORE_NOTHING = {"simulate_scenario", "simulate_period", "find_fastest_ramp"}
EXCEPTIONS = {"rotate_key": {"rival's trader": 403, "trader": 403}}
DIFFER_EACH_TIME = {"get_me", "get_metrics"}


def statuses_of(name, only_reads):
    return by_role(STATUSES[name], only_reads) | EXCEPTIONS.get(name, {})


@pytest.fixture(scope="module")
def operations(anyone):
    return operations_of(anyone)


@pytest.fixture(scope="module")
def cleared(operator):
    return Stage(operator).cleared()


@pytest.fixture(scope="module")
def outsiders(operator):
    return outsiders_of(operator)


def test_no_route_is_missing_from_the_table(operations):
    assert operations.keys() == STATUSES.keys()


@pytest.mark.parametrize("name", STATUSES)
@pytest.mark.slow
def test_who_may_call(name, operations, cleared, outsiders):
    method, stage = operations[name][0], cleared.for_operation(name)
    only_reads = method == "get" or name in STORE_NOTHING
    statuses, replies = statuses_of(name, only_reads), {}
    for role, status in statuses.items():
        reply = replies[role] = stage.send(
            client_of(role, outsiders, stage.owner), *operations[name]
        )
        assert (role, reply.status_code) == (role, status), reply.text
        if reply.is_success and role not in SEE_EVERYTHING:
            assert "gas-co" not in reply.text
        if reply.is_success and role in SEE_NOTHING:
            assert not [each for each in SEALED if each in stage.as_in_examples(reply.text)]
        if reply.is_success and not only_reads and role != "operator":
            stage = cleared.for_operation(name)
    if only_reads and name not in DIFFER_EACH_TIME:
        assert replies["auditor"].content == replies["operator"].content
        if replies["owner"].is_success:
            assert replies["viewer"].content == replies["owner"].content


@pytest.mark.parametrize("header", ["Bearer wrong", "Bearer", "Basic b3A6b3A=", ""])
def test_a_bad_key_is_refused_even_where_none_is_needed(anyone, header):
    reply = anyone.get("/v1/auctions", headers={"Authorization": header})
    refused(reply, 401)
    assert reply.headers["www-authenticate"] == "Bearer"


def test_logs_hold_request_ids_and_nothing_sealed(api, operator):
    stage = Stage(operator)
    owner = Client(api.url, stage.owner.key)
    owner.get(f"{stage.auction}/offers/fast", headers={"X-Request-ID": "mine-1"})
    owner.put(f"{stage.auction}/offers/fast", json={"price": 31337.5})
    owner.get("/healthz")
    (line,) = [event for event in api.events() if event.get("request_id") == "mine-1"]
    assert (line["status"], line["role"]) == (200, "provider")
    seen = api.log.read_text() + operator.get("/metrics").text
    for secret in (owner.key, operator.key, stage.owner.name, "31337.5", "offers/fast"):
        assert secret not in seen
