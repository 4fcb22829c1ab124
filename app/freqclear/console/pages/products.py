"""An auction's Products tab: adding, changing and removing products while it is open."""

from collections.abc import Sequence
from dataclasses import replace

from fastapi import APIRouter, Response

from clearing.documents.fields import Name
from clearing.documents.products import AnyProduct, Product, UntimedProduct
from clearing.report.charts import Chart
from freqclear.actions import offers
from freqclear.console import edit_conflicts
from freqclear.console.charts import product_charts
from freqclear.console.edit_conflicts import Subject
from freqclear.console.forms import Form
from freqclear.console.inputs import Input, input_text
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
    "no_times", "flag", "It counts only towards requirements.", custom_label="it has no times"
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
    """Show the form of a product, or with no name that of a new one."""
    auction = offers.read_auction(call, auction_id).require_open()
    return _render_form(call, auction, _stored_form(auction, name) if name else _form(), name)


@routes.post("/product")
def save_product(
    call: Operator, auction_id: Name, post: Posted, name: Name | None = None
) -> Response:
    """Save or remove a product. The action `draw` only shows its charts."""
    auction, action = offers.read_auction(call, auction_id), post.action
    form, listing = _form().bind(post.fields), f"/auctions/{auction_id}/products"
    if name and name not in auction.terms.products:
        if action == "remove":
            return redirect(listing, done="gone")
        edit_conflicts.mark_removed(form, "product")
        return _render_form(call, auction, form, None)
    with form.catch_errors():
        if action == "draw":
            new_name, product = _parse_product(form, auction)
            charts = product_charts({new_name: product} if isinstance(product, Product) else {})
            return _render_form(call, auction, form, name, charts)
        with call.writing() as connection:
            auction = auctions.lock_auction(connection, auction_id).require_open()
            change = _product_change(form, auction, name, removes=action == "remove")
            terms.change_auction(connection, call.caller, auction, change)
        return redirect(listing, done="saved")
    return _render_form(call, auction, form, name)


def _product_change(
    form: Form, auction: Auction, old_name: str | None, *, removes: bool
) -> AuctionChange:
    """An edit removes the old product and adds the new one, as its name may have changed."""
    changes: dict[str, AnyProduct | None] = {}
    if old_name:
        edit_conflicts.require_unchanged(form, _stored_form(auction, old_name))
        changes[old_name] = None
    if not removes:
        name, product = _parse_product(form, auction)
        if name != old_name and name in auction.terms.products:
            raise RequestError.at("name", "another product has this name")
        changes[name] = product
    return validate(AuctionChange, {"products": changes})


def _form() -> Form:
    name, *fields = (replace(x, name=x.field) for x in product_inputs(1))
    return Form([replace(name, required=True), _NO_TIMES, *fields])


def _stored_form(auction: Auction, name: str) -> Form:
    if (product := auction.terms.products.get(name)) is None:
        raise RequestError("not-found", f"the auction has no product {name!r}")
    shown = product.model_dump(exclude_defaults=True) | {"name": name}
    if isinstance(product, UntimedProduct):
        shown[_NO_TIMES.name] = True
    elif product.curve:
        shown["curve"] = {input_text(point.deviation_hz): point.share for point in product.curve}
    return _form().prefill(shown)


def _parse_product(form: Form, auction: Auction) -> tuple[str, AnyProduct]:
    data = form.parse()
    if not data.pop(_NO_TIMES.name, False):
        (named,) = take_products({PRODUCTS.stem: data, "grid": dict(auction.terms.grid)}).items()
        return named
    if not (name := data.pop("name", "")):
        raise RequestError.at("name", REQUIRED)
    if times := [each for each in data if each not in UntimedProduct.model_fields]:
        message = "leave it empty for a product with no times"
        raise FileError(FileProblem(None, None, message, each) for each in times)
    return name, validate(UntimedProduct, data)


def _render_form(
    call: Call, auction: Auction, form: Form, name: str | None, charts: Sequence[Chart] = ()
) -> Response:
    with call.reading() as connection:
        subject = Subject.of_terms(auction)
        edit_conflicts.take_snapshot(connection, call.caller, subject, form)
    return render(
        call.request, "product_form", auction=auction, form=form, name=name, charts=charts
    )
