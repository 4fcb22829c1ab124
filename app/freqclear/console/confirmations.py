"""Confirmation pages, shown before a step that is easy to take by mistake."""

import base64
import gzip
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
from freqclear.actions.replacements import Overwrite
from freqclear.console import formatting
from freqclear.console.formatting import term_label, term_value
from freqclear.console.inputs import Form
from freqclear.console.rendering import render
from freqclear.console.sessions import MAX_FIELD_BYTES, AnyoneUnqueued, Post, Posted
from freqclear.db.database import now
from freqclear.errors import RequestError
from freqclear.files.decoding import gunzip
from freqclear.files.errors import MAX_FILE_BYTES
from freqclear.files.offer_ids import natural_key
from freqclear.files.periods import PeriodIndex as PeriodNames
from freqclear.market.auction_documents import ForecastChange, ForecastChanges, LastChange, WhatIf
from freqclear.market.auctions import Auction
from freqclear.market.clearings.corrections import NewCorrection
from freqclear.market.forecasts import warn_of_new_losses
from freqclear.market.schedules import Schedule
from freqclear.web.bodies import Upload
from freqclear.web.calls import Call

# MERGED: Questions that the console asks before a step that is easy to take by mistake.
# MERGED:
# MERGED: They are pages, so they are asked without scripts too. Nothing is stored until one is answered.


M = TypeVar("M", bound=ForecastChanges)

_PIECE = re.compile(r"changes-\d+")
# A form's field is limited with its name, and after it has been encoded.
_PIECE_LENGTH = MAX_FIELD_BYTES - 1_000


@dataclass(eq=False)
class UnconfirmedError(Exception):
    question: str
    reasons: list[str]
    answer: str
    """The label of the button that goes ahead."""
    fields: Mapping[str, str]
    """The form that was sent, with what marks it as answered. Either button sends them again."""


def ask_if_early(auction: Auction, posted: Mapping[str, str]) -> None:
    """The answer names the gate, so it does not hold for one that has moved since."""
    closure = auction.gate_closure
    if auction.state != "open" or closure is None or posted.get("gate") == closure.isoformat():
        return
    reasons = [
        f"The gate was announced for {formatting.moment(auction.terms.local(closure))}, "
        f"which is in {_rough_duration(closure - now())}.",
        "Clearing now closes it for good. Offers that providers have yet to send will be refused.",
        "To see a result and leave the gate open, try a what-if instead.",
    ]
    fields = {**posted, "gate": closure.isoformat()}
    question, answer = "Clear ahead of the gate?", "Close the gate now, and clear"
    raise UnconfirmedError(question, reasons, answer, fields)


def ask_if_gate_has_passed(changed: Auction, posted: Mapping[str, str]) -> None:
    """A slip in the date would close the gate for good, and may set off the clearing."""
    closure = changed.gate_closure
    if closure is None or changed.state == "open" or "has_passed" in posted:
        return
    reasons = [
        f"{formatting.moment(changed.terms.local(closure))} has already passed.",
        "So the gate would close now, and it never opens again.",
        *(["The auction would then clear by itself."] if changed.clear_at_gate else []),
    ]
    fields = {**posted, "has_passed": "yes"}
    raise UnconfirmedError("Close the gate now?", reasons, "Close the gate now", fields)


def ask_if_losses_are_new(
    before: Sequence[Period], after: Sequence[Period], posted: Mapping[str, str]
) -> None:
    if (warnings := list(warn_of_new_losses(before, after))) and not carries_document(posted):
        changes = [
            change_between(old, new) for old, new in zip(before, after, strict=True) if old != new
        ]
        raise _new_loss_question(
            warnings, {**posted, **_pack_document(ForecastChanges(periods=changes))}
        )


def ask_if_what_if_has_warnings(
    new_losses: list[str], notices: list[str], what_if: WhatIf, posted: Mapping[str, str]
) -> None:
    """Its result has no place for its file's notices, so they are shown before it starts."""
    if not (new_losses or notices):
        return
    fields = {**posted, **_pack_document(what_if)}
    if not new_losses:
        raise UnconfirmedError("Try the what-if like this?", notices, "Try the what-if", fields)
    asked = _new_loss_question(new_losses, fields, " to the what-if")
    raise replace(asked, reasons=new_losses + notices)


