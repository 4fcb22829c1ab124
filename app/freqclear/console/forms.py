"""Forms: the text in each input, the document that it makes, and the errors beside the inputs.

A route binds the posted fields to its form, and does its work inside `catch_errors`. If that is
refused, the route falls through and renders the page again, with what was typed and what is wrong:

    form = Form(inputs).bind(post.fields)
    with form.catch_errors():
        store(validate(Document, form.parse()))
        return redirect(...)
    return render(call.request, "page", form=form)
"""

import base64
import gzip
import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any, Self

from clearing.documents.names import strip_blanks
from freqclear.console.inputs import Input, input_text, quote_name
from freqclear.errors import RequestError
from freqclear.files.cells import CellError
from freqclear.files.decoding import gunzip
from freqclear.files.errors import MAX_FILE_BYTES, FileError, FileProblem, quoted
from freqclear.files.json_documents import REQUIRED, WRONG_TYPES
from freqclear.files.options import ReadOptions
from freqclear.market.history import Event

Values = dict[str, str]
"""The text in a form's inputs, by their names. Empty inputs are left out."""

_UPLOAD_OPTIONS = {*ReadOptions.model_fields, "provider"}
_STEP_FIELD_WORDS = {"above_mw": "output", "off_h": "time off"}
_LIST_INDEX = re.compile(r"\[\d+]")
# A field's name in an error message. Quoted text is the user's own, and is matched to be skipped.
_FIELD_NAME = re.compile(
    r"""(?<!\w)(?:'.*?'|".*?")(?!\w)|(?<![\w/])((?:\w+(?:\[\d+])?\.)?[a-z]+(?:_[a-z]+)+)\b"""
)


@dataclass(frozen=True)
class Clash:
    """One value that someone else changed after a form was shown."""

    label: str
    was: str
    now: str
    yours: str | None
    """None if the form did not change the value too."""


@dataclass
class Conflict:
    """Why an out-of-date form was refused. `edit_conflicts` finds these."""

    clashes: list[Clash] = field(default_factory=list)
    stored: Values = field(default_factory=dict)
    """What is stored now. The form is compared with this when it is next posted."""
    advice: str = "Check this, then send the form again if you still mean to."
    events: list[Event] = field(default_factory=list)
    is_in_open_days: bool = False
    """Whether the clashes are in a schedule's open auctions, rather than in its own settings."""


