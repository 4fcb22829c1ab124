"""Offers and awards are held as columns, and must act just as lists of documents do."""

import copy
import json
import pickle
from random import Random

import pytest
from pydantic import BaseModel, TypeAdapter, ValidationError
from pydantic_core import to_json

from clearing import (
    Award,
    InertiaOffer,
    Market,
    ResponseOffer,
    Result,
    UnitResponse,
    clear,
    settlement,
    statement,
    verify,
)
from clearing.documents import market as market_module
from clearing.documents.fields import drop_nulls
from clearing.documents.offers import Offer, OfferList
from tests.clearing.markets import demands, generator, market, period, response, volumes
from tests.files.every_offer import EVERY_FIELD

ONE_BY_ONE = TypeAdapter(list[Offer])
AS_COLUMNS = TypeAdapter(OfferList)
ODD_VALUES = [
    *(None, True, False, 0, 1, 1.0, -1, 5, 0.25, 2e6, float("nan"), float("inf")),
    *("", " ", "1", "p1", "a\n", "x" * 201, b"p1", "fast", "inertia", "response"),
    *([], ["p1"], ["p1", 1], ("p1",), [["p1"]], {}, {"p1": 5}),
]


def two_offers():
    """1,000 MW is needed, so `cheap` wins 600 MW and `dear` 400 MW, at a price of 9."""
    return market(response("cheap", 600, 5, 1), response("dear", 600, 9, 1))


def outcome(validate, rows):
    try:
        return list(validate(rows))
    except ValidationError as error:
        return [(each["loc"], each["msg"]) for each in error.errors()]


@pytest.mark.parametrize("seed", range(4))
def test_columns_accept_and_refuse_just_what_each_document_does(seed):
    """The second offer of each pair shares the first one's template, until it is spoilt."""
    chance, accepted = Random(seed), 0
    fields = sorted({name for each in EVERY_FIELD["offers"][:5] for name in each})
    for _ in range(400):
        rows = chance.sample(EVERY_FIELD["offers"][:7], 2)
        twin = rows[0] | {"id": "twin", "price": 3}
        twin[chance.choice([*fields, "full_delivery_s", "typo"])] = chance.choice(ODD_VALUES)
        expected = outcome(ONE_BY_ONE.validate_python, drop_nulls([*rows, twin], depth=4))
        assert outcome(AS_COLUMNS.validate_python, [*rows, twin]) == expected
        accepted += not isinstance(expected[0], tuple)
    assert 20 < accepted < 380


@pytest.mark.parametrize(("field", "valid", "equal"), [("delay_s", 1, True), ("block", True, 1)])
def test_a_value_that_only_equals_its_templates_is_refused(field, valid, equal):
    offers = response("a", 1, 1, **{field: valid}), response("b", 1, 1, **{field: equal})
    with pytest.raises(ValidationError, match=f"offers.1.response.{field}"):
        Market(**market(*offers))


def test_every_offer_that_shares_a_wrong_template_is_named_and_a_price_is_its_own():
    offers = [response(id, 1, price, zone="x") for id, price in (("a", 1e9), ("b", 1))]
    with pytest.raises(ValidationError) as refusal:
        Market(**market(*offers, response("c", 1, 1), response("d", 1, -1e9)))
    found = [each["loc"][1:] for each in refusal.value.errors()]
    assert found == [(0, "price"), (0, "zone"), (1, "zone"), (3, "price")]


def test_a_together_group_joins_periods_though_its_like_does_not():
    offers = [
        response("alone", 2000, 9, 1),
        response("joined", 500, 6, 1, together="group"),
        response("night", 2000, 1, 1, periods=["p2"]),
    ]
    # It would save 3 in the first period, and lose 5 in the second.
    assert volumes(clear(market(*offers, periods=[period(1), period(2)])))["joined"] == 0


def test_a_book_is_checked_once_and_no_document_is_made(monkeypatch):
    checks, check = [], market_module.offer_problems
    monkeypatch.setattr(
        market_module, "offer_problems", lambda *x, **y: checks.append(1) or check(*x, **y)
    )
    book = Market.model_validate_json(json.dumps(two_offers()))
    result = clear(book)
    saved = Result.model_validate_json(result.model_dump_json())
    assert (verify(book, result), verify(book, saved)) == ([], [])
    assert settlement(result.awards, result.make_whole).total == 9000
    assert result.table("awards")["volume"].tolist() == [600, 400]
    assert (len(book.offers), len(result.awards), len(checks)) == (2, 2, 1)
    assert all(each.is_in_columns for each in (book.offers, result.awards, saved.awards))


