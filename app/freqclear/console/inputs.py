"""Form inputs made from a document's fields, and the document that comes back."""

import csv
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING, Any, Literal, get_args, get_origin

from pydantic import BaseModel

from clearing.documents.nulls import whole
from freqclear.files.cells import CellError, read_flag
from freqclear.files.errors import FileError, FileProblem, quoted
from freqclear.files.fields import alternatives
from freqclear.files.numbers import NumberReader
from freqclear.files.units import Measure
from freqclear.problems import Problem

if TYPE_CHECKING:
    from freqclear.console.colleagues import Conflict

Control = Literal[
    "text", "prose", "number", "numbers", "flag", "list", "choice", "date", "datetime-local"
]

# Longer endings first.
_UNITS = {
    "_mw_per_hz": "MW/Hz",
    "_mw_per_h": "MW/h",
    "_hz_per_s": "Hz/s",
    "_minutes": "minutes",
    "_mws": "MW.s",
    "_mwh": "MWh",
    "_mw": "MW",
    "_hz": "Hz",
    "_s": "s",
    "_h": "h",
}
_LABELS = {"max": "maximum", "min": "minimum", "std": "standard deviation", "rocof": "RoCoF"}


@dataclass(frozen=True)
class Input:
    name: str
    """Dots lead into nested objects, as in `response.max_mw`."""
    control: Control = "text"
    help: str = ""
    default: str = ""
    required: bool = False
    choices: tuple[str, ...] = ()
    own_label: str = ""
    own_unit: str = ""
    currency: str = ""
    """A price that is typed with another one is refused."""
    reader: Callable[[str], object] | None = None
    """In place of the control's own way to read what was typed."""

    @property
    def unit(self) -> str:
        return self.own_unit or _UNITS.get(self._ending, "")

    @property
    def label(self) -> str:
        parts = self.name.removesuffix(self._ending).replace(".", "_").split("_")
        text = self.own_label or " ".join(_LABELS.get(part, part) for part in parts)
        return text[0].upper() + text[1:]

    def read(self, text: str) -> object:
        """As a cell of a file is read."""
        if self.reader:
            return self.reader(text)
        if self.control == "list":
            return _split(text)
        if self.control == "numbers" and "=" in text:
            return {name: self._scalar(value) for name, value in read_pairs(text)}
        return self._scalar(text) if self.control in ("number", "numbers", "flag") else text

    def _scalar(self, text: str) -> object:
        text = text.strip()
        if self.control == "flag" or text.lower() in ("yes", "no"):
            return read_flag(text)
        # The console writes 1,800.5, so that settles what 1,800 and 1.800 mean here.
        reader = NumberReader(Measure(self.name, self.currency), decimal="point")
        return whole(reader(text.removesuffix(f" {self.unit}")))

    @property
    def _ending(self) -> str:
        return next((ending for ending in _UNITS if self.name.endswith(ending)), "")


def inputs_of(model: type[BaseModel], prefix: str = "") -> Iterator[Input]:
    for short_name, info in model.model_fields.items():
        name, options = prefix + short_name, list(alternatives(info.annotation))
        if isinstance(options[0], type) and issubclass(options[0], BaseModel):
            yield from inputs_of(options[0], f"{name}.")
            continue
        default = None if info.is_required() or info.default_factory else info.default
        yield Input(
            name,
            _control(options),
            help=re.sub(r"`(.*?)`", partial(_as_shown, model), info.description or ""),
            default=as_text(default),
            required=info.is_required() and not prefix,
            choices=tuple(
                x for each in options if get_origin(each) is Literal for x in get_args(each)
            ),
        )


def _as_shown(model: type[BaseModel], code: re.Match[str]) -> str:
    """A hint names another field by its label."""
    return f'"{Input(code[1]).label}"' if code[1] in model.model_fields else code[1]


def _control(options: list[Any]) -> Control:
    origins = [get_origin(option) or option for option in options]
    controls: list[tuple[Any, Control]] = [
        (Literal, "choice"),
        (dict, "numbers"),
        (list, "list"),
        (int, "number"),
        (float, "number"),
        (bool, "flag"),
    ]
    return next((control for origin, control in controls if origin in origins), "text")


def as_text(value: object) -> str:
    """A value as its input holds it. `read` gives the same value back."""
    match value:
        case None:
            return ""
        case bool():
            return "yes" if value else "no"
        case float():
            return repr(value).removesuffix(".0")
        case list():
            return _join(value)
        case dict():
            return _join(f"{name}={as_text(each)}" for name, each in value.items())
    return str(value)


