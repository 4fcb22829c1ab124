"""The form of one requirement."""

from dataclasses import replace
from functools import partial
from typing import Any, Literal

from clearing.documents.requirements import Requirement
from clearing.documents.terms import Terms
from freqclear.console.formats import price_unit, unit
from freqclear.console.inputs import Form, Input, as_text, inputs_of
from freqclear.console.typed_lists import read_steps, written
from freqclear.files.names import read_names, read_products, written_names
from freqclear.files.notices import listed
from freqclear.files.requirement_drafts import BOUNDS
from freqclear.files.schedule import Schedule

RequirementKind = Literal["response", "inertia"]

_NOT_FOR = {"response": {"min_mws", "max_mws"}, "inertia": {"min_mw", "max_mw", "products"}}
_BY_PERIOD = "One figure, or one for each of its periods, as in {}=900."


def requirement_form(terms: Terms, kind: RequirementKind, *, is_new: bool) -> Form:
    schedule, per = Schedule(terms), price_unit(kind, terms.currency)
    bound = {"help": _BY_PERIOD.format(schedule.ids[0]), "example": f"{schedule.ids[0]}=900"}
    size = Input("max_mw" if kind == "response" else "max_mws", "number")
    changes: dict[str, dict[str, Any]] = {
        "products": {
            "required": True,
            "help": f"Any of {listed(list(terms.products))}. NAME=2 gives one a weight.",
            "reader": partial(read_products, known=terms.products),
        },
        "zones": {
            "help": f"Any of {listed(terms.zones)}. Every offer counts by default.",
            "reader": partial(read_names, known=terms.zones, what="zone"),
        },
        "periods": {
            "help": f"A list or a range, such as {schedule.written(schedule.ids[:8])}. "
            "All by default.",
            "reader": schedule.named,
        },
        "steps": {
            "help": f"More, past the minimum, as {unit(kind)} at {per}: 100 at 8; 200 at 3.",
            "reader": partial(read_steps, size, Input("price", "number", currency=terms.currency)),
        },
        "shortfall_price": {"own_unit": per, "default": as_text(terms.rules.shortfall_price)},
        **dict.fromkeys(BOUNDS, bound),
    }
    hidden = {"kind", *_NOT_FOR[kind], *([] if terms.zones else ["zones"])}
    return Form(
        [
            replace(each, currency=terms.currency, **changes.get(each.name, {}))
            for each in inputs_of(Requirement)
            if each.name not in hidden and (is_new or each.name != "id")
        ]
    )


def as_typed(requirement: Requirement, terms: Terms) -> dict[str, Any]:
    """For its form to show."""
    shown = dict(requirement) | {"steps": written((x.size, x.price) for x in requirement.steps)}
    if isinstance(requirement.products, list):
        shown["products"] = written_names(requirement.products, terms.products)
    if requirement.periods:
        shown["periods"] = Schedule(terms).written(requirement.periods)
    return shown
