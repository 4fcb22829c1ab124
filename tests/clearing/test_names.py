"""One name is one thing, in a market document."""

import unicodedata

import pytest
from pydantic import ValidationError

from clearing import Market, clear, verify
from clearing.documents.names import name_key, second_spellings, strip_blanks
from tests.clearing.markets import market, period, reduction, response

TWINS = [
    ("North site", "North Site", "'North Site' and 'North site'"),
    ("north", "north ", "'north ' and 'north'"),
    ("unit 1", "unit1", "'unit1' and 'unit 1'"),
    ("a b", "a\xa0b", "'a<no-break space>b' and 'a b'"),
    ("Süd", "Süd\u200b", "'Süd<zero width space>' and 'Süd'"),
    ("Süd", "SÜD", "'SÜD' and 'Süd'"),
    ("é", "e\u0301", "'e<combining acute accent>' and '<latin small letter e with acute>'"),
    ("A", "\uff21", "'<fullwidth latin capital letter a>' and 'A'"),
    ("ab", "a\ufe0fb", "'a<variation selector-16>b' and 'ab'"),
    ("Straße", "STRASSE", "'STRASSE' and 'Stra<latin small letter sharp s>e'"),
]


@pytest.mark.parametrize(("first", "second", "shown"), TWINS)
def test_a_refusal_shows_how_two_spellings_differ(first, second, shown):
    ((name, message),) = second_spellings([first, second, first]).items()
    assert (name, message[: len(shown)]) == (second, shown)


def test_names_that_look_different_are_different():
    assert second_spellings(["a-1", "a_1", "a1", "a.1", "Sud", "Süd", "北", "南"]) == {}


def test_every_space_is_trimmed_and_is_no_part_of_a_name():
    spaces = [x for x in map(chr, range(0x3100)) if x.isspace() or unicodedata.category(x) == "Zs"]
    for space in (*spaces, "\u200b", "\ufeff", "\u2060", "\u200e"):
        assert strip_blanks(f"{space} a b {space}") == "a b"
        assert name_key(f"A{space}b") == "ab"


def offers_with(field):
    return lambda a, b: market(response("x", 50, 1) | {field: a}, response("y", 50, 2) | {field: b})


def required(id):
    return {"id": id, "kind": "inertia", "min_mws": 0}


MARKETS = {
    **{
        f"offers.1.{field}": offers_with(field)
        for field in ("id", "provider", "exclusive_group", "shared_capacity", "together")
    },
    "periods.1.id": lambda a, b: market(periods=[period(1, id=a), period(2, id=b)]),
    "periods.1.losses_mw": lambda a, b: market(
        periods=[period(1, losses_mw={a: 1}), period(2, losses_mw={b: 1})]
    ),
    "periods.0.demand_losses_mw": lambda a, b: market(
        periods=[period(losses_mw={a: 1}, demand_losses_mw={b: 1})]
    ),
    "products.North ": lambda a, b: market() | {"products": {a: {}, b: {}}},
    "zones.1": lambda a, b: market() | {"zones": [a, b]},
    "requirements.1.id": lambda a, b: market() | {"requirements": [required(a), required(b)]},
}


@pytest.mark.parametrize("place", MARKETS)
def test_a_market_takes_one_spelling_of_each_name(place):
    Market.model_validate(MARKETS[place]("north", "south"))
    with pytest.raises(ValidationError) as refusal:
        Market.model_validate(MARKETS[place]("north", "North "))
    (error,) = refusal.value.errors()
    assert ".".join(map(str, error["loc"])) == place
    assert "'North ' and 'north'" in error["msg"]


def test_rivals_and_fields_have_names_of_their_own():
    own = response("a", 1, 1, exclusive_group="north", shared_capacity="North", together="NORTH")
    Market.model_validate(market(own, response("A", 1, 1, provider="b", exclusive_group="North")))


@pytest.mark.parametrize(
    ("offer", "words"),
    [
        (reduction("b", 1, 1, "Unit"), "no loss 'Unit', only 'unit'"),
        (response("b", 1, 1, periods=["P1"]), "no period 'P1', only 'p1'"),
        (response("b", 1, 1, parent="a "), "no offer 'a ', only 'a'"),
    ],
)
def test_a_name_that_is_not_found_is_shown_beside_its_other_spelling(offer, words):
    with pytest.raises(ValidationError, match=words):
        Market.model_validate(market(response("a", 1, 1, min_mw=1), offer))


def test_an_earlier_result_with_two_spellings_still_verifies():
    earlier = offers_with("shared_capacity")
    assert verify(earlier("north", "north "), clear(earlier("north", "south"))) == []
