"""What the terminal's tables must not leave out."""

from freqclear.cli.terminal import print_result
from tests.clearing.markets import case, cleared, demands, generator, market


def test_unserved_energy_and_a_surplus_are_shown(capsys):
    unit = generator("g", 80, 20, min_mw=50, must_run=True)
    print_result(cleared(market(unit, periods=demands(103, 43))), "GBP")
    lines = [line.split() for line in capsys.readouterr().out.splitlines()]
    at = lines.index(["period", "unserved", "MW", "surplus", "MW"])
    assert lines[at + 2 : at + 4] == [["p1", "23"], ["p2", "7"]]


def test_a_warning_is_shown(capsys):
    print_result(cleared(case("defaults/sliver")), "GBP")
    assert "Warning: The price_guard gave period 'p1'" in capsys.readouterr().out