@dataclass
class Form:
    """Inputs, what was typed in them, and what is wrong with it."""

    inputs: list[Input] = field(default_factory=list)
    values: Values = field(default_factory=dict)
    prefix: str = ""
    """Starts each input's name in the HTML, to tell the forms of one page apart."""
    errors: dict[str, str] = field(default_factory=dict)
    """Messages by the name of their input."""
    problems: list[FileProblem] = field(default_factory=list)
    """Errors that belong to no input."""
    status: int | None = None
    """The HTTP status, if the form was refused."""
    is_gate_closed: bool = False
    """Whether it was refused because the gate has closed, so that editing it would not help."""
    snapshot: str = ""
    """What it showed when its page was rendered. See `edit_conflicts`."""
    conflict: Conflict | None = None
    file_name: str = ""
    """The name of the file that was posted with it."""
    is_offer: bool = False
    """Whether it edits an offer. Other forms never put an offer's error beside an input."""
    offer_id: str | None = None
    """The id of its offer, once known. Errors in other offers are then listed apart."""

    def __getitem__(self, name: str) -> Input:
        return {each.name: each for each in self.inputs}[name]

    def groups(self, stem: str) -> list[str]:
        """The names of its groups that are `stem`, `stem[1]` and so on."""
        groups = dict.fromkeys(each.group for each in self.inputs)
        return [name for name in groups if name.partition("[")[0] == stem]

    def is_filled(self, group: str) -> bool:
        return any(name.rpartition(".")[0] == group for name in self.values)

    def bind(self, posted: Mapping[str, object]) -> Self:
        """Take the text of each input from a request's fields."""
        self.snapshot, self.file_name = str(posted.get("seen", "")), str(posted.get("file", ""))
        texts = {each.name: posted.get(self.prefix + each.name) for each in self.inputs}
        self.values = {
            name: " ".join(text.splitlines())
            for name, text in texts.items()
            if isinstance(text, str) and strip_blanks(text)
        }
        return self

    def prefill(self, document: Mapping[str, Any]) -> Self:
        """Write a document's values into the inputs."""
        for each in self.inputs:
            outer, _, inner = each.name.partition(".")
            value = (document.get(outer) or {}).get(inner) if inner else document.get(outer)
            if each.control == "text" and isinstance(value, str) and value != strip_blanks(value):
                value = quote_name(value)
            if value is not None:
                self.values[each.name] = input_text(value)
        return self

    def parse(self) -> dict[str, Any]:
        """Parse the inputs into a document that is not yet validated. Use `catch_errors`."""
        document: dict[str, Any] = {}
        problems = []
        for name, text in self.values.items():
            each = self[name]
            holder = document.setdefault(each.group, {}) if each.group else document
            try:
                holder[each.field] = each.parse(text)
            except CellError as error:
                problems.append(FileProblem(None, None, str(error), name))
        if problems:
            raise FileError(problems)
        return document

    @contextmanager
    def catch_errors(self, *, is_upload: bool = False) -> Iterator[None]:
        """Keep a refusal to show with the form, in place of an error page.

        With `is_upload`, the errors are in the form's file, and its inputs are only read options.
        """
        try:
            yield
        except (FileError, RequestError) as error:
            refusal = (
                RequestError.listing(error.problems) if isinstance(error, FileError) else error
            )
            self.status, self.is_gate_closed = refusal.status, refusal.code == "gate-closed"
            is_in_file = is_upload or not self.inputs or isinstance(error, _UploadError)
            problems = refusal.errors or [FileProblem(None, None, refusal.detail)]
            # A field with two possible types also has a "wrong type" error from the other one.
            # Those go last, as an input keeps only its first error.
            for each in sorted(problems, key=lambda each: each.message in WRONG_TYPES):
                (self._add_file_error if is_in_file else self._add_input_error)(each)

    def _add_input_error(self, problem: FileProblem) -> None:
        """Put an error beside the input that its path or its message names, or else list it."""
        path, message = problem.field or "", problem.message
        name, item_path = self._input_at(path)
        group = self._group_at(path) if name is None else self[name].group
        inputs = self._inputs_by_field(group)
        required = [x.name for x in inputs.values() if x.required and x.group == group]
        if name is None and message == REQUIRED and group and required:  # The whole group is empty.
            self.errors |= dict.fromkeys(required, message)
            return
        if name is None and (first := path if path in inputs else _first_field_in(message, inputs)):
            name, message = inputs[first].name, message.removeprefix(f"{first}: ")
        if name and name not in self.values and message in WRONG_TYPES:
            message = REQUIRED
        message = _with_labels(message, inputs, reword_others=True)
        is_own = problem.offer is None or (self.is_offer and self.offer_id in (None, problem.offer))
        if name and is_own:
            self.errors.setdefault(name, _item_prefix(item_path) + message)
            return
        last = _LIST_INDEX.sub("", path).rpartition(".")[2].strip("_")
        label = self[name].label if name else last and Input(last).label
        offer = None if is_own else problem.offer
        self.problems.append(replace(problem, field=label or None, offer=offer, message=message))

    def _add_file_error(self, problem: FileProblem) -> None:
        """List an error in the file. One that is about a read option goes beside that input."""
        options = {x: y for x, y in self._inputs_by_field("").items() if x in _UPLOAD_OPTIONS}
        prefix = re.match(r"option (\w+): ", problem.message)
        name, _ = self._input_at(problem.field or "")
        option = prefix[1] if prefix else (name or "").rpartition(".")[2]
        message = _with_labels(problem.message, options, reword_others=False)
        if option in options and problem.row is None and problem.offer is None:
            message = message.partition(": ")[2] if prefix else message
            self.errors.setdefault(options[option].name, message)
        else:
            self.problems.append(replace(problem, message=message))

    def _input_at(self, path: str) -> tuple[str | None, str]:
        """Find the input that a path into the document leads to, and the rest of the path."""
        names = {each.name for each in self.inputs}
        parts, form_parts = path.split("."), self._split_path(path)
        for start in range(len(parts)):
            for end in range(len(parts), start, -1):
                if (name := ".".join(form_parts[start:end])) in names:
                    return name, ".".join(parts[end - 1 :]).removeprefix(form_parts[end - 1])
        return None, ""

    def _group_at(self, path: str) -> str:
        groups = {each.group for each in self.inputs}
        return next((part for part in reversed(self._split_path(path)) if part in groups), "")

    def _split_path(self, path: str) -> list[str]:
        """Split at dots. `periods[3]` becomes `periods`, unless the form has a group for it."""
        groups = {each.group for each in self.inputs}
        return [x if x in groups else _LIST_INDEX.sub("", x) for x in path.split(".")]

    def _inputs_by_field(self, group: str) -> dict[str, Input]:
        """Where several groups have a field of one name, the input in `group` wins."""
        return {x.field: x for x in sorted(self.inputs, key=lambda each: each.group == group)}


