"""Adding, changing and removing an open auction's products, one at a time."""

from dataclasses import replace

from fastapi import APIRouter, Response

from clearing.documents.fields import Name
from clearing.documents.products import AnyProduct, Product, UntimedProduct
from freqclear.actions import auctions
from freqclear.auctions import gate
from freqclear.auctions.documents import AuctionChange
from freqclear.auctions.gate import Auction
from freqclear.console import colleagues
from freqclear.console.colleagues import Subject
from freqclear.console.inputs import Form, Input, as_text
from freqclear.console.product_charts import product_charts
from freqclear.console.product_form import PRODUCTS, product_inputs, take_products
from freqclear.console.rendering import page, see
from freqclear.console.visits import Operator, Posted
from freqclear.files.errors import FileError, FileProblem
from freqclear.files.validation import REQUIRED, validate
from freqclear.offers.stored import offers_by_product
from freqclear.problems import Problem
from freqclear.web.calls import Call

routes = APIRouter(prefix="/auctions/{auction_id}")

_NO_TIMES = Input(
    "no_times", "flag", "It counts only towards requirements.", own_label="it has no times"
)


@routes.get("/products")
def list_products(call: Operator, auction_id: Name) -> Response:
    with call.reading() as connection:
        auction = gate.find(connection, auction_id)
        offered = offers_by_product(connection, auction.id)
    charts = product_charts(auction.terms.timed_products)
    return page(call.request, "product_list", auction=auction, offered=offered, charts=charts)


@routes.get("/product")
def edit_product(call: Operator, auction_id: Name, name: Name | None = None) -> Response:
    """With no name, a new one."""
    auction = auctions.find(call, auction_id).require_open()
    return _editor(call, auction, _filled(auction, name) if name else _form(), name)


@routes.post("/product")
def save_product(
    call: Operator, auction_id: Name, post: Posted, name: Name | None = None
) -> Response:
    """The action `draw` stores nothing."""
    auction, action = auctions.find(call, auction_id), post.fields.get("action")
    form, listing = _form().fill(post.fields), f"/auctions/{auction_id}/products"
    if name and name not in auction.terms.products:
        if action == "remove":
            return see(listing, done="gone")
        colleagues.refuse_as_gone(form, "product")
        return _editor(call, auction, form, None)
    with form.catching():
        if action == "draw":
            new_name, product = _read(form, auction)
            charts = product_charts({new_name: product} if isinstance(product, Product) else {})
            values = {"auction": auction, "form": form, "name": name, "charts": charts}
            return page(call.request, "product", **values)
        with call.writing() as connection:
            auction = gate.lock(connection, auction_id).require_open()
            changes: dict[str, AnyProduct | None] = {}
            if name:
                colleagues.require_as_shown(form, _filled(auction, name))
                changes[name] = None
            if action != "remove":
                new_name, product = _read(form, auction)
                if new_name != name and new_name in auction.terms.products:
                    raise Problem.at("name", "another product has this name")
                changes[new_name] = product
            wanted = validate(AuctionChange, {"products": changes})
            auctions.change(connection, call.caller, auction, wanted)
        return see(listing, done="saved")
    return _editor(call, auction, form, name)


def _form() -> Form:
    name, *fields = (replace(x, name=x.name.partition(".")[2]) for x in product_inputs(1))
    return Form([replace(name, required=True), _NO_TIMES, *fields])


def _filled(auction: Auction, name: str) -> Form:
    if (product := auction.terms.products.get(name)) is None:
        raise Problem("not-found", f"the auction has no product {name!r}")
    shown = product.model_dump(exclude_defaults=True) | {"name": name}
    if isinstance(product, UntimedProduct):
        shown[_NO_TIMES.name] = True
    elif product.curve:
        shown["curve"] = {as_text(point.deviation_hz): point.share for point in product.curve}
    return _form().show(shown)


def _read(form: Form, auction: Auction) -> tuple[str, AnyProduct]:
    typed = form.read()
    if not typed.pop(_NO_TIMES.name, False):
        (named,) = take_products({PRODUCTS.stem: typed, "grid": dict(auction.terms.grid)}).items()
        return named
    if not (name := typed.pop("name", "")):
        raise Problem.at("name", REQUIRED)
    if times := [each for each in typed if each not in UntimedProduct.model_fields]:
        message = "leave it empty for a product with no times"
        raise FileError(FileProblem(None, None, message, each) for each in times)
    return name, validate(UntimedProduct, typed)


def _editor(call: Call, auction: Auction, form: Form, name: str | None) -> Response:
    with call.reading() as connection:
        subject = Subject.in_auction(auction, "auction_changed")
        colleagues.remember(connection, call.caller, subject, form)
    values = {"auction": auction, "form": form, "name": name, "charts": []}
    return page(call.request, "product", form.status or 200, **values)
