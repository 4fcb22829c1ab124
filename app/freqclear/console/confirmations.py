"""Confirmation pages, shown before a step that is easy to take by mistake.

An `ask_if_...` function raises an error, which rolls back any transaction and which the route turns
into a page. So nothing is stored until the user confirms, and no script is needed. The page posts
the same form again, with hidden fields that mark it as confirmed and that stand in for its file.
The confirmation is therefore checked, and timed against the gate, as any other request is.
"""

import re
from collections import Counter
from collections.abc import AsyncIterator, Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta
from typing import Annotated, Any, TypeVar

from fastapi import Depends, Response
from fastapi.concurrency import run_in_threadpool
from pydantic_core import from_json

from clearing.documents.periods import Period
from clearing.documents.terms import Terms
from freqclear.console import formatting
from freqclear.console.formatting import term_label, term_value
from freqclear.console.forms import Form, decode_hidden, encode_hidden
from freqclear.console.inputs import input_text
from freqclear.console.rendering import render
from freqclear.console.sessions import MAX_FIELD_BYTES, AnyoneUnqueued, Post, Posted
from freqclear.db.database import now
from freqclear.errors import RequestError
from freqclear.files.offer_ids import natural_key
from freqclear.files.periods import PeriodIndex
from freqclear.market.auction_documents import ForecastChange, ForecastChanges, LastChange
from freqclear.market.auctions import Auction
from freqclear.market.changes import Overwrite
from freqclear.market.clearings.corrections import NewCorrection
from freqclear.market.forecasts import warn_of_new_losses
from freqclear.market.schedules import Schedule
from freqclear.market.what_ifs import WhatIf
from freqclear.web.bodies import Upload
from freqclear.web.calls import Call

M = TypeVar("M", bound=ForecastChanges)

_CHUNK_NAME = re.compile(r"changes-\d+")
# The limit on a field's size counts its name too, and applies after URL encoding.
_CHUNK_LENGTH = MAX_FIELD_BYTES - 1_000
# About 20 MiB of gzip, which leaves room within the limit on a form's fields.
_MAX_CHUNKS = 440
_DIGEST_FIELD, _MEDIA_TYPE_FIELD = "changes-seen", "file-type"
_MAX_PREVIEW_ROWS = 500


@dataclass(eq=False)
class UnconfirmedError(Exception):
    """A question that `confirm.html` must ask first."""

    question: str
    reasons: list[str]
    answer: str
    """The label of the button that goes ahead."""
    fields: Mapping[str, str]
    """The posted form, with whatever marks it as confirmed. Both buttons post these again."""


def is_declined(post: Post) -> bool:
    """Whether "Go back" was pressed. The route then shows its form as it was filled in."""
    return "go-back" in post.fields


def confirmed_document(model: type[M], post: Post) -> M | None:
    """The document that a confirmation carries, or None if this post is not one."""
    return Upload(_unpack(post.fields)).document(model) if _carries_document(post) else None


def ask_if_before_gate(post: Post, auction: Auction) -> None:
    """Ask before clearing early. The answer names the gate, so it lapses if the gate is moved."""
    closure = auction.gate_closure
    if auction.state != "open" or closure is None or post.fields.get("gate") == closure.isoformat():
        return
    reasons = [
        f"The gate was announced for {formatting.format_time(auction.terms.local(closure))}, "
        f"which is in {_rough_duration(closure - now())}.",
        "Clearing now closes it for good. Offers that providers have yet to send will be refused.",
        "To see a result and leave the gate open, try a what-if instead.",
    ]
    fields = post.fields | {"gate": closure.isoformat()}
    question, answer = "Clear ahead of the gate?", "Close the gate now, and clear"
    raise UnconfirmedError(question, reasons, answer, fields)


def ask_if_gate_has_passed(post: Post, changed: Auction) -> None:
    """Ask before moving the gate into the past, which closes it for good."""
    closure = changed.gate_closure
    if closure is None or changed.state == "open" or "has_passed" in post.fields:
        return
    reasons = [
        f"{formatting.format_time(changed.terms.local(closure))} has already passed.",
        "So the gate would close now, and it never opens again.",
        *(["The auction would then clear by itself."] if changed.clear_at_gate else []),
    ]
    fields = post.fields | {"has_passed": "yes"}
    raise UnconfirmedError("Close the gate now?", reasons, "Close the gate now", fields)