class _UploadError(FileError):
    """An error in a form's file, which must not be taken for an error in one of its inputs."""


@contextmanager
def reading_upload() -> Iterator[None]:
    """Inside `Form.catch_errors`, mark errors as the file's, in a form with other inputs too."""
    try:
        yield
    except FileError as error:
        raise _UploadError(error.problems) from None


def _first_field_in(message: str, inputs: Mapping[str, Input]) -> str | None:
    """Find the first field that a message names. A one-word field counts only at its start."""
    head = re.match(r"(?:\w+ '.*?': )?(\w+)(?::| is )|\w+ (id) '", message)
    fields = [*(head.groups() if head else ()), *_FIELD_NAME.findall(message)]
    return next((each for each in fields if each in inputs), None)


def _with_labels(message: str, inputs: Mapping[str, Input], *, reword_others: bool) -> str:
    """Replace field names by their inputs' labels, and optionally the rest by plain words."""

    def label(found: re.Match[str]) -> str:
        name = (found[1] or "").rpartition(".")[2]
        if name in inputs:
            own = inputs[name]
            is_shared = any(x.label == own.label and x.unit != own.unit for x in inputs.values())
            return f'"{own.label} ({own.unit})"' if is_shared else f'"{own.label}"'
        return _field_words(name) if name and reword_others else found[0]

    return _FIELD_NAME.sub(label, message)


def _field_words(name: str) -> str:
    return _STEP_FIELD_WORDS.get(name) or Input(name).label.lower()


def _item_prefix(path: str) -> str:
    """Say which item of an input an error is in, from a path such as `[1].price` or `.nuclear`."""
    if not (item := re.fullmatch(r"\[(\d+)](?:\.(\w+))?", path)):
        return f"{quoted(path[1:])}: " if path else ""
    whose = f"the {_field_words(item[2])} of " if item[2] else ""
    return f"{whose}item {int(item[1]) + 1}: "