@pytest.mark.parametrize(
    ("edit", "cheap_mw"),
    [
        (lambda book: setattr(book.offers[0], "price", 20), 400),
        (lambda book: [setattr(each, "max_mw", 500) for each in book.offers], 500),
        (lambda book: book.offers.append(response("new", 900, 1, 1)), 100),
        (lambda book: book.offers.insert(0, ResponseOffer(**response("new", 900, 1, 1))), 100),
        (lambda book: setattr(book, "offers", [*book.offers, response("new", 800, 1, 1)]), 200),
        (lambda book: book.periods[0].losses_mw.update(unit=300), 300),
    ],
)
def test_an_edit_after_a_clearing_counts_in_the_next(edit, cheap_mw):
    book = Market(**two_offers())
    assert volumes(clear(book))["cheap"] == 600
    edit(book)
    assert volumes(clear(book))["cheap"] == cheap_mw


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda book: setattr(book.offers[1], "min_mw", 601), "min_mw .601. is above max_mw"),
        (lambda book: setattr(book.offers[1], "id", "cheap"), "already has an offer with this id"),
        (lambda book: setattr(book.rules, "price_limit", 6), "offer 'dear': is beyond the price"),
        (lambda book: setattr(book.rules, "named_products_only", True), "takes only its named"),
    ],
)
def test_an_edit_that_spoils_a_checked_market_is_refused(edit, message):
    book = Market(**two_offers())
    clear(book)
    edit(book)
    with pytest.raises(ValidationError, match=message):
        clear(book)


def test_an_offer_that_is_given_as_an_object_stays_the_callers_own():
    cheap, dear = (ResponseOffer(**each) for each in two_offers()["offers"])
    book = Market(**market(cheap, dear))
    cheap.price = 20
    assert volumes(clear(book)) == {"cheap": 400, "dear": 600}


def test_a_response_that_is_given_as_an_object_is_checked_again():
    spare = UnitResponse(max_mw=10, delivery_time_s=1)
    book = Market(**market(generator("g", 100, 5, response=[spare]), periods=demands(50)))
    spare.max_mw = -5
    with pytest.raises(ValidationError, match="greater than or equal to 0"):
        clear(book)


def test_offers_share_nothing_with_their_input_their_likes_or_another_market():
    offers = [response(id, 1, 1, periods=["p1"]) for id in "ab"]
    unit = generator("g", 100, 5, response={"max_mw": 10, "delivery_time_s": 1})
    book = Market(**market(*offers, unit, periods=demands(50, 50)))
    other = Market(**dict(book))
    offers[0]["periods"].append("input")
    book.offers[0].periods.append("p2")
    book.offers[2].response.max_mw = 99
    assert [each.periods for each in book.offers[:2]] == [["p1", "p2"], ["p1"]]
    assert (other.offers[0].periods, other.offers[2].response.max_mw) == (["p1"], 10)


def test_they_are_used_as_lists_are():
    book, spin = Market(**two_offers()), InertiaOffer(**EVERY_FIELD["offers"][0])
    cheap, dear = ONE_BY_ONE.validate_python(two_offers()["offers"])
    assert (book.offers, book.offers[::-1]) == ([cheap, dear], [dear, cheap])
    assert [spin] + book.offers + [spin] == [spin, cheap, dear, spin]  # noqa: RUF005
    book.offers += [spin]
    assert (len(book.offers), book.offers.pop(0), dear in book.offers) == (3, cheap, True)
    assert "offers=<2 items>" in repr(book)


