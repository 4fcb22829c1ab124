"""A client that openapi-python-client makes from the running service, run as its user would."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

from tests.clearing.markets import market
from tests.harness.clients import Client
from tests.harness.processes import OPERATOR_KEY

GENERATOR = Path(sys.prefix) / "generator" / "bin"
PROGRAM = """
import json, sys
from generated import AuthenticatedClient, models
from generated.api.auctions import create_auction, update_forecasts
from generated.api.clearings import start_clearing
from generated.api.offers import list_offers, replace_offers, submit_offers
from generated.api.results import list_awards

url, operator_key, trader_key, terms = sys.argv[1:]
operator, trader = (
    AuthenticatedClient(url, key, httpx_args={"trust_env": False})
    for key in (operator_key, trader_key)
)
id = create_auction.sync(client=operator, body=models.NewAuction.from_dict(json.loads(terms))).id
losses = {"periods": [{"losses_mw": {"unit": 900}}]}
update_forecasts.sync(id, client=operator, body=models.ForecastChanges.from_dict(losses))

def ramp(name, max_mw, price):
    return models.ResponseOffer(
        id=name, kind="response", max_mw=max_mw, price=price, delivery_time_s=1
    )

spin = models.InertiaOffer(id="spin", kind="inertia", max_mws=10, price=1)
assert submit_offers.sync(id, client=trader, body=ramp("one", 1, 1)).id == "one"
assert len(submit_offers.sync(id, client=trader, body=[ramp("two", 1, 1), spin]).items) == 2
assert submit_offers.sync(id, client=trader, body=spin).code == "invalid"
replace_offers.sync(id, client=trader, body=[ramp("cheap", 600, 2), ramp("dear", 600, 5)])
assert [each.id for each in list_offers.sync(id, client=trader).items] == ["cheap", "dear"]
assert start_clearing.sync(id, client=operator, wait=100).state == "done"
print(json.dumps({each.offer: each.volume for each in list_awards.sync(id, client=trader).items}))
"""


def run(folder, *command):
    # Only the generator's own environment, which has nothing of freqclear.
    variables = os.environ | {"PATH": str(GENERATOR)}
    done = subprocess.run(command, cwd=folder, env=variables, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.mark.slow
@pytest.mark.skipif(not GENERATOR.exists(), reason="needs the generator from `make install`")
def test_a_generated_client_submits_offers_and_reads_its_awards(api_on, tmp_path):
    operator = Client(api_on("sqlite").url)
    (tmp_path / "openapi.json").write_bytes(operator.get("/openapi.json").content)
    options = "--path", "openapi.json", "--meta", "none", "--output-path", "generated"
    run(tmp_path, "openapi-python-client", "generate", *options)
    arguments = operator.url, OPERATOR_KEY, operator.provider().key, json.dumps(market())
    awards = json.loads(run(tmp_path, "python", "-c", PROGRAM, *arguments))
    # Ramps of 1 s need only cover the 900 MW loss.
    assert awards == pytest.approx({"cheap": 600, "dear": 300})