@dataclass(frozen=True)
class RepeatedGroup:
    """A group of inputs that repeats, such as an auction's products or a unit's responses.

    The groups are named `stem`, `stem[1]` and so on, as validation errors name a list's items.
    """

    stem: str
    max_count: int
    key_fields: tuple[str, ...] = ()
    """The fields that identify a group, wherever it stands in the list."""

    def names(self, count: int) -> list[str]:
        return list(map(self._name, range(min(count, self.max_count))))

    def title(self, group: str) -> str:
        """`response 2` for `response[1]`."""
        return f"{self.stem} {self._index(group) + 1}"

    def inputs(self, of_one: Iterable[Input], count: int) -> list[Input]:
        optional = [replace(each, required=False) for each in of_one]
        return [each.in_group(group) for group in self.names(count) for each in optional]

    def by_group(self, items: list[dict[str, Any]]) -> dict[str, Any]:
        """Turn a list into groups, for `Form.prefill`."""
        return dict(zip(self.names(len(items)), items, strict=True))

    def take(self, document: dict[str, Any]) -> list[dict[str, Any]]:
        """Remove the groups from a parsed form, and return them as a list."""
        return [document.pop(name) for name in self.names(self.max_count) if name in document]

    def compact(self, posted: Mapping[str, str]) -> tuple[dict[str, str], int]:
        """Renumber the filled groups of a request from 0. Return its fields, and their count."""
        pattern = re.compile(rf"({self.stem}(?:\[\d{{1,3}}])?)\.(.+)")
        fields: dict[str, str] = {}
        filled: dict[str, Values] = {}
        for name, text in posted.items():
            if not (match := pattern.fullmatch(name)):
                fields[name] = text
            elif strip_blanks(text):
                filled.setdefault(match[1], {})[match[2]] = text
        # After an edit conflict the form holds two people's groups, so an index may pass the limit.
        groups = [filled[name] for name in sorted(filled, key=self._index)]
        if len(groups) > self.max_count:
            message = f"a form takes at most {self.max_count} {self.stem} sections"
            raise RequestError("invalid", message)
        for group, values in zip(self.names(len(groups)), groups, strict=True):
            fields |= {f"{group}.{name}": text for name, text in values.items()}
        return fields, len(groups)

    def align(self, original: Values, *edited: Values) -> list[Values]:
        """Return these versions of a form with each group at the same index in all of them.

        Removing a group moves the next ones up, so comparing by index would mix two groups.
        """
        original_keys = self._keys(original)
        all_keys, versions = list(original_keys), [original]
        for values in edited:
            keys = self._keys(values)
            is_in_place = len(keys) == len(original_keys) and all(
                new == old or new not in original_keys
                for new, old in zip(keys, original_keys, strict=True)
            )
            if not is_in_place:
                all_keys += [each for each in keys if each not in all_keys]
                values = self._reindex(values, list(map(all_keys.index, keys)))
            versions.append(values)
        return versions

    def extend(self, inputs: list[Input], *versions: Values) -> list[Input]:
        """Return these inputs, with as many more groups as any of the versions needs."""
        used = {name.rpartition(".")[0] for values in versions for name in values}
        first = [each for each in inputs if each.group == self.stem]
        missing = used - {each.group for each in inputs} - {""}
        return inputs + [
            replace(each, name=f"{group}.{each.field}")
            for group in sorted(missing, key=self._index)
            for each in first
        ]

    def _keys(self, values: Values) -> list[tuple[object, ...]]:
        """Each filled group's key fields, and a count that tells duplicates apart."""
        filled = {name.rpartition(".")[0] for name in values}
        keys = [
            tuple(values.get(f"{group}.{name}", "0") for name in self.key_fields)
            for group in self.names(self.max_count)
            if group in filled
        ]
        return [(*key, keys[:index].count(key)) for index, key in enumerate(keys)]

    def _reindex(self, values: Values, new_indices: list[int]) -> Values:
        moved = {}
        for name, text in values.items():
            group, dot, field = name.rpartition(".")
            moved[(group and self._name(new_indices[self._index(group)])) + dot + field] = text
        return moved

    def _name(self, index: int) -> str:
        return f"{self.stem}[{index}]" if index else self.stem

    def _index(self, group: str) -> int:
        return int(group.removeprefix(self.stem).strip("[]") or 0)


def encode_hidden(data: bytes) -> str:
    """Compress bytes into text for a hidden input."""
    return base64.urlsafe_b64encode(gzip.compress(data, compresslevel=6)).decode()


def decode_hidden(text: str) -> bytes:
    """Undo `encode_hidden`, or raise `ValueError`.

    It stops one byte past the limit on a file's size, so that the caller's reader refuses it.
    """
    return gunzip(base64.urlsafe_b64decode(text), MAX_FILE_BYTES + 1)
