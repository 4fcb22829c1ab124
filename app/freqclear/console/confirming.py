"""Questions that the console asks before a step that is easy to take by mistake.

They are pages, so they are asked without scripts too. Nothing is stored until one is answered.
"""

import base64
import gzip
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import timedelta
from typing import TypeVar

from clearing.documents.periods import Period
from freqclear.auctions.documents import ForecastChange, ForecastChanges, WhatIf
from freqclear.auctions.gate import Auction
from freqclear.auctions.losses import warnings_of_new
from freqclear.clearings.corrections import NewCorrection
from freqclear.console import formats
from freqclear.console.visits import LONGEST_FIELD
from freqclear.files.limits import MAX_FILE_BYTES
from freqclear.files.text import gunzip
from freqclear.problems import Problem
from freqclear.schedules.stored import Schedule
from freqclear.store.database import now
from freqclear.web.bodies import Upload

M = TypeVar("M", bound=ForecastChanges)

_PIECE = re.compile(r"changes-\d+")
# A form's field is limited with its name, and after it has been encoded.
_PIECE_LENGTH = LONGEST_FIELD - 1_000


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
        f"The gate was announced for {formats.moment(auction.terms.local(closure))}, "
        f"which is in {_roughly(closure - now())}.",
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
        f"{formats.moment(changed.terms.local(closure))} has already passed.",
        "So the gate would close now, and it never opens again.",
        *(["The auction would then clear by itself."] if changed.clear_at_gate else []),
    ]
    fields = {**posted, "has_passed": "yes"}
    raise UnconfirmedError("Close the gate now?", reasons, "Close the gate now", fields)


def ask_if_losses_are_new(
    before: Sequence[Period], after: Sequence[Period], posted: Mapping[str, str]
) -> None:
    if (warnings := list(warnings_of_new(before, after))) and not is_answer(posted):
        changes = [
            change_between(old, new) for old, new in zip(before, after, strict=True) if old != new
        ]
        raise _about_losses(warnings, {**posted, **_packed(ForecastChanges(periods=changes))})


def ask_if_what_if_has_warnings(
    new_losses: list[str], notices: list[str], what_if: WhatIf, posted: Mapping[str, str]
) -> None:
    """Its result has no place for its file's notices, so they are shown before it starts."""
    if not (new_losses or notices):
        return
    fields = {**posted, **_packed(what_if)}
    if not new_losses:
        raise UnconfirmedError("Try the what-if like this?", notices, "Try the what-if", fields)
    asked = _about_losses(new_losses, fields, " to the what-if")
    raise replace(asked, reasons=new_losses + notices)


def ask_if_schedule_adds_losses(old: Schedule, new: Schedule, posted: Mapping[str, str]) -> None:
    warnings = list(warnings_of_new(old.ordinary_day.periods, new.ordinary_day.periods))
    if warnings and "adds_losses" not in posted:
        raise _about_losses(warnings, {**posted, "adds_losses": "yes"}, " to every day")


def ask_if_correction_has_warnings(
    warnings: list[str], correction: NewCorrection, posted: Mapping[str, str]
) -> None:
    """A correction publishes at once, so what an upload would only mention is asked first."""
    if warnings and not is_answer(posted):
        answer, fields = "Correct the result", {**posted, **_packed(correction)}
        raise UnconfirmedError(f"{answer} like this?", warnings, answer, fields)


def _about_losses(
    warnings: list[str], fields: Mapping[str, str], where: str = ""
) -> UnconfirmedError:
    answer = ("Add the loss" if len(warnings) == 1 else "Add the losses") + where
    return UnconfirmedError(f"{answer}?", warnings, answer, fields)


def goes_back(posted: Mapping[str, str]) -> bool:
    """Whether it declines a question. Its form is then shown again, as it was filled in."""
    return "go-back" in posted


def is_answer(posted: Mapping[str, str]) -> bool:
    """Whether it carries a document that was asked about."""
    return any(map(_PIECE.fullmatch, posted))


def confirmed(model: type[M], posted: Mapping[str, str]) -> M:
    """The document that was asked about."""
    return Upload(carried(posted)).document(model)


def _packed(changes: ForecastChanges) -> dict[str, str]:
    return carrying(changes.model_dump_json(exclude_unset=True).encode())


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
