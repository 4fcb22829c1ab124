"""Form inputs: made from a document's fields, and parsed from the text that was typed."""

import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TYPE_CHECKING, Any, Literal, get_args, get_origin

from pydantic import BaseModel

from clearing.documents.fields import int_if_whole
from clearing.documents.names import strip_blanks
from freqclear.errors import RequestError
from freqclear.files.cells import CellError, read_flag
from freqclear.files.columns import union_members
from freqclear.files.errors import FileError, FileProblem, quoted
from freqclear.files.json_documents import REQUIRED, WRONG_TYPES
from freqclear.files.options import ReadOptions
from freqclear.files.units import Measure, NumberReader, proven_decimal_marks

if TYPE_CHECKING:
    from freqclear.console.edit_conflicts import Conflict


# MERGED: Form inputs made from a document's fields, and the document that comes back.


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
"""`pairs` takes a figure for each name. `numbers` takes that, or one figure."""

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
_IN_STEPS = {"above_mw": "output", "off_h": "time off"}
_UPLOAD_OPTIONS = {*ReadOptions.model_fields, "provider"}

_QUOTED = r'"(?:[^"]|"")*"'
_OPENING = rf"[\s\u200b\ufeff]*(?:{_QUOTED})?"
_WITH_NO_FIGURES = re.compile(rf"{_OPENING}[^,;]*")
# A comma between digits is part of a figure, unless that has had its decimal point.
_WITH_FIGURES = re.compile(rf"{_OPENING}(?:\d*\.\d+|\d+(?:,\d+)*|[^,;])*")
_PAIR = re.compile(rf"((?:{_QUOTED})?[^=]*)(=?)(.*)")
# A field's name in a message. What is in quotes is the user's own text, and is passed over.
_FIELD = re.compile(
    r"""(?<!\w)(?:'.*?'|".*?")(?!\w)|(?<![\w/])((?:\w+(?:\[\d+])?\.)?[a-z]+(?:_[a-z]+)+)\b"""
)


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
    example: str = "NAME=NUMBER"
    """Of its pairs, for a refusal to show."""

    @property
    def group(self) -> str:
        return self.name.rpartition(".")[0]

    @property
    def unit(self) -> str:
        return self.own_unit or _UNITS.get(self._ending, "")

    @property
    def label(self) -> str:
        parts = self.name.removesuffix(self._ending).replace(".", "_").split("_")
        text = self.own_label or " ".join(_LABELS.get(part, part) for part in parts)
        return text[0].upper() + text[1:]

    def read(self, text: str) -> object:
        """As a cell of a file is read. Raises `CellError`, which says how to write it."""
        if self.control == "choice":  # Nobody typed it, and a stored name may end in a space.
            return text
        text = strip_blanks(text)
        if self.reader:
            return self.reader(text)
        if self.control == "list":
            return _read_list(text)
        if self.control == "pairs" or (self.control == "numbers" and "=" in text):
            return {name: self.read_item(value) for name, value in read_pairs(text, self.example)}
        if self.control == "numbers":
            return self.read_item(text)
        if self.control in ("number", "flag"):
            return self._scalar(text)
        if self.control == "datetime-local" and not re.match(r"\d{4}-\d\d-\d\d.\d\d:", text):
            raise CellError(
                f"{quoted(text)} is not a date and a time; write it like 2027-01-10 14:00"
            )
        # Quotes keep the spaces at the ends of a name that an earlier release stored.
        name = _unquoted(text)
        return name if self.control == "text" and name != strip_blanks(name) else text

    def read_item(self, text: str) -> object:
        """One of several figures in an input, where a comma could also part two of them."""
        if proven_decimal_marks([text := strip_blanks(text)]) == {"comma"}:
            raise CellError(
                f"the comma in {quoted(text)} could be a decimal mark, or could separate two "
                "figures; write a decimal point, or put a space after the comma"
            )
        return self._scalar(text)

    def _scalar(self, text: str) -> object:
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
    def _ending(self) -> str:
        return next((ending for ending in _UNITS if self.name.endswith(ending)), "")


