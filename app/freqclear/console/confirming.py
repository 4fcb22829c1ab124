"""Questions that the console asks before a step that is easy to take by mistake.

They are pages, so they are asked without scripts too. Nothing is stored until one is answered.
"""

import base64
import gzip
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import timedelta

from clearing.documents.periods import Period
from freqclear.auctions.documents import ForecastChange, ForecastChanges
from freqclear.auctions.gate import Auction
from freqclear.auctions.losses import warnings_of_new
from freqclear.console import formats
from freqclear.console.visits import LONGEST_FIELD
from freqclear.files.limits import MAX_FILE_BYTES
from freqclear.files.text import gunzip
from freqclear.problems import Problem
from freqclear.store.database import now
from freqclear.web.bodies import Upload

_PIECE = re.compile(r"changes-\d+")
# A form's field is limited with its name, and after it has been encoded.
_PIECE_LENGTH = LONGEST_FIELD - 1_000


@dataclass(eq=False)
class UnconfirmedError(Exception):
    question: str
    reasons: list[str]
    answer: str
    """The label of the button that goes ahead."""
    action: str
    """The form that this button posts, with these hidden `fields`."""
    fields: Mapping[str, str]


def ask_if_early(auction: Auction, posted: Mapping[str, str]) -> None:
    """The answer names the gate, so it does not hold for one that has moved since."""
    closure = auction.gate_closure
    if auction.state != "open" or closure is None or posted.get("gate") == closure.isoformat():
        return
    reasons = [
        f"The gate was announced for {formats.moment(auction.terms.local(closure))}, "
        f"which is in {_roughly(closure - now())}.",
        "Clearing now closes it for good. Offers that providers have yet to send will be refused.",
        "To see a result and leave the gate open, try a what-if instead.",
    ]
    fields = {**posted, "gate": closure.isoformat()}
    question, answer = "Clear ahead of the gate?", "Close the gate now, and clear"
    raise UnconfirmedError(question, reasons, answer, "clear", fields)


def ask_if_gate_has_passed(changed: Auction, posted: Mapping[str, str]) -> None:
    """A slip in the date would close the gate for good, and may set off the clearing."""
    closure = changed.gate_closure
    if closure is None or changed.state == "open" or "has_passed" in posted:
        return
    reasons = [
        f"{formats.moment(changed.terms.local(closure))} has already passed.",
        "So the gate would close now, and it never opens again.",
        *(["The auction would then clear by itself."] if changed.clear_at_gate else []),
    ]
    fields = {**posted, "has_passed": "yes"}
    raise UnconfirmedError("Close the gate now?", reasons, "Close the gate now", "gate", fields)


def ask_if_losses_are_new(before: Sequence[Period], after: Sequence[Period]) -> None:
    if warnings := list(warnings_of_new(before, after)):
        answer = "Add the loss" if len(warnings) == 1 else "Add the losses"
        changes = [
            change_between(old, new) for old, new in zip(before, after, strict=True) if old != new
        ]
        fields = carrying(
            ForecastChanges(periods=changes).model_dump_json(exclude_unset=True).encode()
        )
        raise UnconfirmedError(f"{answer}?", warnings, answer, "new-losses", fields)


def confirmed_changes(posted: Mapping[str, str]) -> list[ForecastChange]:
    return Upload(carried(posted)).document(ForecastChanges).periods


def carrying(data: bytes) -> dict[str, str]:
    """Hidden fields that hold these bytes, as a page cannot hand a file back to the browser."""
    text = base64.urlsafe_b64encode(gzip.compress(data, compresslevel=6)).decode()
    starts = range(0, len(text), _PIECE_LENGTH)
    return {f"changes-{start}": text[start : start + _PIECE_LENGTH] for start in starts}


def carried(posted: Mapping[str, str]) -> bytes:
    """The bytes that `carrying` put in a form. Their reader refuses them if they are too many."""
    text = "".join(piece for name, piece in posted.items() if _PIECE.fullmatch(name))
    try:
        return gunzip(base64.urlsafe_b64decode(text), MAX_FILE_BYTES + 1)
    except ValueError:
        raise Problem("invalid", "the form was damaged; go back and start again") from None


def change_between(old: Period, new: Period) -> ForecastChange:
    """Only the figures that differ, so that it undoes no change made while the question is open."""
    figures: dict[str, object] = {"id": new.id}
    for (name, was), (_, value) in zip(old, new, strict=True):
        if value != was:
            figures[name] = dict(value.items() - was.items()) if isinstance(was, dict) else value
    return ForecastChange.model_validate(figures)


def _roughly(wait: timedelta) -> str:
    for unit, length in (("days", timedelta(days=1)), ("hours", timedelta(hours=1))):
        if wait >= 2 * length:
            return f"about {round(wait / length):,} {unit}"
    minutes = round(wait / timedelta(minutes=1))
    return f"about {minutes} minutes" if minutes > 1 else "a minute or so"
