import csv
import io

import openpyxl
import pytest

from clearing import Market
from clearing.report.tables import Table
from freqclear.files.export import render_table, template_table
from freqclear.files.offers import read_offer_rows
from freqclear.files.options import ReadOptions
from tests.clearing.markets import market

TEXTS = ["=1+1", "+1", "-1", "@SUM(A1)", "a;=1+1", "#N/A", "Café"]
TABLE = Table("awards", ["offer", "price"], [[text, -2.5] for text in TEXTS])


def test_text_stays_text_in_csv():
    _, *rows = csv.reader(io.StringIO(render_table(TABLE, "csv").decode("utf-8-sig")))
    expected = "'=1+1", "'+1", "'-1", "'@SUM(A1)", "a;'=1+1", "#N/A", "Café"
    assert rows == [[text, "-2.5"] for text in expected]


def test_text_stays_text_in_xlsx():
    _, *rows = openpyxl.load_workbook(io.BytesIO(render_table(TABLE, "xlsx"))).active.rows
    assert [(a.value, a.data_type, b.value) for a, b in rows] == [(x, "s", -2.5) for x in TEXTS]


@pytest.mark.parametrize("form", ["csv", "xlsx"])
def test_the_template_loads_and_sells_nothing(form):
    rows = read_offer_rows(
        render_table(template_table(), form), Market(**market()), ReadOptions(), "co"
    )
    assert [(x.kind, x.volume_range) for _, x in rows] == [
        ("response", (0, 0)),
        ("inertia", (0, 0)),
    ]


def test_the_template_has_a_column_for_each_field_of_an_offer():
    assert {"max_mws", "min_mws", "loss", "zone", "together"} < set(template_table().columns)