def ask_if_forecasts_add_losses(post: Post, old: Sequence[Period], new: Sequence[Period]) -> None:
    """Ask before adding a credible loss, whose name may be a misspelling of an existing one."""
    if (warnings := list(warn_of_new_losses(old, new))) and not _carries_document(post):
        changes = [change_between(x, y) for x, y in zip(old, new, strict=True) if x != y]
        raise _new_loss_question(warnings, _with_document(post, ForecastChanges(periods=changes)))


def ask_if_schedule_adds_losses(post: Post, old: Schedule, new: Schedule) -> None:
    warnings = list(warn_of_new_losses(old.ordinary_day.periods, new.ordinary_day.periods))
    if warnings and "adds_losses" not in post.fields:
        raise _new_loss_question(warnings, post.fields | {"adds_losses": "yes"}, " to every day")


def ask_if_what_if_has_warnings(
    post: Post, what_if: WhatIf, new_losses: list[str], notices: list[str]
) -> None:
    """Ask before a what-if starts, as its result has no place for its file's notices."""
    if not (new_losses or notices) or _carries_document(post):
        return
    fields = _with_document(post, what_if)
    if not new_losses:
        raise UnconfirmedError("Try the what-if like this?", notices, "Try the what-if", fields)
    asked = _new_loss_question(new_losses, fields, " to the what-if")
    raise replace(asked, reasons=new_losses + notices)


def ask_if_correction_has_warnings(
    post: Post, correction: NewCorrection, warnings: list[str]
) -> None:
    """Ask about what an upload would only mention, as a correction is published at once."""
    if warnings and not _carries_document(post):
        answer, fields = "Correct the result", _with_document(post, correction)
        raise UnconfirmedError(f"{answer} like this?", warnings, answer, fields)


def change_between(old: Period, new: Period) -> ForecastChange:
    """Keep only the values that differ, so as to undo no change made while a question is open."""
    values: dict[str, object] = {"id": new.id}
    for (name, was), (_, value) in zip(old, new, strict=True):
        if value != was:
            values[name] = dict(value.items() - was.items()) if isinstance(was, dict) else value
    return ForecastChange.model_validate(values)


def _new_loss_question(
    warnings: list[str], fields: Mapping[str, str], where: str = ""
) -> UnconfirmedError:
    answer = ("Add the loss" if len(warnings) == 1 else "Add the losses") + where
    return UnconfirmedError(f"{answer}?", warnings, answer, fields)


def _rough_duration(wait: timedelta) -> str:
    for unit, length in (("days", timedelta(days=1)), ("hours", timedelta(hours=1))):
        if wait >= 2 * length:
            return f"about {round(wait / length):,} {unit}"
    minutes = round(wait / timedelta(minutes=1))
    return f"about {minutes} minutes" if minutes > 1 else "a minute or so"


def _carries_document(post: Post) -> bool:
    return any(map(_CHUNK_NAME.fullmatch, post.fields))


def _with_document(post: Post, document: ForecastChanges) -> dict[str, str]:
    return post.fields | _pack(document.model_dump_json(exclude_unset=True).encode())


def _pack(data: bytes) -> dict[str, str]:
    """Put bytes in hidden fields, as a page cannot hand a file back to the browser."""
    text = encode_hidden(data)
    starts = range(0, len(text), _CHUNK_LENGTH)
    return {f"changes-{start}": text[start : start + _CHUNK_LENGTH] for start in starts}


def _unpack(fields: Mapping[str, str]) -> bytes:
    try:
        return decode_hidden("".join(fields[x] for x in fields if _CHUNK_NAME.fullmatch(x)))
    except ValueError:
        raise RequestError("invalid", "the form was damaged; go back and start again") from None


# An upload that overwrites offers, requirements or settings is previewed before it is stored.


async def _with_carried_file(call: AnyoneUnqueued, post: Posted) -> AsyncIterator[Post]:
    if post.upload or _MEDIA_TYPE_FIELD not in post.fields:
        yield post
        return
    async with call.service.uploads.turn(call.request.state.identity):
        data = await run_in_threadpool(_unpack, post.fields)
        yield replace(post, upload=Upload(data, post.fields[_MEDIA_TYPE_FIELD]))


PostedFile = Annotated[Post, Depends(_with_carried_file, scope="function")]
"""`Posted` for a route with a preview. A confirmation gets its file back from hidden fields."""


