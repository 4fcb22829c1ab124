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
from freqclear.auctions.documents import Changed, Replacement, Withdrawn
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
    changes: Replacement
    provider: str | None


def ask_first(post: Post, versions: Versions, provider: str | None = None) -> None:
    """Raises `UnseenChangesError`, unless this post answers the question about this very change."""
    if versions.old != versions.new and post.fields.get(_SHOWN) != versions.digest:
        raise UnseenChangesError(versions, versions.replacement, provider)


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
    upload, changes = post.require_upload(), asked.changes
    fields = form.typed | {"action": post.fields.get("action", ""), _SHOWN: asked.versions.digest}
    pieces = carrying(upload.data)
    if has_file := len(pieces) <= _MOST_PIECES:
        fields |= pieces | {_MEDIA_TYPE: upload.media_type}
    words = _Words(auction, asked)
    added = sorted(changes.added, key=natural_key)
    is_asked_again = _SHOWN in post.fields
    return page(
        call.request,
        "replacing",
        412 if is_asked_again else 200,
        auction=auction,
        provider=asked.provider,
        changes=changes,
        is_asked_again=is_asked_again,
        remarks=remarks,
        fields=fields,
        has_file=has_file,
        withdrawn=words.table(changes.withdrawn),
        changed=words.table(changes.changed),
        added=[(id, words.contents(asked.versions.new[id])) for id in added[:_MOST_ROWS]],
        **values,
    )


class _Words:
    def __init__(self, auction: Auction, asked: UnseenChangesError) -> None:
        self._terms, self._asked = auction.terms, asked
        self._periods = PeriodNames(auction.terms)

    def table(self, items: Sequence[Withdrawn]) -> dict[str, object]:
        """The latest first, as those are what an older download lacks. The rest are counted."""
        ordered = sorted(items, key=lambda each: natural_key(each.id))
        ordered.sort(key=lambda x: x.last_change.at if x.last_change else _LONG_AGO, reverse=True)
        rows = [(x.id, self._lines(x), self._who(x), self._when(x)) for x in ordered[:_MOST_ROWS]]
        return {"rows": rows, "others": Counter(map(self._who, ordered[_MOST_ROWS:]))}

    def contents(self, document: str) -> str:
        fields = from_json(document).items()
        return "; ".join(
            f"{term_label(name)} {self._value(name, value)}"
            for name, value in fields
            if name == "price" or (value and name not in ("id", "provider"))
        )

    def _lines(self, item: Withdrawn) -> list[str]:
        if not isinstance(item, Changed):
            return [self.contents(self._asked.versions.old[item.id])]
        return [
            f"{term_label(x.field)} from {self._value(x.field, x.before)} "
            f"to {self._value(x.field, x.after)}"
            for x in item.fields
        ]

    def _value(self, field: str, value: Any) -> str:
        if field == "periods":
            return self._periods.written(value) if value else "all"
        return ("yes" if value else "no") if isinstance(value, bool) else setting(value) or "none"

    def _who(self, item: Withdrawn) -> str:
        if (last := item.last_change) is None:
            return "nobody in the history"
        if last.actor == "service":
            return "the schedule"
        whose = self._asked.provider if last.actor == "provider" else "the operator"
        return last.person or f"the shared key of {whose}"

    def _when(self, item: Withdrawn) -> str:
        return formats.moment(self._terms.local(item.last_change.at)) if item.last_change else ""
