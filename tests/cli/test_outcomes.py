"""The commands call no period secure that has no frequency limits, or that has a surplus."""

import csv
import json

from typer.testing import CliRunner

from freqclear.cli.main import main
from tests.clearing.markets import cleared, demands, generator, market, period, response


def lines(*arguments):
    done = CliRunner().invoke(main, list(map(str, arguments)))
    assert done.exit_code == 0, done.output
    return [" ".join(line.split()) for line in done.stdout.splitlines()]


def test_no_loss_and_a_surplus_are_told_from_secure(tmp_path):
    periods = [*demands(60, 43), period(3, 1000, 9e6)]
    unit = generator("g", 80, 20, min_mw=50, must_run=True, periods=["p1", "p2"])
    document = market(unit, response("r", 2000, 3), periods=periods)
    (source := tmp_path / "market.json").write_text(json.dumps(document))
    (result := tmp_path / "result.json").write_text(cleared(document).model_dump_json())

    shown = "\n".join(lines("clear", source))
    for words in ("p1 no limits", "p2 NO", "p3 yes", "surplus is not secure", "in 1 of 3 periods"):
        assert words in shown
    assert "unsecured MW" not in shown
    exported = [row["outcome"] for row in csv.DictReader(lines("export", result, "security"))]
    assert exported == ["no frequency limits", "not secure", "secure"]
    first, second, third = lines("compare", result, result)[-3:]
    assert first.endswith("no limits no limits")
    assert (second[-5:], third[-7:]) == ("NO NO", "yes yes")