def inputs_of(model: type[BaseModel], prefix: str = "") -> Iterator[Input]:
    for short_name, info in model.model_fields.items():
        name, options = prefix + short_name, list(union_members(info.annotation))
        if isinstance(options[0], type) and issubclass(options[0], BaseModel):
            yield from inputs_of(options[0], f"{name}.")
            continue
        default = None if info.is_required() or info.default_factory else info.default
        yield Input(
            name,
            _control(options),
            help=re.sub(r"`(.*?)`", partial(_as_shown, model), info.description or ""),
            default=input_text(default),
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
    """A value as its input holds it. `read` gives the same value back."""
    match value:
        case None:
            return ""
        case bool():
            return "yes" if value else "no"
        case float():
            return repr(value).removesuffix(".0")
        case list():
            return ", ".join(map(_as_item, value))
        case dict():
            return ", ".join(
                f"{_as_item(x, ',;=')}={input_text(each)}" for x, each in value.items()
            )
    return str(value)


def _as_item(name: str, separators: str = ",;") -> str:
    """In quotes, as in CSV, if it would otherwise be split or trimmed."""
    is_plain = name == strip_blanks(name) and not {*separators, '"'} & set(name)
    return name if is_plain else '"' + name.replace('"', '""') + '"'


def _unquoted(item: str) -> str:
    return item[1:-1].replace('""', '"') if re.fullmatch(_QUOTED, item) else item


def split_items(text: str) -> list[str]:
    """In `nuclear=1,800, link=900`, only the second comma ends an item."""
    return _items(text, _WITH_FIGURES)


def _items(text: str, item: re.Pattern[str]) -> list[str]:
    return list(filter(None, map(strip_blanks, item.findall(text))))


def _read_list(text: str) -> list[str]:
    names = list(map(_unquoted, _items(text, _WITH_NO_FIGURES)))
    _require_once(names)
    return names


def read_pairs(text: str, example: str, *, needs_values: bool = True) -> list[tuple[str, str]]:
    """Each name with the text of its value. A refusal says to write it like the `example`."""
    pairs = []
    for item in split_items(text):
        written, equals, value = (strip_blanks(x) for x in _PAIR.findall(item)[0])
        if "=" in value or re.search(r"\d,\d", re.sub(_QUOTED, "", written)):
            cause = "runs together; put a comma and a space between items, and use a decimal point"
        elif not written or (needs_values and not equals and not written[0].isalpha()):
            cause = "has no name"
        elif needs_values and not value:
            cause = "has no figure"
        else:
            pairs.append((_unquoted(written), value))
            continue
        raise CellError(f"{quoted(item)} {cause}; write it like {example}")
    _require_once([name for name, _ in pairs])
    return pairs


def _require_once(names: list[str]) -> None:
    """A second spelling is left to the document's checks, which know those that are stored."""
    for name, count in Counter(names).most_common(1):
        if count > 1:
            raise CellError(f"{quoted(name)} is given twice; give it once")


class _UploadError(FileError):
    """A fault in a form's file. It is in the file's own words, and is at none of the inputs."""


@contextmanager
def reading_upload() -> Iterator[None]:
    """For the file of a form that has other inputs too, while the form is `catching`."""
    try:
        yield
    except FileError as error:
        raise _UploadError(error.problems) from None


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
    is_late: bool = False
    """Whether it was refused as the gate has closed, so that no correction would help."""
    seen: str = ""
    """What it showed when its page was made, if it edits something. `colleagues` reads it."""
    conflict: "Conflict | None" = None
    file_name: str = ""
    """Of the file that it was sent with."""
    is_offer: bool = False
    """Whether an offer's faults may be its own. Any other form lists them."""
    offer_id: str | None = None
    """Set once its offer has been read. From then on a fault may be another offer's."""

    def __getitem__(self, name: str) -> Input:
        return {each.name: each for each in self.inputs}[name]

    def parts(self, stem: str) -> list[str]:
        """The names of its groups of inputs that start with this."""
        outer = (each.group for each in self.inputs)
        return list(dict.fromkeys(name for name in outer if name.partition("[")[0] == stem))

    def is_filled(self, part: str) -> bool:
        return any(name.rpartition(".")[0] == part for name in self.typed)

    def fill(self, posted: Mapping[str, object]) -> "Form":
        self.seen, self.file_name = str(posted.get("seen", "")), str(posted.get("file", ""))
        texts = {each.name: posted.get(self.prefix + each.name) for each in self.inputs}
        self.typed = {
            name: " ".join(text.splitlines())
            for name, text in texts.items()
            if isinstance(text, str) and strip_blanks(text)
        }
        return self

    def show(self, document: Mapping[str, Any]) -> "Form":
        for each in self.inputs:
            outer, _, inner = each.name.partition(".")
            value = (document.get(outer) or {}).get(inner) if inner else document.get(outer)
            if each.control == "text" and isinstance(value, str) and value != strip_blanks(value):
                value = _as_item(value)
            if value is not None:
                self.typed[each.name] = input_text(value)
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
        """Keep a refusal to show with the form, in place of an error page.

        Without `beside_inputs`, the refusal is of a file, and the inputs are only its options.
        """
        try:
            yield
        except (FileError, RequestError) as error:
            problem = (
                error if isinstance(error, RequestError) else RequestError.listing(error.problems)
            )
            self.status, self.is_late = problem.status, problem.code == "gate-closed"
            is_typed = beside_inputs and self.inputs and not isinstance(error, _UploadError)
            found = problem.errors or [FileProblem(None, None, problem.detail)]
            # Where an input takes two forms, the one that was not meant also objects, to the type.
            for each in sorted(found, key=lambda each: each.message in WRONG_TYPES):
                (self._refuse_typed if is_typed else self._refuse_upload)(each)

    def _refuse_typed(self, problem: FileProblem) -> None:
        path, message = problem.field or "", problem.message
        name, inside = self._input_at(path)
        group = self._group_at(path) if name is None else self[name].group
        named = self._by_field(group)
        required = [x.name for x in named.values() if x.required and x.group == group]
        if name is None and message == REQUIRED and group and required:  # The whole group is empty.
            self.errors |= dict.fromkeys(required, message)
            return
        if name is None and (first := path if path in named else _first_named(message, named)):
            name, message = named[first].name, message.removeprefix(f"{first}: ")
        if name and name not in self.typed and message in WRONG_TYPES:
            message = REQUIRED
        message = _in_labels(message, named, others=True)
        if name and self._is_own(problem.offer):
            self.errors.setdefault(name, _within(inside) + message)
            return
        offer = None if self._is_own(problem.offer) else problem.offer
        last = re.sub(r"\[\d+]", "", path).rpartition(".")[2].strip("_")
        label = self[name].label if name else last and Input(last).label
        self.problems.append(replace(problem, field=label or None, offer=offer, message=message))

    def _is_own(self, offer: str | None) -> bool:
        """Whether a fault of this offer, or of none, is one of what was typed."""
        if offer is None or not self.is_offer:
            return offer is None
        return self.offer_id in (None, offer)

    def _refuse_upload(self, problem: FileProblem) -> None:
        options = {x: y for x, y in self._by_field("").items() if x in _UPLOAD_OPTIONS}
        said = re.match(r"option (\w+): ", problem.message)
        at, _ = self._input_at(problem.field or "")
        name = said[1] if said else (at or "").rpartition(".")[2]
        message = _in_labels(problem.message, options, others=False)
        if name in options and problem.row is None and problem.offer is None:
            self.errors.setdefault(
                options[name].name, message.partition(": ")[2] if said else message
            )
        else:
            self.problems.append(replace(problem, message=message))

    def _input_at(self, path: str) -> tuple[str | None, str]:
        """The input that a path into the document leads to, and the rest of the path."""
        names = {each.name for each in self.inputs}
        parts, own = path.split("."), self._own_parts(path)
        for start in range(len(parts)):
            for end in range(len(parts), start, -1):
                if (name := ".".join(own[start:end])) in names:
                    return name, ".".join(parts[end - 1 :]).removeprefix(own[end - 1])
        return None, ""

    def _group_at(self, path: str) -> str:
        groups = {each.group for each in self.inputs}
        return next((part for part in reversed(self._own_parts(path)) if part in groups), "")

    def _own_parts(self, path: str) -> list[str]:
        """`periods[3]` is the group `periods`, unless the form has a group for that item."""
        groups = {each.group for each in self.inputs}
        return [x if x in groups else re.sub(r"\[\d+]", "", x) for x in path.split(".")]

    def _by_field(self, group: str) -> dict[str, Input]:
        """By the last part of their names. Where several share that, the group's own."""
        ranked = sorted(self.inputs, key=lambda each: each.group == group)
        return {each.name.rpartition(".")[2]: each for each in ranked}


def _first_named(message: str, inputs: Mapping[str, Input]) -> str | None:
    """The first field that a message names. A plain word counts only at its start."""
    head = re.match(r"(?:\w+ '.*?': )?(\w+)(?::| is )|\w+ (id) '", message)
    fields = [*(head.groups() if head else ()), *_FIELD.findall(message)]
    return next((each for each in fields if each in inputs), None)


def _in_labels(message: str, inputs: Mapping[str, Input], *, others: bool) -> str:
    """With labels for the fields of these inputs and, if `others`, plain words for the rest."""

    def label(found: re.Match[str]) -> str:
        name = (found[1] or "").rpartition(".")[2]
        if name in inputs:
            own = inputs[name]
            is_shared = any(x.label == own.label and x.unit != own.unit for x in inputs.values())
            return f'"{own.label} ({own.unit})"' if is_shared else f'"{own.label}"'
        return _in_words(name) if name and others else found[0]

    return _FIELD.sub(label, message)


def _in_words(name: str) -> str:
    """A field that has no input of its own."""
    return _IN_STEPS.get(name) or Input(name).label.lower()


def _within(path: str) -> str:
    """Which of an input's items a path leads to: `[1].price`, or `.nuclear`."""
    if not (item := re.fullmatch(r"\[(\d+)](?:\.(\w+))?", path)):
        return f"{quoted(path[1:])}: " if path else ""
    whose = f"the {_in_words(item[2])} of " if item[2] else ""
    return f"{whose}item {int(item[1]) + 1}: "


# MERGED: Lists of figures in one input, as in `2; 4.5` or `100 at 8; 200 at 3`.


def read_figures(figure: Input, text: str) -> object:
    """One figure, or a list of several."""
    items = split_items(text)
    for item in items:
        # Even 100,200 and 100 200, which a single figure would take as thousands.
        if mark := re.search(r"\d(,|\s)\d", item):
            raise CellError(
                f"the {'comma' if mark[1] == ',' else 'space'} in {quoted(item)} could be part of "
                "one figure, or could separate two; write two like 2; 4, and one like 2.4 or 2400"
            )
    figures = list(map(figure.read, items))
    return figures[0] if len(figures) == 1 else figures


def read_steps(size: Input, price: Input, text: str) -> list[dict[str, object]]:
    steps = []
    for item in split_items(text):
        if len(pair := re.split(r"\bat\b|[@=]", item)) != 2:
            cause = "runs steps together" if len(pair) > 2 else "is not a step"
            raise CellError(f"{quoted(item)} {cause}; write it like 100 at 8; 200 at 9.5")
        steps.append({size.name: size.read_item(pair[0]), price.name: price.read_item(pair[1])})
    return steps


def write_figures(items: Iterable[float | Iterable[float]]) -> str | None:
    """Figures, or pairs of them."""
    pairs = (each if isinstance(each, Iterable) else [each] for each in items)
    return "; ".join(" at ".join(map(input_text, pair)) for pair in pairs) or None


# MERGED: Inputs that repeat in a form, such as an auction's products or a unit's responses.


Typed = dict[str, str]
"""A form's values, by input."""


@dataclass(frozen=True)
class RepeatedGroup:
    """They are named `stem`, `stem[1]` and so on, as errors name the items of a list."""

    stem: str
    most: int
    identity: tuple[str, ...] = ()
    """The fields that tell one group from another."""

    def names(self, count: int) -> list[str]:
        return list(map(self._name, range(min(count, self.most))))

    def inputs(self, of_one: Iterable[Input], count: int) -> Iterator[Input]:
        labelled = [replace(each, own_label=each.label, required=False) for each in of_one]
        for group in self.names(count):
            yield from (replace(each, name=f"{group}.{each.name}") for each in labelled)

    def closed_up(self, posted: Mapping[str, str]) -> tuple[dict[str, str], int]:
        """The posted fields with no empty group before a filled one, and how many are filled."""
        pattern = re.compile(rf"({self.stem}(?:\[\d{{1,3}}])?)\.(.+)")
        fields: dict[str, str] = {}
        filled: dict[str, dict[str, str]] = {}
        for name, text in posted.items():
            if not (match := pattern.fullmatch(name)):
                fields[name] = text
            elif strip_blanks(text):
                filled.setdefault(match[1], {})[match[2]] = text
        # Two people's groups together may have stood at places past the last.
        groups = [filled[name] for name in sorted(filled, key=self._place)]
        if len(groups) > self.most:
            raise RequestError("invalid", f"a form takes at most {self.most} {self.stem} sections")
        for group, typed in zip(self.names(len(groups)), groups, strict=True):
            fields |= {f"{group}.{name}": text for name, text in typed.items()}
        return fields, len(groups)

    def lined_up(self, then: Typed, *later: Typed) -> list[Typed]:
        """These versions of a form's values, with each group at the same place in them all.

        Removing a group moves the next ones up, so places alone would mix two groups' values.
        """
        earlier = self._identities(then)
        places, versions = list(earlier), [then]
        for typed in later:
            own = self._identities(typed)
            is_in_place = len(own) == len(earlier) and all(
                new == old or new not in earlier for new, old in zip(own, earlier, strict=True)
            )
            if not is_in_place:
                places += [each for each in own if each not in places]
                typed = self._moved(typed, list(map(places.index, own)))
            versions.append(typed)
        return versions

    def with_room(self, inputs: list[Input], *versions: Typed) -> list[Input]:
        """These inputs, with as many more groups as any of those values need."""
        used = {name.rpartition(".")[0] for typed in versions for name in typed}
        first = [each for each in inputs if each.group == self.stem]
        lacking = used - {each.group for each in inputs} - {""}
        return inputs + [
            replace(each, name=group + each.name.removeprefix(self.stem))
            for group in sorted(lacking, key=self._place)
            for each in first
        ]

    def numbered(self, group: str) -> str:
        """`response 2` for `response[1]`."""
        return f"{self.stem} {self._place(group) + 1}"

    def _identities(self, typed: Typed) -> list[tuple[object, ...]]:
        """A group that repeats another is told from it by a count, so that neither is lost."""
        filled = {name.rpartition(".")[0] for name in typed}
        found = [
            tuple(typed.get(f"{group}.{name}", "0") for name in self.identity)
            for group in self.names(self.most)
            if group in filled
        ]
        return [(*each, found[:place].count(each)) for place, each in enumerate(found)]

    def _moved(self, typed: Typed, places: list[int]) -> Typed:
        moved = {}
        for name, text in typed.items():
            group, dot, field = name.rpartition(".")
            moved[(group and self._name(places[self._place(group)])) + dot + field] = text
        return moved

    def _name(self, place: int) -> str:
        return f"{self.stem}[{place}]" if place else self.stem

    def _place(self, group: str) -> int:
        return int(group.removeprefix(self.stem).strip("[]") or 0)

    def take(self, document: dict[str, Any]) -> list[dict[str, Any]]:
        """Out of what a form has read."""
        return [document.pop(name) for name in self.names(self.most) if name in document]

    def spread(self, items: list[dict[str, Any]]) -> dict[str, Any]:
        """For a form to show."""
        return dict(zip(self.names(len(items)), items, strict=True))
