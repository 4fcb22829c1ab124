"""The client's methods are typed and documented, and send just what the OpenAPI document takes."""

import inspect
import json
import re
from contextlib import suppress
from typing import Literal, get_args, get_origin

import httpx
import pytest

from freqclear import Client
from freqclear.client import FileOptions, NotFoundError
from tests.harness.clients import ok

METHODS = {
    name: method
    for name, method in inspect.getmembers(Client, inspect.isfunction)
    if not name.startswith("_")
}
# `request` is the way to any route, so it alone cannot name its query parameters.
CALLS = sorted(METHODS.keys() - {"request", "close"})
# These are reached with `request`. A new route needs a method, or a place here.
WITHOUT_A_METHOD = {
    "compare_clearing",  # `compare` calls it only after a clearing has ended.
    "find_fastest_ramp",
    "get_clearing_input",
    "get_frequency",
    "get_offer_template",
    "get_public_key",
    "price_response",
    "simulate_period",
    "simulate_scenario",
}
# The client pages, waits and chooses formats by itself.
MANAGED = {"cursor", "limit", "format", "wait", "include_result"}
DOWNLOADS = (
    "offers requirements awards prices security requirement-outcomes statement settlement charges"
)
SPANS = "prices", "statement", "settlement", "charges"
# Any other argument is given its own name as its value.
VALUES = {
    "readings": b"",
    "wait_s": 0,
    "market": {},
    "forecasts": [],
    "offers": [],
    "requirements": [],
}


def arguments_of(method):
    return list(inspect.signature(method).parameters.values())[1:]


def client_that_records(requests):
    def refuse(request):
        requests.append(request)
        return httpx.Response(404)

    return Client("https://grid.example", transport=httpx.MockTransport(refuse))


def first_request(method_name, *args, **kwargs):
    requests = []
    with suppress(NotFoundError):
        getattr(client_that_records(requests), method_name)(*args, **kwargs)
    return requests[0]


def requests_of(name):
    """The first request of a call with every argument: for an auction, and for a span if it can."""
    given = {each.name: VALUES.get(each.name, each.name) for each in arguments_of(METHODS[name])}
    if name == "replace_offer":
        given["offer"] = {"id": "offer"}
    if name == "download":
        given["file"] = "file.csv"
        no_span = given | {"start": None, "end": None}
        calls = [no_span | {"what": what} for what in DOWNLOADS.split()]
        calls += [given | {"auction": None, "what": what} for what in SPANS]
    elif name in SPANS:
        calls = [given | {"start": None, "end": None}, given | {"auction": None}]
    else:
        calls = [given]
    return [first_request(name, **call) for call in calls]


class OpenApi:
    def __init__(self, document):
        self._schemas = document["components"]["schemas"]
        self.operations = {
            (method.upper(), re.sub(r"\{\w+\}", "[^/]+", path)): operation
            for path, methods in document["paths"].items()
            for method, operation in methods.items()
            if path.startswith("/v1/")
        }

    def operation_of(self, request):
        (found,) = (
            operation
            for (method, path), operation in self.operations.items()
            if method == request.method and re.fullmatch(path, request.url.path)
        )
        return found

    def body_fields(self, operation):
        """By name, with those of a new provider's qualification in place of that."""
        body = operation.get("requestBody", {}).get("content", {}).get("application/json", {})
        name = body.get("schema", {}).get("$ref", "").rpartition("/")[2]
        # A change to a schedule is a merge patch, whose schema lists no fields.
        name = "NewSchedule" if name == "ScheduleChange" else name
        fields = dict(self._schemas.get(name, {}).get("properties", {}))
        if fields.pop("qualification", None):
            fields |= self._schemas["Qualification"]["properties"]
        return fields


def parameters_in(operation, place):
    return {x["name"]: x["schema"] for x in operation.get("parameters", ()) if x["in"] == place}


@pytest.fixture(scope="module")
def openapi(anyone):
    return OpenApi(ok(anyone.get("/openapi.json")))


