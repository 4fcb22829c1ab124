"""How the history's events read on a page."""

import json
from typing import Any

from freqclear.console import formats
from freqclear.history.events import Event
from freqclear.labels import figure, words

_ACTIONS = {
    "provider_registered": "Registered a provider",
    "provider_qualified": "Changed a qualification",
    "key_rotated": "Replaced a provider's shared key",
    "key_revoked": "Revoked a provider's shared key",
    "personal_key_issued": "Issued a key",
    "personal_key_revoked": "Revoked a key",
    "auction_created": "Created the auction",
    "auction_changed": "Changed the auction",
    "forecasts_updated": "Updated the forecasts",
    "requirements_updated": "Updated the requirements",
    "loss_removed": "Removed a loss",
    "auction_cancelled": "Cancelled the auction",
    "offer_submitted": "Submitted an offer",
    "offer_replaced": "Changed an offer",
    "offer_withdrawn": "Withdrew an offer",
    "what_if_started": "Started a what-if",
    "what_if_done": "Finished a what-if",
    "clearing_started": "Started the clearing",
    "clearing_done": "Published the result",
    "clearing_failed": "Failed to clear",
    "correction_started": "Started a correction",
    "correction_done": "Published a corrected result",
    "result_corrected": "Corrected the result",
    "gate_closed": "Closed the gate",
    "late_attempt": "Tried to change offers after the gate",
    "books_changed": "Sent several providers' offers",
    "exclusion_added": "Excluded from the clearing",
    "exclusion_lifted": "Lifted an exclusion",
    "history_chained": "Chained the earlier history",
    "schedule_created": "Created a schedule",
    "schedule_changed": "Changed a schedule",
    "schedule_ended": "Ended a schedule",
    "day_opened": "Opened a schedule's day",
    "standing_offer_submitted": "Submitted a standing offer",
    "standing_offer_replaced": "Changed a standing offer",
    "standing_offer_withdrawn": "Withdrew a standing offer",
    "standing_offers_refused": "Left out standing offers",
}
_LONGEST_RECORD = 4_000


def action_text(action: str) -> str:
    return _ACTIONS.get(action) or words(action).capitalize()


def gist(event: Event) -> str:
    """The few facts of its document that a reader scans for."""
    document = event.document or {}
    if event.action.endswith(("offer_submitted", "offer_replaced")):
        return _offer(document)
    match event.action:
        case "schedule_created" | "schedule_changed":
            return f"{document['name']}{', paused' * document['paused']}"
        case "day_opened" | "standing_offers_refused":
            return str(document["date"])
        case "personal_key_issued" | "personal_key_revoked":
            return f"{document['name']}, {document['role']}"
        case "forecasts_updated":
            count = len(document["periods"])
            return f"{count:,} period{'s' * (count != 1)}"
        case "requirements_updated":
            return f"{len(document['requirements']):,} in all"
        case "auction_changed":
            return ", ".join(map(words, document))
        case "what_if_started":
            return str(document.get("name", ""))
        case "loss_removed":
            return str(document["loss"])
    return str(document.get("reason") or document.get("error") or "")


def record_text(event: Event) -> str:
    text = json.dumps(event.document, ensure_ascii=False)
    if len(text) <= _LONGEST_RECORD:
        return text
    return f"{text[:_LONGEST_RECORD]} \N{HORIZONTAL ELLIPSIS} (the API's history has the rest)"


def _offer(offer: dict[str, Any]) -> str:
    kind, volume = offer["kind"], offer.get("max_mw", offer.get("max_mws"))
    size = "" if volume is None else f"{figure(volume, 9)} {formats.unit(kind)} of "
    return f"{size}{words(kind)} at {figure(offer.get('price'), 9)}"
