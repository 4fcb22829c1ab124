"""The fields that a table can fill, and the headers that name them."""

import datetime as dt
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from difflib import get_close_matches
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, Union, get_args, get_origin

from pydantic import AwareDatetime, BaseModel

from freqclear.files.cells import key
from freqclear.files.marks import unmarked
from freqclear.files.units import ending_of, endings_for, split_unit
from freqclear.files.zones import split_zone


@dataclass(frozen=True)
class Field:
    name: str
    """Dots lead into nested objects, as in `response.max_mw`."""
    type: type
    """str, float, int, bool, date or datetime."""
    required: bool = False
    aliases: tuple[str, ...] = ()
    choices: tuple[str, ...] = ()
    keyed: bool = False
    """It takes a column for each key, as in `losses_mw.nuclear`."""
    may_be_flag: bool = False
    """A count that may also be yes or no."""
    opt_in: bool = False
    """In another system's layout, a column of this name is read only if an option asks for it."""

    def at(self, name: str) -> "Field":
        """One key of a keyed field. `Loss nuclear (MW)` names it too."""
        ending = ending_of(self.name) or ""
        stem = self.name.removesuffix(f"_{ending}")
        stems = {stem, stem.removesuffix("es")}
        aliases = [f"{a} {b} {ending}" for s in stems for a, b in ((s, name), (name, s))]
        return Field(f"{self.name}.{name}", self.type, aliases=tuple(aliases), opt_in=self.opt_in)


def fields_of(*models: type[BaseModel]) -> list[Field]:
    """The fields of any of these models. Those that all of them require are required."""
    merged: dict[tuple[str, bool], Field] = {}
    for model in models:
        for field in _flatten(model, ""):
            earlier = merged.get((field.name, field.keyed))
            merged[field.name, field.keyed] = replace(
                field,
                choices=(earlier.choices if earlier else ()) + field.choices,
                may_be_flag=field.type is int and earlier is not None and earlier.type is bool,
                required=not field.keyed and all(_requires(each, field.name) for each in models),
            )
    return list(merged.values())


def _requires(model: type[BaseModel], name: str) -> bool:
    return name in model.model_fields and model.model_fields[name].is_required()


def _flatten(model: type[BaseModel], prefix: str) -> Iterator[Field]:
    for short_name, info in model.model_fields.items():
        name = prefix + short_name
        for option in alternatives(info.annotation):
            origin, arguments = get_origin(option), get_args(option)
            if origin is Literal:
                yield Field(name, str, choices=arguments)
            elif origin is dict:
                yield Field(name, next(alternatives(arguments[1])), keyed=True)
            elif origin is list:
                if (item := next(alternatives(arguments[0]))) is float:
                    yield Field(name, float, keyed=True)
                elif not _is_model(item):
                    yield Field(name, str)
            elif _is_model(option):
                yield from _flatten(option, f"{name}.")
            else:
                yield Field(name, dt.datetime if option is AwareDatetime else option)


def _is_model(option: Any) -> bool:
    return isinstance(option, type) and issubclass(option, BaseModel)


def alternatives(annotation: Any) -> Iterator[Any]:
    """The types of a union, without None and without their constraints."""
    if get_origin(annotation) is Annotated:
        yield from alternatives(get_args(annotation)[0])
    elif get_origin(annotation) in (Union, UnionType):
        for member in get_args(annotation):
            yield from alternatives(member)
    elif annotation is not NoneType:
        yield annotation


class Vocabulary:
    """Finds the field that a header or an option names, however it is spelt."""

    def __init__(self, fields: Iterable[Field]) -> None:
        every = list(fields)
        self.fields = {field.name: field for field in every if not field.keyed}
        self._keyed = {key(field.name): field for field in every if field.keyed}
        self._by_key = {key(name): f for f in self.fields.values() for name in (f.name, *f.aliases)}

    def find(self, header: str) -> Field | None:
        if exact := self.fields.get(unmarked(header)):
            return exact
        stem, unit = split_unit(header)
        for name in (header, *(stem + ending for ending in endings_for(unit)), stem):
            if key(name) in self._by_key:
                return self._by_key[key(name)]
        timed = self._by_key.get(key(split_zone(header).rest))
        if timed and timed.type in (dt.datetime, dt.date):
            return timed
        prefix, _, name = (stem if header.endswith((")", "]")) else header).partition(".")
        keyed = self._keyed.get(key(prefix))
        return keyed.at(name.strip()) if keyed and name.strip() else None

    def nearest(self, header: str, *, is_foreign: bool = False) -> str | None:
        """Another system's layout has many columns of its own, so there it must be nearer."""
        keys = [k for k, field in self._by_key.items() if not (is_foreign and field.opt_in)]
        close = get_close_matches(key(header), keys, n=1, cutoff=0.8 if is_foreign else 0.7)
        return self._by_key[close[0]].name if close else None