def _join(items: Iterable[str]) -> str:
    """Ids may hold commas and spaces, so they are quoted as in CSV."""
    return ", ".join(
        '"' + item.replace('"', '""') + '"' if {",", '"'} & set(item) or item[0] == " " else item
        for item in items
    )


def _split(text: str) -> list[str]:
    return [item for item in next(csv.reader([text], skipinitialspace=True)) if item]


def read_pairs(text: str) -> list[tuple[str, str]]:
    """In `nuclear=1,800, link=900`, only the second comma ends an item."""
    items: list[str] = []
    for piece in _split(text):
        if items and "=" not in piece and f"{items[-1]},{piece}" in text:
            items[-1] += f",{piece}"
        else:
            items.append(piece)
    pairs = [(name.rstrip(), value) for name, _, value in (x.rpartition("=") for x in items)]
    if unnamed := [value for name, value in pairs if not name]:
        raise CellError(f"{quoted(unnamed[0])} has no name; write NAME=NUMBER")
    return pairs


@dataclass
class Form:
    """Inputs, what was typed in them, and what is wrong with it."""

    inputs: list[Input]
    typed: dict[str, str] = field(default_factory=dict)
    prefix: str = ""
    """Tells the forms of one page apart."""
    errors: dict[str, str] = field(default_factory=dict)
    """By input."""
    problems: list[FileProblem] = field(default_factory=list)
    """What belongs to no input."""
    status: int | None = None
    """The HTTP status of its refusal."""
    seen: str = ""
    """What it showed when its page was made, if it edits something. `colleagues` reads it."""
    conflict: "Conflict | None" = None

    def __getitem__(self, name: str) -> Input:
        return {each.name: each for each in self.inputs}[name]

    def parts(self, stem: str) -> list[str]:
        """The names of its groups of inputs that start with this."""
        outer = (each.name.rpartition(".")[0] for each in self.inputs)
        return list(dict.fromkeys(name for name in outer if name.partition("[")[0] == stem))

    def is_filled(self, part: str) -> bool:
        return any(name.rpartition(".")[0] == part for name in self.typed)

    def fill(self, posted: Mapping[str, object]) -> "Form":
        self.seen = str(posted.get("seen", ""))
        texts = {each.name: posted.get(self.prefix + each.name) for each in self.inputs}
        self.typed = {
            name: " ".join(text.splitlines())
            for name, text in texts.items()
            if isinstance(text, str) and text.strip()
        }
        return self

    def show(self, document: Mapping[str, Any]) -> "Form":
        for each in self.inputs:
            outer, _, inner = each.name.partition(".")
            value = (document.get(outer) or {}).get(inner) if inner else document.get(outer)
            if value is not None:
                self.typed[each.name] = as_text(value)
        return self

    def read(self) -> dict[str, Any]:
        """Call it while `catching`, as it refuses text that is not what its input takes."""
        document: dict[str, Any] = {}
        problems = []
        for name, text in self.typed.items():
            outer, _, inner = name.rpartition(".")
            holder = document.setdefault(outer, {}) if outer else document
            try:
                holder[inner] = self[name].read(text)
            except CellError as error:
                problems.append(FileProblem(None, None, str(error), name))
        if problems:
            raise FileError(problems)
        return document

    @contextmanager
    def catching(self, *, beside_inputs: bool = True) -> Iterator[None]:
        """Keep a refusal to show with the form, in place of an error page."""
        try:
            yield
        except FileError as error:
            self._refuse(Problem.listing(error.problems), beside_inputs)
        except Problem as problem:
            self._refuse(problem, beside_inputs)

    def _refuse(self, problem: Problem, beside_inputs: bool) -> None:
        self.status = problem.status
        for each in problem.errors or [FileProblem(None, None, problem.detail)]:
            is_own = each.offer is None or each.offer == self.typed.get("id", each.offer)
            name = self._input_at(each.field or "") if beside_inputs and is_own else None
            if name is None:
                self.problems.append(each)
            else:
                self.errors.setdefault(name, each.message)

    def _input_at(self, path: str) -> str | None:
        names = {each.name for each in self.inputs}
        groups = {name.rpartition(".")[0] for name in names}
        parts = [x if x in groups else re.sub(r"\[\d+]", "", x) for x in path.split(".")]
        spans = (".".join(parts[i:j]) for i in range(len(parts)) for j in range(len(parts), i, -1))
        return next((each for each in spans if each in names), None)
