"""Sends each route's example from /docs to a small auction.

`python -m tests.service.walkthrough` records the replies as the examples' new replies.
"""

import json
import re
import secrets
import tempfile
from pathlib import Path

from tests.clearing.markets import response
from tests.harness.clients import Client, ok
from tests.harness.processes import Api
from tests.paths import ROOT
from tests.service.delivery import assessed_market, site

FILE = ROOT / "app" / "freqclear" / "api" / "examples.json"
EXAMPLES = json.loads(FILE.read_text())
SEALED = "battery-co", '"fast"'

_NEED_THE_GATE_OPEN = {
    *("change_auction", "update_forecasts", "cancel_auction", "qualify_provider"),
    *("submit_offers", "replace_offers", "replace_offer", "withdraw_offer"),
    *("rotate_key", "revoke_key", "register_provider", "issue_personal_key", "remove_loss"),
    *("replace_requirements", "update_requirements"),
}


def operations_of(client):
    paths = ok(client.get("/openapi.json"))["paths"]
    return {
        operation["operationId"]: (method, path, operation)
        for path, methods in paths.items()
        for method, operation in methods.items()
    }


class Stage:
    """The examples' auction and providers, under names of their own."""

    _assessed = None

    def __init__(self, operator, year=2027):
        self.operator, self.owner = operator, operator.provider()
        self.names = {"battery-co": self.owner.name, "hydro-co": secrets.token_hex(4)}
        self.names["2027-01-11T"] = f"{year}-01-11T"  # Some steps are only for a day to come.
        offers = [
            *EXAMPLES["replace_offers"]["body"],
            response("gas", 2500, 3.5, provider="gas-co"),
        ]
        document = self._own(EXAMPLES["create_auction"]["body"] | {"offers": offers})
        self.auction = operator.auction(document)
        self.names[EXAMPLES["get_auction"]["parameters"]["auction"]] = self.auction.split("/")[-1]

    def cleared(self):
        clearing = self.operator.clear(self.auction)
        self.names[EXAMPLES["get_clearing"]["parameters"]["clearing"]] = clearing["id"]
        return self

    def assessed(self):
        """Another auction, of three seconds, which is cleared and has the examples' readings."""
        offers = site("fast", self.owner.name, 50), site("gas", "gas-co", 10)
        document = assessed_market(*offers)
        times = {"start": "2027-01-11T00:00:00Z", "end": "2027-01-11T00:00:03Z"}
        self.auction = self.operator.auction(document, periods=[document["periods"][0] | times])
        self.names[EXAMPLES["get_auction"]["parameters"]["auction"]] = self.auction.split("/")[-1]
        self.operator.clear(self.auction)
        for what, query in (("frequency", {}), ("metering", {"provider": self.owner.name})):
            file = EXAMPLES[f"upload_{what}"]["file"]
            ok(self.operator.put(f"{self.auction}/{what}", content=file, params=query))
        return self

    def closed(self):
        ok(self.operator.patch(self.auction, json={"gate_closure": "2000-01-01T00:00:00Z"}))
        return self

    def with_exclusion(self):
        exclusion = self._own(EXAMPLES["exclude_offers"]["body"])
        ok(self.operator.post(f"{self.auction}/exclusions", json=exclusion))
        return self

    def with_outage(self):
        outage = self._own(EXAMPLES["declare_outage"]["body"] | {"provider": "battery-co"})
        made = ok(self.operator.post(f"{self.auction}/outages", json=outage))
        self.names[EXAMPLES["take_back_outage"]["parameters"]["outage"]] = made["id"]
        return self

    def with_person(self):
        key = self.operator.person("trader", self.owner)
        self.names[EXAMPLES["revoke_personal_key"]["parameters"]["id"]] = key.key_id
        self.names["night-desk"] = key.name
        return self

    def with_schedule(self):
        made = ok(self.operator.post("/v1/schedules", json=EXAMPLES["create_schedule"]["body"]))
        self.names[EXAMPLES["get_schedule"]["parameters"]["schedule"]] = self.schedule_id = made[
            "id"
        ]
        offers = self._own(EXAMPLES["replace_standing_offers"]["body"])
        ok(self.operator.put(f"/v1/schedules/{made['id']}/offers", json=offers))
        return self

    def corrected(self):
        usual = EXAMPLES["compare_clearing"]["parameters"]["clearing"]
        if usual not in self.names:
            body = EXAMPLES["start_correction"]["body"] | {"periods": [{"inertia_mws": 125000}]}
            url = f"{self.auction}/corrections?wait=100"
            self.names[usual] = ok(self.operator.post(url, json=body))["id"]
        return self

    def for_operation(self, name):
        if name == "start_correction":  # Each must change something.
            self.names["121000"] = str(int(self.names.get("121000", 121000)) + 1)
        if re.search("^upload_|readings|assessment", name):
            self._assessed = self._assessed or Stage(self.operator).assessed()
            # Closing it would refuse the uploads that follow.
            return Stage(self.operator).assessed() if name == "close_assessment" else self._assessed
        if name in ("list_corrections", "compare_clearing"):
            return self.corrected()
        if re.search("schedule|timetable|standing|refusals", name):
            return Stage(self.operator).with_schedule()
        if name in ("list_personal_keys", "revoke_personal_key"):
            return Stage(self.operator).with_person()
        if re.search("outage|cover|top_up", name):
            return Stage(self.operator, year=2090).cleared().with_outage()
        if name == "exclude_offers":
            return Stage(self.operator).closed()
        if name in ("list_exclusions", "lift_exclusion"):
            return Stage(self.operator).closed().with_exclusion()
        return Stage(self.operator) if name in _NEED_THE_GATE_OPEN else self

    def send(self, client, method, path, operation):
        example = self._own(EXAMPLES[operation["operationId"]])
        parameters = example.get("parameters", {})
        query = {name: value for name, value in parameters.items() if f"{{{name}}}" not in path}
        url = path.format(**parameters)
        return client.request(
            method, url, params=query, json=example.get("body"), content=example.get("file")
        )

    def as_in_examples(self, text):
        for usual, own in self.names.items():
            text = text.replace(own, usual)
        return text

    def _own(self, document):
        text = json.dumps(document)
        for usual, own in self.names.items():
            text = text.replace(usual, own)
        return json.loads(text)


def record(operator):
    cleared = Stage(operator).cleared()
    for name, route in sorted(operations_of(operator).items(), key=lambda x: x[0][:4] != "list"):
        stage = cleared.for_operation(name)
        reply = stage.send(operator, *route).raise_for_status()
        text = re.sub(r"fc_[\w-]+", "fc_...", stage.as_in_examples(reply.text))
        if text.startswith("{"):
            EXAMPLES[name]["reply"] = json.loads(
                text.replace(operator.url, "http://localhost:8000")
            )
        elif text:
            EXAMPLES[name]["reply"] = "".join(text.splitlines(keepends=True)[-3:])
    lines = (f" {json.dumps(name)}: {json.dumps(each)}" for name, each in EXAMPLES.items())
    FILE.write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, Api(Path(folder)) as api:
        record(Client(api.ready().url))
