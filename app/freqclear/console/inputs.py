"""Form inputs: one for each field of a document, and the parsers of what is typed in them.

An input holds one line of text. Besides a name or a number, that may be a list (`north, south`),
a number for each name (`nuclear=1800, link=1400`) or steps (`100 at 8; 200 at 3`). Every parser
raises `CellError` with a message that says how to write the value.
"""

import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any, Literal, get_args, get_origin

from pydantic import BaseModel

from clearing.documents.fields import int_if_whole
from clearing.documents.names import strip_blanks
from freqclear.files.cells import CellError, read_flag
from freqclear.files.columns import union_members
from freqclear.files.errors import quoted
from freqclear.files.units import Measure, NumberReader, proven_decimal_marks

Control = Literal[
    "text",
    "prose",
    "number",
    "numbers",
    "pairs",
    "flag",
    "list",
    "choice",
    "date",
    "datetime-local",
]
"""`pairs` takes a number for each name. `numbers` takes either that or a single number."""

# A longer suffix comes before any shorter one that it ends with.
_UNIT_SUFFIXES = {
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
_ABBREVIATIONS = {"max": "maximum", "min": "minimum", "std": "standard deviation", "rocof": "RoCoF"}

_QUOTED = r'"(?:[^"]|"")*"'
_ITEM_START = rf"[\s\u200b\ufeff]*(?:{_QUOTED})?"
_NAME_ITEM = re.compile(rf"{_ITEM_START}[^,;]*")
# A comma between digits is part of a number, unless that number has had its decimal point.
_NUMERIC_ITEM = re.compile(rf"{_ITEM_START}(?:\d*\.\d+|\d+(?:,\d+)*|[^,;])*")
_PAIR = re.compile(rf"((?:{_QUOTED})?[^=]*)(=?)(.*)")


@dataclass(frozen=True)
class Input:
    """One input of a form. Its label and unit come from its name, unless custom ones are given."""

    name: str
    """The document's field. A dot leads into a nested object, as in `response.max_mw`."""
    control: Control = "text"
    help: str = ""
    default: str = ""
    required: bool = False
    choices: tuple[str, ...] = ()
    custom_label: str = ""
    custom_unit: str = ""
    currency: str = ""
    """A price that is typed with any other currency is refused."""
    parser: Callable[[str], object] | None = None
    """Replaces the control's own parser."""
    example: str = "NAME=NUMBER"
    """How to write its pairs, for an error message."""

    @property
    def group(self) -> str:
        """The nested object that it belongs to, or "" at the top level."""
        return self.name.rpartition(".")[0]

    @property
    def field(self) -> str:
        """Its name within its group."""
        return self.name.rpartition(".")[2]

    @property
    def unit(self) -> str:
        return self.custom_unit or _UNIT_SUFFIXES.get(self._unit_suffix, "")

    @property
    def label(self) -> str:
        words = self.name.removesuffix(self._unit_suffix).replace(".", "_").split("_")
        text = self.custom_label or " ".join(_ABBREVIATIONS.get(word, word) for word in words)
        return text[0].upper() + text[1:]

    def label_with_unit(self, qualifier: str = "") -> str:
        """As in `Losses (MW)`, or with a qualifier `Losses, nuclear (MW)`."""
        label = f"{self.label}, {qualifier}" if qualifier else self.label
        return f"{label} ({self.unit})" if self.unit else label

    def in_group(self, group: str) -> "Input":
        """The same input with the same label, for a field of the nested object `group`."""
        return replace(self, name=f"{group}.{self.name}", custom_label=self.label)

    def parse(self, text: str) -> object:
        """Parse what was typed, by the same rules as a cell of an uploaded table."""
        if self.control == "choice":  # Nobody typed it, and a stored name may end in a space.
            return text
        text = strip_blanks(text)
        if self.parser:
            return self.parser(text)
        if self.control == "list":
            return _parse_names(text)
        if self.control == "pairs" or (self.control == "numbers" and "=" in text):
            return {name: self.parse_item(value) for name, value in parse_pairs(text, self.example)}
        if self.control == "numbers":
            return self.parse_item(text)
        if self.control in ("number", "flag"):
            return self._parse_scalar(text)
        if self.control == "datetime-local" and not re.match(r"\d{4}-\d\d-\d\d.\d\d:", text):
            raise CellError(
                f"{quoted(text)} is not a date and a time; write it like 2027-01-10 14:00"
            )
        # Quotes keep the spaces at the ends of a name that an earlier release stored.
        name = _unquote(text)
        return name if self.control == "text" and name != strip_blanks(name) else text

    def parse_item(self, text: str) -> object:
        """Parse one of several numbers in an input, where a decimal comma would be ambiguous."""
        if proven_decimal_marks([text := strip_blanks(text)]) == {"comma"}:
            raise CellError(
                f"the comma in {quoted(text)} could be a decimal mark, or could separate two "
                "figures; write a decimal point, or put a space after the comma"
            )
        return self._parse_scalar(text)

    def _parse_scalar(self, text: str) -> object:
        if self.control == "flag" or text.lower() in ("yes", "no"):
            return read_flag(text)
        # The console writes 1,800.5, so that settles what 1,800 and 1.800 mean here.
        reader = NumberReader(Measure(self.name, self.currency), decimal="point")
        try:
            return int_if_whole(reader(text.removesuffix(f" {self.unit}")))
        except CellError as error:
            cause = str(error).replace(f" of {self.name}", " of this figure")
            raise CellError(f"{cause}; write it like 1,800.5 {self.unit}".rstrip()) from None

    @property
    def _unit_suffix(self) -> str:
        return next((suffix for suffix in _UNIT_SUFFIXES if self.name.endswith(suffix)), "")


def inputs_of(model: type[BaseModel], prefix: str = "") -> Iterator[Input]:
    """Make an input for each field of a document, and of the documents nested in it."""

    def label_of_field(code: re.Match[str]) -> str:
        return f'"{Input(code[1]).label}"' if code[1] in model.model_fields else code[1]

    for field, info in model.model_fields.items():
        name, types = prefix + field, list(union_members(info.annotation))
        if isinstance(types[0], type) and issubclass(types[0], BaseModel):
            yield from inputs_of(types[0], f"{name}.")
            continue
        default = None if info.is_required() or info.default_factory else info.default
        literals = (each for each in types if get_origin(each) is Literal)
        yield Input(
            name,
            _control_for(types),
            help=re.sub(r"`(.*?)`", label_of_field, info.description or ""),
            default=input_text(default),
            required=info.is_required() and not prefix,
            choices=tuple(choice for each in literals for choice in get_args(each)),
        )


def _control_for(types: list[Any]) -> Control:
    origins = [get_origin(each) or each for each in types]
    if origins == [dict]:
        return "pairs"
    controls: list[tuple[Any, Control]] = [
        (Literal, "choice"),
        (dict, "numbers"),
        (list, "list"),
        (int, "number"),
        (float, "number"),
        (bool, "flag"),
    ]
    return next((control for origin, control in controls if origin in origins), "text")


def input_text(value: object) -> str:
    """Write a value as its input holds it, so that `Input.parse` gives the same value back."""
    match value:
        case None:
            return ""
        case bool():
            return "yes" if value else "no"
        case float():
            return repr(value).removesuffix(".0")
        case list():
            return ", ".join(map(quote_name, value))
        case dict():
            return ", ".join(f"{quote_name(x, ',;=')}={input_text(y)}" for x, y in value.items())
    return str(value)


def quote_name(name: str, separators: str = ",;") -> str:
    """Quote a name as CSV does, if it would otherwise be split or trimmed."""
    is_plain = name == strip_blanks(name) and not {*separators, '"'} & set(name)
    return name if is_plain else '"' + name.replace('"', '""') + '"'


def write_numbers(items: Iterable[float | Iterable[float]]) -> str | None:
    """Write a list for `parse_numbers`, or a list of pairs for `parse_steps`."""
    pairs = (each if isinstance(each, Iterable) else [each] for each in items)
    return "; ".join(" at ".join(map(input_text, pair)) for pair in pairs) or None


def parse_numbers(number: Input, text: str) -> object:
    """Parse one number, or a list such as `2; 4.5`. The input `number` parses each."""
    items = _split(text, _NUMERIC_ITEM)
    for item in items:
        # Even 100,200 and 100 200 are refused, which an input for one number takes as thousands.
        if mark := re.search(r"\d(,|\s)\d", item):
            raise CellError(
                f"the {'comma' if mark[1] == ',' else 'space'} in {quoted(item)} could be part of "
                "one figure, or could separate two; write two like 2; 4, and one like 2.4 or 2400"
            )
    numbers = list(map(number.parse, items))
    return numbers[0] if len(numbers) == 1 else numbers


def parse_steps(size: Input, price: Input, text: str) -> list[dict[str, object]]:
    """Parse `100 at 8; 200 at 3` into objects whose two fields are named after the inputs."""
    steps = []
    for item in _split(text, _NUMERIC_ITEM):
        if len(pair := re.split(r"\bat\b|[@=]", item)) != 2:
            cause = "runs steps together" if len(pair) > 2 else "is not a step"
            raise CellError(f"{quoted(item)} {cause}; write it like 100 at 8; 200 at 9.5")
        steps.append({size.name: size.parse_item(pair[0]), price.name: price.parse_item(pair[1])})
    return steps


def parse_pairs(text: str, example: str, *, needs_values: bool = True) -> list[tuple[str, str]]:
    """Split `nuclear=1,800, link=900` into names and the text of their values."""
    pairs = []
    for item in _split(text, _NUMERIC_ITEM):
        name, equals, value = map(strip_blanks, _PAIR.findall(item)[0])
        if "=" in value or re.search(r"\d,\d", re.sub(_QUOTED, "", name)):
            cause = "runs together; put a comma and a space between items, and use a decimal point"
        elif not name or (needs_values and not equals and not name[0].isalpha()):
            cause = "has no name"
        elif needs_values and not value:
            cause = "has no figure"
        else:
            pairs.append((_unquote(name), value))
            continue
        raise CellError(f"{quoted(item)} {cause}; write it like {example}")
    _require_unique([name for name, _ in pairs])
    return pairs


def _parse_names(text: str) -> list[str]:
    names = list(map(_unquote, _split(text, _NAME_ITEM)))
    _require_unique(names)
    return names


def _split(text: str, item: re.Pattern[str]) -> list[str]:
    return list(filter(None, map(strip_blanks, item.findall(text))))


def _unquote(item: str) -> str:
    return item[1:-1].replace('""', '"') if re.fullmatch(_QUOTED, item) else item


def _require_unique(names: list[str]) -> None:
    """Refuse exact repeats. The document's own checks find a second spelling of a name."""
    for name, count in Counter(names).most_common(1):
        if count > 1:
            raise CellError(f"{quoted(name)} is given twice; give it once")