def ask_if_schedule_adds_losses(old: Schedule, new: Schedule, posted: Mapping[str, str]) -> None:
    warnings = list(warn_of_new_losses(old.ordinary_day.periods, new.ordinary_day.periods))
    if warnings and "adds_losses" not in posted:
        raise _new_loss_question(warnings, {**posted, "adds_losses": "yes"}, " to every day")


def ask_if_correction_has_warnings(
    warnings: list[str], correction: NewCorrection, posted: Mapping[str, str]
) -> None:
    """A correction publishes at once, so what an upload would only mention is asked first."""
    if warnings and not carries_document(posted):
        answer, fields = "Correct the result", {**posted, **_pack_document(correction)}
        raise UnconfirmedError(f"{answer} like this?", warnings, answer, fields)


def _new_loss_question(
    warnings: list[str], fields: Mapping[str, str], where: str = ""
) -> UnconfirmedError:
    answer = ("Add the loss" if len(warnings) == 1 else "Add the losses") + where
    return UnconfirmedError(f"{answer}?", warnings, answer, fields)


def is_declined(posted: Mapping[str, str]) -> bool:
    """Whether it declines a question. Its form is then shown again, as it was filled in."""
    return "go-back" in posted


def carries_document(posted: Mapping[str, str]) -> bool:
    """Whether it carries a document that was asked about."""
    return any(map(_PIECE.fullmatch, posted))


def confirmed_document(model: type[M], posted: Mapping[str, str]) -> M:
    """The document that was asked about."""
    return Upload(unpack_hidden_fields(posted)).document(model)


def _pack_document(changes: ForecastChanges) -> dict[str, str]:
    return pack_hidden_fields(changes.model_dump_json(exclude_unset=True).encode())


def pack_hidden_fields(data: bytes) -> dict[str, str]:
    """Hidden fields that hold these bytes, as a page cannot hand a file back to the browser."""
    text = base64.urlsafe_b64encode(gzip.compress(data, compresslevel=6)).decode()
    starts = range(0, len(text), _PIECE_LENGTH)
    return {f"changes-{start}": text[start : start + _PIECE_LENGTH] for start in starts}


def unpack_hidden_fields(posted: Mapping[str, str]) -> bytes:
    """The bytes that `carrying` put in a form. Their reader refuses them if they are too many."""
    text = "".join(piece for name, piece in posted.items() if _PIECE.fullmatch(name))
    try:
        return gunzip(base64.urlsafe_b64decode(text), MAX_FILE_BYTES + 1)
    except ValueError:
        raise RequestError("invalid", "the form was damaged; go back and start again") from None


def change_between(old: Period, new: Period) -> ForecastChange:
    """Only the figures that differ, so that it undoes no change made while the question is open."""
    figures: dict[str, object] = {"id": new.id}
    for (name, was), (_, value) in zip(old, new, strict=True):
        if value != was:
            figures[name] = dict(value.items() - was.items()) if isinstance(was, dict) else value
    return ForecastChange.model_validate(figures)


def _rough_duration(wait: timedelta) -> str:
    for unit, length in (("days", timedelta(days=1)), ("hours", timedelta(hours=1))):
        if wait >= 2 * length:
            return f"about {round(wait / length):,} {unit}"
    minutes = round(wait / timedelta(minutes=1))
    return f"about {minutes} minutes" if minutes > 1 else "a minute or so"


# MERGED: Shows what an upload would add, change and withdraw, and asks before it is stored.
# MERGED:
# MERGED: The question's page carries the file, and its answer is the same upload again with a digest of what
# MERGED: was shown. So the answer is checked, and timed against the gate, as any other request is.


_SHOWN, _MEDIA_TYPE = "changes-seen", "file-type"
_MAX_PREVIEW_ROWS = 500
# About 20 MiB of gzip, which leaves room within the limit on a form's fields.
_MAX_PIECES = 440
_LONG_AGO = datetime.min.replace(tzinfo=UTC)


