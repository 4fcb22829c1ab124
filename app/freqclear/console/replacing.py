"""Shows what an upload would add, change and withdraw, and asks before it is stored.

The question's page carries the file, and its answer is the same upload again with a digest of what
was shown. So the answer is checked, and timed against the gate, as any other request is.
"""

from collections import Counter
from collections.abc import AsyncIterator, Sequence
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from typing import Annotated, Any

from fastapi import Depends, Response
from fastapi.concurrency import run_in_threadpool
from pydantic_core import from_json

from freqclear.actions.replacements import Versions
from freqclear.auctions.documents import LastChange
from freqclear.auctions.gate import Auction
from freqclear.console import formats
from freqclear.console.confirming import carried, carrying
from freqclear.console.inputs import Form
from freqclear.console.rendering import page
from freqclear.console.term_forms import setting, term_label
from freqclear.console.visits import Post, Posted, Unqueued
from freqclear.files.offer_ids import natural_key
from freqclear.files.schedule import Schedule as PeriodNames
from freqclear.web.bodies import Upload
from freqclear.web.calls import Call

_SHOWN, _MEDIA_TYPE = "changes-seen", "file-type"
_MOST_ROWS = 500
# About 20 MiB of gzip, which leaves room within the limit on a form's fields.
_MOST_PIECES = 440
_LONG_AGO = datetime.min.replace(tzinfo=UTC)


async def _with_carried_file(call: Unqueued, post: Posted) -> AsyncIterator[Post]:
    if post.upload or _MEDIA_TYPE not in post.fields:
        yield post
        return
    async with call.service.uploads.turn(call.request.state.identity):
        data = await run_in_threadpool(carried, post.fields)
        yield replace(post, upload=Upload(data, post.fields[_MEDIA_TYPE]))


PostedFile = Annotated[Post, Depends(_with_carried_file, scope="function")]
"""In place of `Posted`, for an upload that may be asked about. An answer has its file again."""


@dataclass(eq=False)
class UnseenChangesError(Exception):
    versions: Versions
    provider: str | None


def ask_first(post: Post, versions: Versions, provider: str | None = None) -> None:
    """Raises `UnseenChangesError`, unless this post answers the question about this very change."""
    if versions.old != versions.new and post.fields.get(_SHOWN) != versions.digest:
        raise UnseenChangesError(versions, provider)


def question_page(
    call: Call,
    post: Post,
    form: Form,
    asked: UnseenChangesError,
    remarks: Sequence[str],
    auction: Auction,
    **values: object,
) -> Response:
    """`form` has the options that the file was read with, and `remarks` are the file's notices."""
    upload, versions = post.require_upload(), asked.versions
    fields = form.typed | {"action": post.fields.get("action", ""), _SHOWN: versions.digest}
    pieces = carrying(upload.data)
    if has_file := len(pieces) <= _MOST_PIECES:
        fields |= pieces | {_MEDIA_TYPE: upload.media_type, "file": form.file_name}
    words = _Words(auction, asked)
    added = sorted(versions.added, key=natural_key)
    is_asked_again = _SHOWN in post.fields
    return page(
        call.request,
        "replacing",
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
        added=[(id, words.contents(versions.new[id])) for id in added[:_MOST_ROWS]],
        **values,
    )


class _Words:
    def __init__(self, auction: Auction, asked: UnseenChangesError) -> None:
        self._terms, self._periods = auction.terms, PeriodNames(auction.terms)
        self._versions, self._provider = asked.versions, asked.provider
        self._last = asked.versions.last_changes()

    def table(self, ids: Sequence[str]) -> dict[str, object]:
        """The latest first, as those are what an older download lacks. The rest are counted."""
        last, ordered = self._last, sorted(ids, key=natural_key)
        ordered.sort(key=lambda id: last[id].at if id in last else _LONG_AGO, reverse=True)
        rows = [
            (id, self._lines(id), self._who(last.get(id)), self._when(last.get(id)))
            for id in ordered[:_MOST_ROWS]
        ]
        others = Counter(self._who(last.get(id)) for id in ordered[_MOST_ROWS:])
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
        return ("yes" if value else "no") if isinstance(value, bool) else setting(value) or "none"

    def _who(self, last: LastChange | None) -> str:
        if last is None:
            return "nobody in the history"
        if last.actor == "service":
            return "the schedule"
        whose = self._provider if last.actor == "provider" else "the operator"
        return last.person or f"the shared key of {whose}"

    def _when(self, last: LastChange | None) -> str:
        return formats.moment(self._terms.local(last.at)) if last else ""
