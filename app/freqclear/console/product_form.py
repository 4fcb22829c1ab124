"""The inputs that define an auction's products."""

import re
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

from pydantic import ValidationError

from clearing.documents.mistakes import raise_mistakes
from clearing.documents.names import second_spellings
from clearing.documents.products import AnyProduct, Product, UntimedProduct
from freqclear.console.inputs import Input, RepeatedGroup, inputs_of, read_pairs
from freqclear.errors import RequestError
from freqclear.files.cells import CellError
from freqclear.files.errors import FileError, FileProblem, quoted
from freqclear.files.json_documents import REQUIRED, validation_message

# More would pass the limit on a form's fields. A market document may have more.
PRODUCTS = RepeatedGroup("product", most=16)
RAMPS = Input(
    "products",
    "list",
    "Each as its delay + its ramp in seconds: fast=0.5+0.5, slow=0+10.",
    own_label="plain ramps against a fall",
    reader=partial(read_pairs, example="fast=0.5+0.5, slow=0+10"),
)
UNTIMED = Input(
    "untimed",
    "list",
    "They count only towards requirements. Each is up, unless it is like FCR=both, NEG=down "
    "or SR=spinning. Add the seconds that one must last like RR=up 3600.",
    own_label="products with no times",
    reader=partial(read_pairs, example="reserve, RR=up 3600", needs_values=False),
)

_CURVE = "A droop, as deviation in Hz = share of full power: 0.2=0.05, 0.5=1."
_LAST = {"curve", "deadband_hz", "trigger_deviation_hz", "lag_s"}


def product_inputs(count: int) -> Iterator[Input]:
    curve = partial(replace, help=_CURVE, reader=_read_curve)
    fields = [curve(x) if x.name == "curve" else x for x in inputs_of(Product)]
    fields.sort(key=lambda each: each.name in _LAST)
    return PRODUCTS.inputs([Input("name", help="Offers name it by this."), *fields], count)


def take_products(typed: dict[str, Any]) -> dict[str, AnyProduct]:
    """Out of what the form has read. Each fault is put at the input that it is about."""
    ramps = typed.pop(RAMPS.name, ())
    products: dict[str, AnyProduct] = {name: _ramp(name, times) for name, times in ramps}
    inputs = dict.fromkeys(products, RAMPS.name)
    for name, figures in typed.pop(UNTIMED.name, ()):
        if name in products:
            raise RequestError.at(UNTIMED.name, f"another product has the name {name}")
        products[name], inputs[name] = _untimed(name, figures), UNTIMED.name
    problems = []
    groups = PRODUCTS.take(typed)
    for group, fields in zip(PRODUCTS.names(len(groups)), groups, strict=True):
        faults = {}
        name = fields.pop("name", "")
        if not name or name in inputs:
            faults["name"] = "another product has this name" if name else REQUIRED
        inputs.setdefault(name, f"{group}.name")
        try:
            products[name] = _product(fields, typed.get("grid", {}).get("nominal_frequency_hz"))
        except ValidationError as error:
            faults |= dict(_faults(error))
        problems += [FileProblem(None, None, why, f"{group}.{at}") for at, why in faults.items()]
    for name, refusal in second_spellings(inputs).items():
        problems.append(FileProblem(None, None, refusal, inputs[name]))
    if problems:
        raise FileError(problems)
    return products


def _ramp(name: str, text: str) -> Product:
    try:
        times = zip(("delay_s", "delivery_time_s"), text.split("+"), strict=True)
        return Product.model_validate({field: _figure(field, each) for field, each in times})
    except ValidationError as error:
        field, message = next(_faults(error))
        raise RequestError.at(RAMPS.name, f"{quoted(name)}: {field} {message}") from None
    except CellError as error:
        raise RequestError.at(RAMPS.name, str(error)) from None
    except ValueError:
        raise RequestError.at(RAMPS.name, f"write it like {name}=0.5+1") from None


def _untimed(name: str, figures: str) -> UntimedProduct:
    fields: dict[str, object] = {}
    words = figures.lower().split()
    try:
        for word in words:
            if word == "spinning":
                fields["spinning"] = True
            elif word[0].isdecimal():
                fields["sustain_s"] = _figure("sustain_s", word)
            else:
                fields["direction"] = word
        if len(fields) < len(words):
            raise CellError(f"give one direction and one duration, like {name}=up 3600")
        return UntimedProduct.model_validate(fields)
    except CellError as error:
        raise RequestError.at(UNTIMED.name, str(error)) from None
    except ValidationError as error:
        field, message = next(_faults(error))
        if field == "direction":
            raise RequestError.at(UNTIMED.name, f"write it like {name}=up, down or both") from None
        raise RequestError.at(UNTIMED.name, f"{quoted(name)}: {message}") from None


def _read_curve(text: str) -> list[dict[str, object]]:
    return [
        {"deviation_hz": _figure("deviation_hz", hz), "share": _figure("share", share)}
        for hz, share in read_pairs(text, "0.2=0.05, 0.5=1")
    ]


def _figure(field: str, text: str) -> object:
    return Input(field, "number").read_item(text)


def _product(fields: dict[str, Any], nominal_hz: float | None) -> Product:
    product = Product.model_validate(fields)
    raise_mistakes("Product", product.mistakes(nominal_hz))
    return product


def _faults(error: ValidationError) -> Iterator[tuple[str, str]]:
    """A fault of the whole product goes to the first field that its message names."""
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