async def _with_carried_file(call: AnyoneUnqueued, post: Posted) -> AsyncIterator[Post]:
    if post.upload or _MEDIA_TYPE not in post.fields:
        yield post
        return
    async with call.service.uploads.turn(call.request.state.identity):
        data = await run_in_threadpool(unpack_hidden_fields, post.fields)
        yield replace(post, upload=Upload(data, post.fields[_MEDIA_TYPE]))


PostedFile = Annotated[Post, Depends(_with_carried_file, scope="function")]
"""In place of `Posted`, for an upload that may be asked about. An answer has its file again."""


@dataclass(eq=False)
class UnconfirmedUploadError(Exception):
    versions: Overwrite
    provider: str | None


def ask_if_upload_changes(post: Post, versions: Overwrite, provider: str | None = None) -> None:
    """Raises `UnseenChangesError`, unless this post answers the question about this very change."""
    if versions.old != versions.new and post.fields.get(_SHOWN) != versions.digest:
        raise UnconfirmedUploadError(versions, provider)


def upload_preview_page(
    call: Call,
    post: Post,
    form: Form,
    asked: UnconfirmedUploadError,
    remarks: Sequence[str],
    auction: Auction,
    **values: object,
) -> Response:
    """`form` has the options that the file was read with, and `remarks` are the file's notices."""
    upload, versions = post.require_upload(), asked.versions
    fields = form.typed | {"action": post.fields.get("action", ""), _SHOWN: versions.digest}
    pieces = pack_hidden_fields(upload.data)
    if has_file := len(pieces) <= _MAX_PIECES:
        fields |= pieces | {_MEDIA_TYPE: upload.media_type, "file": form.file_name}
    words = _PreviewTables(auction, asked)
    added = sorted(versions.added, key=natural_key)
    is_asked_again = _SHOWN in post.fields
    return render(
        call.request,
        "confirm_upload",
        412 if is_asked_again else 200,
        auction=auction,
        provider=asked.provider,
        changes=versions,
        is_asked_again=is_asked_again,
        remarks=remarks,
        fields=fields,
        has_file=has_file,
        withdrawn=words.table(versions.withdrawn),
        changed=words.table(versions.changed),
        added=[(id, words.contents(versions.new[id])) for id in added[:_MAX_PREVIEW_ROWS]],
        **values,
    )


class _PreviewTables:
    def __init__(self, auction: Auction, asked: UnconfirmedUploadError) -> None:
        self._terms, self._periods = auction.terms, PeriodNames(auction.terms)
        self._versions, self._provider = asked.versions, asked.provider
        self._last = asked.versions.last_changes()

    def table(self, ids: Sequence[str]) -> dict[str, object]:
        """The latest first, as those are what an older download lacks. The rest are counted."""
        last, ordered = self._last, sorted(ids, key=natural_key)
        ordered.sort(key=lambda id: last[id].at if id in last else _LONG_AGO, reverse=True)
        rows = [
            (id, self._lines(id), self._who(last.get(id)), self._when(last.get(id)))
            for id in ordered[:_MAX_PREVIEW_ROWS]
        ]
        others = Counter(self._who(last.get(id)) for id in ordered[_MAX_PREVIEW_ROWS:])
        return {"rows": rows, "others": others}

    def contents(self, document: str) -> str:
        return "; ".join(
            f"{term_label(name)}: {self._value(name, value)}"
            for name, value in from_json(document).items()
            if name == "price" or (value and name not in ("id", "provider"))
        )

    def _lines(self, id: str) -> list[str]:
        if id not in self._versions.new:
            return [self.contents(self._versions.old[id])]
        return [
            f"{term_label(x.field)} from {self._value(x.field, x.before)} "
            f"to {self._value(x.field, x.after)}"
            for x in self._versions.fields(id)
        ]

    def _value(self, field: str, value: Any) -> str:
        if field == "periods":
            return self._periods.written(value) if value else "all"
        return (
            ("yes" if value else "no") if isinstance(value, bool) else term_value(value) or "none"
        )

    def _who(self, last: LastChange | None) -> str:
        if last is None:
            return "nobody in the history"
        if last.actor == "service":
            return "the schedule"
        whose = self._provider if last.actor == "provider" else "the operator"
        return last.person or f"the shared key of {whose}"

    def _when(self, last: LastChange | None) -> str:
        return formatting.moment(self._terms.local(last.at)) if last else ""