@dataclass(eq=False)
class UnconfirmedUploadError(Exception):
    """An upload whose changes `render_upload_preview` must show first."""

    overwrite: Overwrite
    provider: str | None


def ask_if_upload_changes(post: Post, overwrite: Overwrite, provider: str | None = None) -> None:
    """Ask, unless the upload changes nothing or this post confirms exactly these changes."""
    if overwrite.old != overwrite.new and post.fields.get(_DIGEST_FIELD) != overwrite.digest:
        raise UnconfirmedUploadError(overwrite, provider)


def render_upload_preview(
    call: Call,
    post: Post,
    options: Form,
    asked: UnconfirmedUploadError,
    notices: Sequence[str],
    owner: Auction | Schedule,
) -> Response:
    """Show what an upload would add, change and withdraw, with a button that confirms it."""
    upload, overwrite = post.require_upload(), asked.overwrite
    fields = options.values | {"action": post.action, _DIGEST_FIELD: overwrite.digest}
    chunks = _pack(upload.data)
    if has_file := len(chunks) <= _MAX_CHUNKS:
        fields |= chunks | {_MEDIA_TYPE_FIELD: upload.media_type, "file": options.file_name}
    is_schedule = isinstance(owner, Schedule)
    preview = _Preview(owner.ordinary_day if isinstance(owner, Schedule) else owner.terms, asked)
    is_asked_again = _DIGEST_FIELD in post.fields
    return render(
        call.request,
        "confirm_upload",
        412 if is_asked_again else 200,
        **{"schedule" if is_schedule else "auction": owner},
        provider=asked.provider,
        changes=overwrite,
        is_asked_again=is_asked_again,
        remarks=notices,
        fields=fields,
        has_file=has_file,
        withdrawn=preview.table(overwrite.withdrawn),
        changed=preview.table(overwrite.changed),
        added=preview.added(),
    )


class _Preview:
    """Writes the tables of `confirm_upload.html`."""

    def __init__(self, terms: Terms, asked: UnconfirmedUploadError) -> None:
        self._terms, self._periods = terms, PeriodIndex(terms)
        self._overwrite, self._provider = asked.overwrite, asked.provider
        self._last_changes = asked.overwrite.last_changes()

    def added(self) -> list[tuple[str, str]]:
        ids = sorted(self._overwrite.added, key=natural_key)[:_MAX_PREVIEW_ROWS]
        return [(id, self._contents(self._overwrite.new[id])) for id in ids]

    def table(self, ids: Sequence[str]) -> dict[str, object]:
        """List the latest changes first, as an old download lacks those. Count the rest."""
        last, ordered = self._last_changes, sorted(ids, key=natural_key)
        never = datetime.min.replace(tzinfo=UTC)
        ordered.sort(key=lambda id: last[id].at if id in last else never, reverse=True)
        rows = [
            (id, self._lines(id), self._who(last.get(id)), self._when(last.get(id)))
            for id in ordered[:_MAX_PREVIEW_ROWS]
        ]
        others = Counter(self._who(last.get(id)) for id in ordered[_MAX_PREVIEW_ROWS:])
        return {"rows": rows, "others": others}

    def _contents(self, document: str) -> str:
        return "; ".join(
            f"{term_label(name)}: {self._value(name, value)}"
            for name, value in from_json(document).items()
            if name == "price" or (value and name not in ("id", "provider"))
        )

    def _lines(self, id: str) -> list[str]:
        if id not in self._overwrite.new:
            return [self._contents(self._overwrite.old[id])]
        return [
            f"{term_label(x.field)} from {self._value(x.field, x.before)} "
            f"to {self._value(x.field, x.after)}"
            for x in self._overwrite.fields(id)
        ]

    def _value(self, field: str, value: Any) -> str:
        if field == "periods":
            return self._periods.written(value) if value else "all"
        return input_text(value) if isinstance(value, bool) else term_value(value) or "none"

    def _who(self, last: LastChange | None) -> str:
        if last is None:
            return "nobody in the history"
        if last.actor == "service":  # It enters offers and requirements only for a schedule.
            return "the schedule"
        return last.person or f"the {formatting.actor_label(last.actor, self._provider)}"

    def _when(self, last: LastChange | None) -> str:
        return formatting.format_time(self._terms.local(last.at)) if last else ""
