"""A table that freqclear does not have. As a wrapper, this runs a command with it added."""

import sys

from clearing.report.tables import RESULT_TABLES, Heading, TableDefinition

DOUBLED_LOSSES = TableDefinition(
    "doubled",
    parts=("security",),
    columns=["period", "twice_mw"],
    rows=lambda result: [{"period": x.period, "twice_mw": 2 * x.loss_mw} for x in result.security],
    title="Doubled losses",
    headings={"period": Heading("period"), "twice_mw": Heading("twice", "MW")},
)
WRAPPER = sys.executable, "-P", __file__

if __name__ == "__main__":
    from freqclear.cli.main import main

    RESULT_TABLES["doubled"] = DOUBLED_LOSSES
    main(sys.argv[2:])