@pytest.mark.parametrize(
    "clone", [copy.copy, copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))]
)
def test_they_can_be_copied(clone):
    book = Market(**two_offers())
    result = clear(book)
    assert verify(clone(book), clone(result)) == []
    assert [each.volume for each in clone(result.awards)] == [600, 400]
    assert [each.id for each in clone(book.offers)] == ["cheap", "dear"]


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"exclude_none": True},
        {"exclude_defaults": True},
        {"exclude": {"awards": {0: True, "__all__": {"explanation"}}}},
        {"include": {"awards": {1: {"offer", "advice"}}}},
    ],
)
def test_awards_are_written_as_their_documents_are(options):
    result = clear(market(*two_offers()["offers"], response("loser", 600, 30, 1)))
    as_objects = copy.deepcopy(result)
    as_objects.awards = list(as_objects.awards)
    assert as_objects.awards[2].advice.price_under == 9
    assert result.model_dump_json(**options) == as_objects.model_dump_json(**options)
    for mode in ("python", "json"):
        assert result.model_dump(mode=mode, **options) == as_objects.model_dump(
            mode=mode, **options
        )
    assert result.awards.is_in_columns


@pytest.mark.parametrize(
    ("field", "value"), [("volume", None), ("volume", "x"), ("reason", "luck"), ("typo", 1)]
)
def test_a_wrong_award_is_named(field, value):
    document = clear(two_offers()).model_dump(mode="json")
    document["awards"][1][field] = value
    with pytest.raises(ValidationError, match=f"awards.1.{field}"):
        Result.model_validate_json(json.dumps(document))


def test_an_edited_award_is_written_and_fails_verification():
    result = clear(two_offers())
    result.awards[1].payment += 1
    assert isinstance(result.awards[1], Award)
    assert json.loads(result.model_dump_json())["awards"][1]["payment"] == 3601
    assert "payment is 3601, but volume x price x hours is 3600" in verify(two_offers(), result)[0]


@pytest.mark.parametrize("model", [Market, Result])
def test_broken_json_is_a_validation_error(model):
    with pytest.raises(ValidationError, match="Invalid JSON"):
        model.model_validate_json('{"grid": ')


def test_a_mistake_in_json_is_worded_for_json():
    with pytest.raises(ValidationError, match="offers\n  Input should be a valid array"):
        Market.model_validate_json(json.dumps(two_offers() | {"offers": 3}))


def test_a_saved_result_is_read_strictly_though_its_times_are_text():
    result = clear(two_offers())
    assert Result.model_validate_json(result.model_dump_json(), strict=True) == result


def test_a_market_that_was_given_a_plain_list_is_checked_as_a_field_of_a_callers_model():
    class Case(BaseModel):
        book: Market

    book = Market(**two_offers())
    book.offers = list(book.offers)
    assert Case(book=book).book is book
    book.offers[1].id = "cheap"
    with pytest.raises(ValidationError, match="already has an offer with this id"):
        Case(book=book)


@pytest.mark.parametrize("part", ["offers", "awards"])
def test_they_are_written_where_no_field_declares_their_type(part):
    whole = Market(**two_offers()) if part == "offers" else clear(two_offers())
    assert whole.model_dump(serialize_as_any=True) == whole.model_dump()
    hidden = {"exclude": {part: {"__all__": {"price"}}}}
    assert whole.model_dump_json(serialize_as_any=True, **hidden) == whole.model_dump_json(**hidden)
    written = json.loads(to_json({"rows": getattr(whole, part)}))
    assert [row["provider"] for row in written["rows"]] == ["co", "co"]


@pytest.mark.parametrize("step", [1, -1])
def test_an_offer_has_set_only_the_fields_that_it_was_given(step):
    offers = [
        response("linked", 1, 1, delay_s=0, min_mw=1, exclusive_group="g"),
        response("bare", 1, 1, delay_s=0),
        response("zero", 1, 1, delay_s=0, min_mw=0),
    ][::step]
    assert Market(**market(*offers)).model_dump(exclude_unset=True)["offers"] == offers


def test_a_statement_makes_documents_only_of_its_own_providers_winners(monkeypatch):
    """Otherwise a loop over a large book's providers would make every winner for each of them."""
    offers = response("own", 600, 9, 1, provider="us"), response("lost", 1, 99, 1, provider="us")
    result = clear(market(response("rival", 600, 5, 1), *offers))
    made, make = [], Award.model_validate
    monkeypatch.setattr(Award, "model_validate", lambda row: made.append(row["offer"]) or make(row))
    assert statement("us", result.awards, []).total == 3600
    assert made == ["own"]
    assert statement("us", list(result.awards), []).total == 3600
