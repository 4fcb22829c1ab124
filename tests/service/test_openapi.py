"""The OpenAPI document: its examples, its truth, and its promise to released programs."""

import json
import re
import subprocess
import sys
from pathlib import Path

import pytest

from tests.harness.clients import Client, ok
from tests.harness.processes import OPERATOR_KEY, Api
from tests.paths import ROOT
from tests.service.walkthrough import Stage, operations_of

SNAPSHOTS = sorted((ROOT / "tests" / "released").glob("openapi-*.json"))
_PROSE = {"description", "summary", "title", "example", "tags"}
_MAY_GROW = {"maximum": 1, "maxLength": 1, "maxItems": 1, "minimum": -1, "minLength": -1}

# Since 0.2.0, the times of a unit's response may be null, and have no default.
_CHANGED = {
    ("UnitResponse", "properties", "delay_s", "default"),
    *(("UnitResponse", "properties", time, "type") for time in ("delay_s", "delivery_time_s")),
}


@pytest.fixture(scope="module")
def operator(tmp_path_factory):
    with Api(tmp_path_factory.mktemp("openapi")) as api:
        yield Client(api.ready().url)


def test_every_route_has_an_example(operator):
    for name, (_, _, operation) in operations_of(operator).items():
        asked = [
            *operation.get("parameters", []),
            *operation.get("requestBody", {}).get("content", {}).values(),
        ]
        replies = [
            x for r in operation["responses"].values() for x in r.get("content", {}).values()
        ]
        assert any("example" in each for each in asked + replies), name
        assert all("example" in each for each in asked if each.get("required")), name


def test_the_docs_need_no_other_host(operator):
    links = re.findall(r'(?:src|href)="([^"]+)"', operator.get("/docs").text)
    assert links
    assert all(link.startswith("/") and operator.get(link).is_success for link in links)


def requires_more(old, new):
    """Each is a list of fields, or a parameter's flag. What was required may become optional."""
    return not set(new) <= set(old or ()) if isinstance(new, list) else bool(new and not old)


def breaks(old, new, path=()):
    """What a released document promised, and this one does not."""
    if isinstance(old, dict) and isinstance(new, dict):
        is_names = path[-1:] == ("properties",)
        if not is_names and requires_more(old.get("required"), new.get("required")):
            yield (*path, "required")
        for key in old.keys() - (set() if is_names else _PROSE | {"required"}):
            yield from breaks(old[key], new.get(key), (*path, key))
    elif isinstance(old, list) and isinstance(new, list):
        for index, each in enumerate(old):
            if all(any(breaks(each, other, path)) for other in new):
                yield (*path, index)
    elif path[-1] in _MAY_GROW:
        if new is not None and (new - old) * _MAY_GROW[path[-1]] < 0:
            yield path
    elif old != new:
        yield path


@pytest.mark.parametrize("snapshot", SNAPSHOTS, ids=lambda path: path.stem)
def test_every_released_route_and_field_is_still_there(operator, snapshot):
    # The schema of a product was called `Shape`.
    old = json.loads(re.sub(r'(?<=["/])Shape"', 'Product"', snapshot.read_text()))
    new = ok(operator.get("/openapi.json"))
    assert [path for path in breaks(old | {"info": {}}, new) if path[2:] not in _CHANGED] == []
    del new["components"]["schemas"]["Award"]["properties"]["reason"]
    assert ("components", "schemas", "Award", "properties", "reason") in breaks(old, new)
    new["components"]["schemas"]["UnitResponse"]["required"].append("price")
    assert ("components", "schemas", "UnitResponse", "required") in breaks(old, new)


@pytest.mark.parametrize("role", ["operator", "provider"])
@pytest.mark.slow
def test_schemathesis_finds_no_server_error(operator, role, tmp_path):
    stage = Stage(operator)
    if role == "provider":
        stage.cleared()
    # Real ids, or it would get no further than a 404.
    known = {"auction": stage.auction.split("/")[-1], "offer": "fast", "period": "p1"}
    known["wait"] = 0  # It would wait for up to an hour for a result.
    lines = (f"{name} = {json.dumps(value)}\n" for name, value in known.items())
    (tmp_path / "schemathesis.toml").write_text(f"[parameters]\n{''.join(lines)}")
    # These would end the run's use of the auction, or wait on a solver.
    skipped = "cancel_auction|change_auction|start_clearing|start_what_if|find_fastest_ramp"
    if role == "provider":
        skipped += "|create_auction|update_forecasts|.*_offers?|.*_key|simulate_.*"
    done = subprocess.run(
        [
            *(
                Path(sys.executable).with_name("schemathesis"),
                "run",
                f"{operator.url}/openapi.json",
            ),
            *(
                "--header",
                f"Authorization: Bearer {stage.owner.key if role == 'provider' else OPERATOR_KEY}",
            ),
            *(
                "--checks",
                "not_a_server_error,response_schema_conformance,content_type_conformance",
            ),
            *("--phases", "examples,fuzzing", "--seed", "1", "--max-examples", "10"),
            *("--request-timeout", "120"),
            *("--exclude-operation-id-regex", f"^({skipped})$", "--suppress-health-check", "all"),
        ],
        cwd=tmp_path,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stdout + done.stderr
