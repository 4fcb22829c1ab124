"""Inputs for other forecasts and limits, which updates, what-ifs and corrections share."""

import re
from dataclasses import replace
from typing import Any

from pydantic import BaseModel

from clearing.documents.requirements import Requirement
from clearing.documents.terms import Rules, Terms
from freqclear.auctions.documents import ForecastChange, GridChange, WhatIf
from freqclear.console.inputs import Form, Input, as_text, inputs_of, reading_upload
from freqclear.console.visits import Post
from freqclear.files.notices import Notify
from freqclear.files.options import ReadOptions
from freqclear.files.requirements import read_requirements
from freqclear.files.schedule import Schedule
from freqclear.files.validation import validate
from freqclear.labels import figure

_DROP = "drop_requirements"


def term_label(field: str) -> str:
    """The `field` of a change, as its input is labelled."""
    stem, _, name = field.partition(".")
    if stem == "requirements":
        # An id may hold dots, so the requirement's own field is found by its name.
        parts = re.fullmatch(rf"(.+)\.({'|'.join(Requirement.model_fields)})(\..+)?", name)
        if parts is None:
            return f"Requirement {name}"
        label = term_label(parts[2] + (parts[3] or ""))
        return f"Requirement {parts[1]}, {label[0].lower()}{label[1:]}"
    own = Input(name if stem in ("grid", "rules") else stem)
    whose = f", {name}" if name and own.name == stem else ""
    return own.label + whose + (f" ({own.unit})" if own.unit else "")


def setting(value: object) -> str:
    """The `before` or `after` of a change, which may be a whole requirement."""
    match value:
        case None:
            return "none"
        case dict():
            return "; ".join(_named(name, each) for name, each in value.items())
        case list():
            return ", ".join(
                f"({setting(x)})" if isinstance(x, dict) else setting(x) for x in value
            )
    return figure(value, 9) if isinstance(value, float) else str(value)


def _named(name: str, value: object) -> str:
    """A name is one of a requirement's fields, or else a product or a period."""
    if name not in Requirement.model_fields:
        return f"{name} {setting(value)}"
    field = Input(name)
    return f"{field.label.lower()} {setting(value)} {field.unit}".rstrip()


def forecast_inputs(terms: Terms) -> list[Input]:
    figures = {each.name: each for each in inputs_of(ForecastChange)}
    schedule = Schedule(terms)
    which = f"A list or a range, such as {schedule.written(schedule.ids[:8])}."
    figures["id"] = Input("id", "list", which, "all", own_label="periods", reader=schedule.named)
    for name, usual in (("losses_mw", "nuclear=1800"), ("demand_losses_mw", "export=1400")):
        example = as_text(dict(terms.periods[0])[name]) or usual
        figures[name] = replace(figures[name], help=f"By name, as in {example}.", example=example)
    return list(figures.values())


def forecast_changes(typed: dict[str, Any]) -> list[dict[str, Any]]:
    """What was read from `forecast_inputs`, as a change for each period that it names."""
    return [typed | {"id": name} for name in typed.get("id", [None])] if typed else []


def rule_inputs(terms: Terms) -> dict[str, Input]:
    """Each shows the auction's own rule while it is left empty."""
    return {
        each.name: replace(each, default=as_text(getattr(terms.rules, each.name)), help="")
        for each in inputs_of(Rules)
    }


def file_option_inputs() -> list[Input]:
    """The options for reading a file, in a form that has other inputs too."""
    return [replace(x, name=f"options.{x.name}", own_label=x.label) for x in inputs_of(ReadOptions)]


def file_options(typed: dict[str, Any]) -> ReadOptions:
    """Takes them out of what that form read."""
    return validate(_FileOptions, {"options": typed.pop("options", {})}).options


class _FileOptions(BaseModel):
    options: ReadOptions


def what_if_form(terms: Terms) -> Form:
    limits = [
        replace(each, name=f"grid.{each.name}", own_label=each.label, default=as_text(current))
        for each in inputs_of(GridChange)
        for current in [getattr(terms.grid, each.name)]
    ]
    rules = rule_inputs(terms)
    security = replace(rules["security"], help="Enforce the frequency limits, or only report.")
    drop = Input(_DROP, "flag", "Clear without the auction's requirements.")
    return Form(
        [
            Input("name", "prose", "A label for the list of clearings.", default="What-if"),
            rules["pricing"],
            security,
            *([drop] if terms.requirements else []),
            *limits,
            *forecast_inputs(terms),
            *file_option_inputs(),
        ],
        prefix="if-",
    )


def read_what_if(form: Form, post: Post, terms: Terms, notify: Notify) -> WhatIf:
    """It always gets a name, and so a baseline."""
    typed = {"name": form["name"].default} | form.read()
    options = file_options(typed)
    whole = {name: typed.pop(name) for name in typed.keys() & WhatIf.model_fields}
    if typed.pop(_DROP, False):
        whole["requirements"] = []
    if post.upload:
        is_dropped = "requirements" in whole
        with reading_upload():
            whole["requirements"] = read_requirements(
                post.upload.data, terms, options, replace_all=is_dropped, notify=notify
            )
    return validate(WhatIf, whole | {"periods": forecast_changes(typed)})
