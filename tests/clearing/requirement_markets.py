"""Builders for markets that buy stated volumes, and seeded random books of them."""

from random import Random

from pydantic import ValidationError

from clearing import Market
from tests.clearing.markets import market, offer, period

ZONES = ["north", "south"]


def sell(id, max_mw, price, product="A", **more):
    return offer("response", id, price, max_mw=max_mw, product=product, **more)


def whole(id, mw, price, product="A", **more):
    return sell(id, mw, price, product, min_mw=mw, **more)


def need(id="need", products=("A",), steps=(), **more):
    """Steps are pairs of MW and a price."""
    products = products if isinstance(products, dict) else list(products)
    steps = [{"max_mw": mw, "price": price} for mw, price in steps]
    return {"id": id, "products": products} | ({"steps": steps} if steps else {}) | more


def auction(offers, *requirements, periods=1, hours=1, **rules):
    """With no loss to secure, and with two products that frequency never sees."""
    forecasts = [period(at + 1, hours=hours, losses_mw={}) for at in range(periods)]
    terms = {"products": {"A": {}, "B": {}}, "zones": ZONES, "requirements": list(requirements)}
    return market(*offers, periods=forecasts, **rules) | terms


def paid(result):
    return {row.offer: row.price for row in result.awards if row.period == "p1"}


def small_book(seed, *, whole_mw=False):
    """Small enough for brute force. Its offers' figures are whole numbers."""
    rng = Random(seed)
    ids, mw = ["p1", "p2"][: rng.choice([1, 2])], 1 if whole_mw else 10
    offers = []
    for number in range(rng.randint(3, 8 - 2 * len(ids) + (not whole_mw))):
        offers.append(_linked(rng, _offer(rng, f"o{number}", mw), offers, ids))
    rules = {"mip_gap": 0} | ({"volume_step_mw": 1} if whole_mw else {})
    document = auction(offers, periods=len(ids), hours=rng.choice([0.5, 4]), **rules)
    return with_some_requirements(rng, document, lambda id: _requirement(rng, id, ids, mw))


def with_some_requirements(rng, document, requirement):
    """Drawn again until they do not contradict each other."""
    while True:
        document["requirements"] = [requirement(f"r{at}") for at in range(rng.randint(1, 3))]
        try:
            Market.model_validate(document)
        except ValidationError as error:
            if "contradict" not in str(error):
                raise
        else:
            return document


def _offer(rng, id, mw):
    most = mw * rng.choice([0, 1, 2, 2, 3, 4, 4])
    own = sell(id, most, rng.randint(-3, 12), rng.choice("AAB"), provider=rng.choice("xxy"))
    own["min_mw"] = rng.choice([0, 0, most // 2, most])
    return own | ({"zone": rng.choice(ZONES)} if rng.random() < 0.7 else {})


def _linked(rng, own, earlier, ids):
    parents = [each for each in earlier if each["min_mw"] or not each["max_mw"]]
    if parents and rng.random() < 0.45:
        parent = rng.choice(parents)
        own |= {"parent": parent["id"], "provider": parent["provider"]}
        ids = parent["periods"]
    own |= {"periods": rng.sample(ids, rng.randint(1, len(ids))), "block": rng.random() < 0.5}
    for link in ("exclusive_group", "shared_capacity", "together"):
        if rng.random() < 0.28:
            own[link] = rng.choice("aab")
    return own


def _requirement(rng, id, ids, mw):
    products = rng.choice(["A", "A", "B", "AB", "AB", {"A": 1, "B": -1}, {"A": 0.5, "B": 2}])
    least, draw = mw * rng.randint(0, 5), rng.random()
    fields = {"min_mw": least} if draw < 0.65 else {}
    if rng.random() < 0.4 or 0.65 <= draw < 0.8:
        fields["max_mw"] = least + mw * rng.randint(0, 3)
    if rng.random() < 0.25 or draw >= 0.8:
        fields["steps"] = [(mw * rng.randint(1, 3), rng.randint(-2, 14)) for _ in range(2)]
    if "min_mw" in fields and mw > 1 and rng.random() < 0.3:
        fields["shortfall_price"] = 15
    if rng.random() < 0.3:
        fields["zones"] = [rng.choice(ZONES)]
    if rng.random() < 0.2:
        fields["periods"] = [rng.choice(ids)]
    return need(id, products, **fields)
