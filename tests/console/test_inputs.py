import pytest

from freqclear.console.inputs import Input, as_text
from freqclear.files.cells import CellError

LOSSES = Input("losses_mw", "numbers")


@pytest.mark.parametrize(
    ("typed", "losses_mw"),
    [
        ("nuclear=1,800, link=1.4 GW", {"nuclear": 1800, "link": 1400}),
        ("nuclear=1,800,link=0,5", {"nuclear": 1800, "link": 0.5}),
        (as_text({"a, b": 1.125, "c=d": 2.0}), {"a, b": 1.125, "c=d": 2}),
    ],
)
def test_a_comma_in_a_number_ends_no_item(typed, losses_mw):
    assert LOSSES.read(typed) == losses_mw


def test_a_number_with_no_name_is_not_joined_to_the_one_before():
    with pytest.raises(CellError, match="'800' has no name"):
        LOSSES.read("nuclear=1, 800")