@pytest.mark.parametrize("name", METHODS)
def test_a_method_is_typed_and_documents_each_argument(name):
    method = METHODS[name]
    signature, docstring = inspect.signature(method), inspect.getdoc(method)
    assert docstring
    assert all(each.annotation is not each.empty for each in arguments_of(method))
    assert ("\nReturns:\n" in docstring) == (signature.return_annotation is not None)
    if name != "request":
        assert all(x.kind not in (x.VAR_KEYWORD, x.VAR_POSITIONAL) for x in arguments_of(method))

    section = re.search(r"^Args:\n((?: .*\n?)+)", docstring, re.MULTILINE)
    documented = re.findall(r"^    \**(\w+):", section[1], re.MULTILINE) if section else []
    if "file_options" in documented:
        documented[-1:] = re.findall(r"^    (\w+):", inspect.getdoc(FileOptions), re.MULTILINE)
    assert documented == [each.name for each in arguments_of(method)]


@pytest.mark.parametrize("name", CALLS)
def test_a_method_sends_all_that_its_routes_take_and_nothing_else(name, openapi):
    sent, taken = set(), set()
    for request in requests_of(name):
        operation = openapi.operation_of(request)
        query, headers = (parameters_in(operation, place) for place in ("query", "header"))
        assert query.keys() - MANAGED <= set(request.url.params)
        assert {x for x in ("If-Match", "Idempotency-Key") if x in request.headers} == set(headers)
        sent, taken = sent | set(request.url.params), taken | set(query)
    assert sent <= taken


@pytest.mark.parametrize("name", CALLS)
def test_a_method_has_an_argument_for_each_field_of_its_body(name, openapi):
    request = requests_of(name)[0]
    fields = openapi.body_fields(openapi.operation_of(request))
    if fields and name != "qualify_provider":  # That takes its whole body as one argument.
        body = json.loads(request.content)
        body |= body.pop("qualification", {})
        assert body == {field: VALUES.get(field, body.get(field) and field) for field in fields}


@pytest.mark.parametrize("name", CALLS)
def test_the_choices_of_an_argument_are_those_of_the_route(name, openapi):
    operation = openapi.operation_of(requests_of(name)[0])
    schemas = parameters_in(operation, "query") | openapi.body_fields(operation)
    for argument in arguments_of(METHODS[name]):
        for hint in (argument.annotation, *get_args(argument.annotation)):
            if get_origin(hint) is Literal:
                schema = schemas[argument.name].get("anyOf", [schemas[argument.name]])[0]
                assert set(get_args(hint)) == set(schema.get("enum") or [schema["const"]])


def test_every_route_has_a_method(openapi):
    called = {openapi.operation_of(x)["operationId"] for name in CALLS for x in requests_of(name)}
    assert {
        each["operationId"] for each in openapi.operations.values()
    } - called == WITHOUT_A_METHOD


def test_none_is_sent_as_null_and_what_is_left_out_is_not_sent():
    def body(*args, **kwargs):
        return json.loads(first_request(*args, **kwargs).content)

    assert body("change_auction", "a", name="New") == {"name": "New"}
    assert body("change_auction", "a", gate_closure=None) == {"gate_closure": None}
    assert body("copy_auction", "a") == {}
    assert body("change_schedule", "s", last_date=None, paused=False) == {
        "last_date": None,
        "paused": False,
    }
    assert body("register_provider", "p")["qualification"] == {}
    assert body("register_provider", "p", losses=None)["qualification"] == {"losses": None}
    assert body("create_auction", {"name": "Own", "zones": ["a"]}, zones=[]) == {
        "name": "Own",
        "zones": [],
    }


def test_a_filter_takes_a_document_for_its_id():
    assert (
        first_request("auctions", schedule={"id": "s", "name": "n"}).url.params["schedule"] == "s"
    )


def test_a_misspelt_option_is_refused_before_anything_is_sent():
    requests = []
    with pytest.raises(TypeError, match="unexpected keyword argument 'dryrun'"):
        client_that_records(requests).replace_offers("a", [], dryrun=True)
    assert requests == []
