"""The inputs that define an auction's products."""

import re
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from pydantic import ValidationError

from clearing.documents.mistakes import refuse
from clearing.documents.products import AnyProduct, Product, UntimedProduct
from freqclear.console.groups import Groups
from freqclear.console.inputs import Input, inputs_of, read_pairs
from freqclear.files.errors import FileError, FileProblem
from freqclear.files.validation import message_of
from freqclear.problems import Problem

# More would pass the limit on a form's fields. A market document may have more.
PRODUCTS = Groups("product", most=16)
RAMPS = Input(
    "products",
    "list",
    "Each as its delay + its ramp in seconds: fast=0.5+0.5, slow=0+10.",
    own_label="plain ramps against a fall",
    reader=read_pairs,
)
UNTIMED = Input(
    "untimed",
    "list",
    "They count only towards requirements. Each is up, unless it is like FCR=both, NEG=down "
    "or SR=spinning. Add the seconds that one must last like RR=up 3600.",
    own_label="products with no times",
)

_CURVE = "A droop, as deviation in Hz = share of full power: 0.2=0.05, 0.5=1."
_LAST = {"curve", "deadband_hz", "trigger_deviation_hz", "lag_s"}


def product_inputs(count: int) -> Iterator[Input]:
    fields = [replace(x, help=_CURVE) if x.name == "curve" else x for x in inputs_of(Product)]
    fields.sort(key=lambda each: each.name in _LAST)
    return PRODUCTS.inputs([Input("name", help="Offers name it by this."), *fields], count)


def take_products(typed: dict[str, Any]) -> dict[str, AnyProduct]:
    """Out of what the form has read. Each fault is put at the input that it is about."""
    ramps = typed.pop(RAMPS.name, ())
    products: dict[str, AnyProduct] = {name: _ramp(name, times) for name, times in ramps}
    for name, product in map(_untimed, typed.pop(UNTIMED.name, ())):
        if products.setdefault(name, product) is not product:
            raise Problem.at(UNTIMED.name, f"another product has the name {name}")
    names, problems = set(products), []
    groups = PRODUCTS.take(typed)
    for group, fields in zip(PRODUCTS.names(len(groups)), groups, strict=True):
        faults = {}
        name = fields.pop("name", "").strip()
        if not name or name in names:
            faults["name"] = "another product has this name" if name else "a value is required"
        names.add(name)
        try:
            products[name] = _product(fields, typed.get("grid", {}).get("nominal_frequency_hz"))
        except ValidationError as error:
            faults |= dict(_faults(error))
        except ValueError:
            faults["curve"] = "write it like 0.2=0.05, 0.5=1"
        problems += [FileProblem(None, None, why, f"{group}.{at}") for at, why in faults.items()]
    if problems:
        raise FileError(problems)
    return products


def _ramp(name: str, text: str) -> Product:
    try:
        delay_s, delivery_time_s = map(float, text.split("+"))
        return Product(delay_s=delay_s, delivery_time_s=delivery_time_s)
    except ValidationError as error:
        field, message = next(_faults(error))
        raise Problem.at(RAMPS.name, f"{name}: {field}: {message}") from None
    except ValueError:
        raise Problem.at(RAMPS.name, f"write it like {name}=0.5+1") from None


def _untimed(text: str) -> tuple[str, UntimedProduct]:
    name, _, figures = map(str.strip, text.partition("="))
    fields: dict[str, object] = {}
    for word in figures.lower().split():
        if word == "spinning":
            fields["spinning"] = True
        elif word.replace(".", "", 1).isdecimal():
            fields["sustain_s"] = float(word)
        else:
            fields["direction"] = word
    try:
        return name, UntimedProduct.model_validate(fields)
    except ValidationError as error:
        field, message = next(_faults(error))
        if field == "direction":
            raise Problem.at(UNTIMED.name, f"write it like {name}=up, down or both") from None
        raise Problem.at(UNTIMED.name, f"{name}: {message}") from None


def _product(fields: dict[str, Any], nominal_hz: float | None) -> Product:
    if "curve" in fields:
        points = (map(float, point.split("=")) for point in fields["curve"])
        fields["curve"] = [{"deviation_hz": hz, "share": share} for hz, share in points]
    product = Product.model_validate(fields)
    refuse("Product", product.mistakes(nominal_hz))
    return product


def _faults(error: ValidationError) -> Iterator[tuple[str, str]]:
    """A fault of the whole product goes to the first field that its message names."""
    for detail in error.errors():
        message = message_of(detail)
        match detail["loc"]:
            case "curve", int(index), field:
                yield "curve", f"the {field} of point {index + 1}: {message}"
            case field, *_:
                yield str(field), message
            case _:
                named = (x for x in re.findall(r"\w+", message) if x in Product.model_fields)
                yield next(named, "name"), message.removeprefix("curve: ")
