"""A result as database rows, so that a caller reads only the page that it may see."""

from collections import Counter
from typing import Any, Literal, get_args

from clearing import Result

Part = Literal["awards", "prices", "security", "make_whole", "commitment"]
PARTS: tuple[Part, ...] = get_args(Part)


def rows_of(clearing_id: str, result: Result) -> list[dict[str, Any]]:
    rows = []
    for part in PARTS:
        # Positions count within a provider, or a cursor would reveal how many rows others have.
        positions: Counter[str] = Counter()
        for item in getattr(result, part):
            fields = vars(item)
            provider = fields.get("provider", "")
            positions[provider] += 1
            rows.append(
                {
                    "clearing": clearing_id,
                    "part": part,
                    "provider": provider,
                    "position": positions[provider],
                    "offer": fields.get("offer"),
                    "period": fields.get("period"),
                    "kind": fields.get("kind"),
                    "won": item.volume != 0 if part == "awards" else None,
                    "document": item.model_dump_json(),
                }
            )
    return rows
