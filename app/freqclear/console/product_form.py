"""The inputs that define products, in the forms for a new auction, a schedule and one product.

A plain ramp or a product with no times can be written in one line. Others take a group of inputs.
"""

import re
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

from pydantic import ValidationError

from clearing.documents.mistakes import raise_mistakes
from clearing.documents.names import second_spellings
from clearing.documents.products import AnyProduct, Product, UntimedProduct
from freqclear.console.forms import RepeatedGroup
from freqclear.console.inputs import Input, inputs_of, parse_pairs
from freqclear.errors import RequestError
from freqclear.files.cells import CellError
from freqclear.files.errors import FileError, FileProblem, quoted
from freqclear.files.json_documents import REQUIRED, validation_message

# More groups would pass the limit on a form's fields. A market document may have more.
PRODUCTS = RepeatedGroup("product", max_count=16)
RAMPS = Input(
    "products",
    "list",
    "Each as its delay + its ramp in seconds: fast=0.5+0.5, slow=0+10.",
    custom_label="plain ramps against a fall",
    parser=partial(parse_pairs, example="fast=0.5+0.5, slow=0+10"),
)
UNTIMED = Input(
    "untimed",
    "list",
    "They count only towards requirements. Each is up, unless it is like FCR=both, NEG=down "
    "or SR=spinning. Add the seconds that one must last like RR=up 3600.",
    custom_label="products with no times",
    parser=partial(parse_pairs, example="reserve, RR=up 3600", needs_values=False),
)

_CURVE_HELP = "A droop, as deviation in Hz = share of full power: 0.2=0.05, 0.5=1."
_CONTROLLER_FIELDS = {"curve", "deadband_hz", "trigger_deviation_hz", "lag_s"}


def product_inputs(count: int) -> list[Input]:
    curve = partial(replace, help=_CURVE_HELP, parser=_parse_curve)
    fields = [curve(x) if x.name == "curve" else x for x in inputs_of(Product)]
    fields.sort(key=lambda each: each.name in _CONTROLLER_FIELDS)
    return PRODUCTS.inputs([Input("name", help="Offers name it by this."), *fields], count)


def take_products(data: dict[str, Any]) -> dict[str, AnyProduct]:
    """Remove the products from a parsed form, and validate them. Each error names its input."""
    ramps = data.pop(RAMPS.name, ())
    products: dict[str, AnyProduct] = {name: _parse_ramp(name, times) for name, times in ramps}
    input_names = dict.fromkeys(products, RAMPS.name)
    for name, text in data.pop(UNTIMED.name, ()):
        if name in products:
            raise RequestError.at(UNTIMED.name, f"another product has the name {name}")
        products[name], input_names[name] = _parse_untimed(name, text), UNTIMED.name
    problems = []
    groups = PRODUCTS.take(data)
    for group, fields in zip(PRODUCTS.names(len(groups)), groups, strict=True):
        errors = {}
        name = fields.pop("name", "")
        if not name or name in input_names:
            errors["name"] = "another product has this name" if name else REQUIRED
        input_names.setdefault(name, f"{group}.name")
        try:
            products[name] = _validate_product(
                fields, data.get("grid", {}).get("nominal_frequency_hz")
            )
        except ValidationError as error:
            errors |= dict(_errors_by_field(error))
        problems += [FileProblem(None, None, why, f"{group}.{at}") for at, why in errors.items()]
    for name, refusal in second_spellings(input_names).items():
        problems.append(FileProblem(None, None, refusal, input_names[name]))
    if problems:
        raise FileError(problems)
    return products


def _parse_ramp(name: str, text: str) -> Product:
    """Parse `0.5+1`: the delay and the ramp time in seconds."""
    try:
        times = zip(("delay_s", "delivery_time_s"), text.split("+"), strict=True)
        return Product.model_validate({field: _parse_number(field, each) for field, each in times})
    except ValidationError as error:
        field, message = next(_errors_by_field(error))
        raise RequestError.at(RAMPS.name, f"{quoted(name)}: {field} {message}") from None
    except CellError as error:
        raise RequestError.at(RAMPS.name, str(error)) from None
    except ValueError:
        raise RequestError.at(RAMPS.name, f"write it like {name}=0.5+1") from None


def _parse_untimed(name: str, text: str) -> UntimedProduct:
    """Parse words such as `up 3600` or `spinning`, in any order."""
    fields: dict[str, object] = {}
    words = text.lower().split()
    try:
        for word in words:
            if word == "spinning":
                fields["spinning"] = True
            elif word[0].isdecimal():
                fields["sustain_s"] = _parse_number("sustain_s", word)
            else:
                fields["direction"] = word
        if len(fields) < len(words):
            raise CellError(f"give one direction and one duration, like {name}=up 3600")
        return UntimedProduct.model_validate(fields)
    except CellError as error:
        raise RequestError.at(UNTIMED.name, str(error)) from None
    except ValidationError as error:
        field, message = next(_errors_by_field(error))
        if field == "direction":
            raise RequestError.at(UNTIMED.name, f"write it like {name}=up, down or both") from None
        raise RequestError.at(UNTIMED.name, f"{quoted(name)}: {message}") from None


def _parse_curve(text: str) -> list[dict[str, object]]:
    return [
        {"deviation_hz": _parse_number("deviation_hz", hz), "share": _parse_number("share", share)}
        for hz, share in parse_pairs(text, "0.2=0.05, 0.5=1")
    ]


def _parse_number(field: str, text: str) -> object:
    return Input(field, "number").parse_item(text)


def _validate_product(fields: dict[str, Any], nominal_hz: float | None) -> Product:
    product = Product.model_validate(fields)
    raise_mistakes("Product", product.mistakes(nominal_hz))
    return product


def _errors_by_field(error: ValidationError) -> Iterator[tuple[str, str]]:
    """An error in the whole product goes to the first field that its message names."""
    for detail in error.errors():
        message = validation_message(detail)
        match detail["loc"]:
            case "curve", int(index), field:
                yield "curve", f"the {field} of point {index + 1}: {message}"
            case field, *_:
                yield str(field), message
            case _:
                named = (x for x in re.findall(r"\w+", message) if x in Product.model_fields)
                yield next(named, "name"), message.removeprefix("curve: ")
