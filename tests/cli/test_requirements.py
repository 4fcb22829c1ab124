"""Requirements on the command line: their files, and what is printed of them."""

import json

import pytest
from typer.testing import CliRunner

from freqclear.cli.main import main
from freqclear.cli.terminal import print_result
from tests.clearing.markets import cleared, market, offer

OFFERS = [
    offer("response", "n", 1, max_mw=200, product="fcr", zone="[north]"),
    offer("response", "s", 4, max_mw=70, product="fcr", zone="south"),
]
MARKET = market(*OFFERS, security="report") | {
    "products": {"fcr": {}},
    "zones": ["[north]", "south"],
}
TOTAL = "id,products,min_mw,step_mw,step_price\ntotal,fcr,100,50,6"


@pytest.fixture
def merge(tmp_path):
    def merged(*tables):
        flags = []
        for index, table in enumerate(tables):
            (path := tmp_path / f"{index}.csv").write_text(table)
            flags += ["--requirements", str(path)]
        return CliRunner().invoke(main, ["merge", "-", *flags], input=json.dumps(MARKET))

    return merged


def test_a_contradiction_is_blamed_on_the_file(merge):
    done = merge(TOTAL, "id,products,max_mw\ncap,fcr,60")
    assert done.exit_code == 2
    assert "1.csv: the requirements contradict each other" in done.stderr


def test_requirements_zones_and_insecure_periods_are_printed_and_exported(merge, capsys):
    """The north's 60 MW and the south's 70 end inside the step, whose 6 is then the price."""
    done = merge(TOTAL, "id,products,zones,max_mw\ncap,fcr,[north],60")
    result = cleared(json.loads(done.stdout))
    print_result(result, "EUR", "report")
    lines = [" ".join(line.split()) for line in capsys.readouterr().out.splitlines()]
    assert lines[0].startswith("Cleared: cost 340.00 EUR")
    assert lines[2].startswith("Not secure")
    assert {"period product [north] south", "p1 fcr 1 6", "cap p1 60 -5", "total p1 130 6"} < {
        *lines
    }

    done = CliRunner().invoke(main, "export - requirements", input=result.model_dump_json())
    assert done.stdout.splitlines()[2].startswith("total,p1,130.0,0.0,6.0,")
