"""Adding, changing and removing an open auction's products, one at a time."""

from dataclasses import replace

from fastapi import APIRouter, Response

from clearing.documents.fields import Name
from clearing.documents.products import AnyProduct, Product, UntimedProduct
from freqclear.actions import offers
from freqclear.console import edit_conflicts
from freqclear.console.charts import product_charts
from freqclear.console.edit_conflicts import Subject
from freqclear.console.inputs import Form, Input, input_text
from freqclear.console.product_form import PRODUCTS, product_inputs, take_products
from freqclear.console.rendering import redirect, render
from freqclear.console.sessions import Operator, Posted
from freqclear.errors import RequestError
from freqclear.files.errors import FileError, FileProblem
from freqclear.files.json_documents import REQUIRED, validate
from freqclear.market import auctions, terms
from freqclear.market.auction_documents import AuctionChange
from freqclear.market.auctions import Auction
from freqclear.market.order_book import count_offers_by_product
from freqclear.web.calls import Call

routes = APIRouter(prefix="/auctions/{auction_id}")

_NO_TIMES = Input(
    "no_times", "flag", "It counts only towards requirements.", own_label="it has no times"
)


@routes.get("/products")
def list_products(call: Operator, auction_id: Name) -> Response:
    with call.reading() as connection:
        auction = auctions.find_auction(connection, auction_id)
        offered = count_offers_by_product(connection, auction.id)
    charts = product_charts(auction.terms.timed_products)
    return render(call.request, "product_list", auction=auction, offered=offered, charts=charts)


@routes.get("/product")
def edit_product(call: Operator, auction_id: Name, name: Name | None = None) -> Response:
    """With no name, a new one."""
    auction = offers.read_auction(call, auction_id).require_open()
    return _editor(call, auction, _filled(auction, name) if name else _form(), name)


@routes.post("/product")
def save_product(
    call: Operator, auction_id: Name, post: Posted, name: Name | None = None
) -> Response:
    """The action `draw` stores nothing."""
    auction, action = offers.read_auction(call, auction_id), post.fields.get("action")
    form, listing = _form().fill(post.fields), f"/auctions/{auction_id}/products"
    if name and name not in auction.terms.products:
        if action == "remove":
            return redirect(listing, done="gone")
        edit_conflicts.mark_removed(form, "product")
        return _editor(call, auction, form, None)
    with form.catching():
        if action == "draw":
            new_name, product = _read(form, auction)
            charts = product_charts({new_name: product} if isinstance(product, Product) else {})
            values = {"auction": auction, "form": form, "name": name, "charts": charts}
            return render(call.request, "product_form", **values)
        with call.writing() as connection:
            auction = auctions.lock_auction(connection, auction_id).require_open()
            changes: dict[str, AnyProduct | None] = {}
            if name:
                edit_conflicts.require_unchanged(form, _filled(auction, name))
                changes[name] = None
            if action != "remove":
                new_name, product = _read(form, auction)
                if new_name != name and new_name in auction.terms.products:
                    raise RequestError.at("name", "another product has this name")
                changes[new_name] = product
            wanted = validate(AuctionChange, {"products": changes})
            terms.change_auction(connection, call.caller, auction, wanted)
        return redirect(listing, done="saved")
    return _editor(call, auction, form, name)


def _form() -> Form:
    name, *fields = (replace(x, name=x.name.partition(".")[2]) for x in product_inputs(1))
    return Form([replace(name, required=True), _NO_TIMES, *fields])


def _filled(auction: Auction, name: str) -> Form:
    if (product := auction.terms.products.get(name)) is None:
        raise RequestError("not-found", f"the auction has no product {name!r}")
    shown = product.model_dump(exclude_defaults=True) | {"name": name}
    if isinstance(product, UntimedProduct):
        shown[_NO_TIMES.name] = True
    elif product.curve:
        shown["curve"] = {input_text(point.deviation_hz): point.share for point in product.curve}
    return _form().show(shown)


def _read(form: Form, auction: Auction) -> tuple[str, AnyProduct]:
    typed = form.read()
    if not typed.pop(_NO_TIMES.name, False):
        (named,) = take_products({PRODUCTS.stem: typed, "grid": dict(auction.terms.grid)}).items()
        return named
    if not (name := typed.pop("name", "")):
        raise RequestError.at("name", REQUIRED)
    if times := [each for each in typed if each not in UntimedProduct.model_fields]:
        message = "leave it empty for a product with no times"
        raise FileError(FileProblem(None, None, message, each) for each in times)
    return name, validate(UntimedProduct, typed)


def _editor(call: Call, auction: Auction, form: Form, name: str | None) -> Response:
    with call.reading() as connection:
        subject = Subject.in_auction(auction, "auction_changed")
        edit_conflicts.take_snapshot(connection, call.caller, subject, form)
    values = {"auction": auction, "form": form, "name": name, "charts": []}
    return render(call.request, "product_form", form.status or 200, **values)
