"""A result as database rows, so that a caller reads only the page that it may see."""

import json
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from hashlib import sha256
from operator import itemgetter
from typing import Any, Literal, get_args

import sqlalchemy as sa
from pydantic import Field

from clearing import Result
from clearing.documents.fields import Document
from clearing.documents.result import SolverReport
from clearing.documents.terms import Grid, Pricing
from freqclear.store.schema import result_rows, result_shapes

Part = Literal["awards", "prices", "security", "make_whole", "commitment", "requirements"]
PARTS: tuple[Part, ...] = get_args(Part)

# docs/audit.md publishes the hash over these columns, and stored histories depend on it.
_ORDER = "part", "provider", "position"
_HASHED = *_ORDER, "offer", "period", "kind", "won", "document"
_ROWS_AT_ONCE = 5_000


class ResultSummary(Document):
    """A result without its rows."""

    status: Literal["cleared", "shortfall"]
    cost: float
    pricing: Pricing
    grid: Grid
    solver: SolverReport
    warnings: list[str] = Field(default_factory=list)


@dataclass(frozen=True)
class StoredResult:
    """It is made ahead of the transaction that stores it, as a large one takes seconds."""

    summary: str
    versions: dict[str, str]
    rows: list[dict[str, Any]]
    shapes: list[dict[str, Any]]
    sha256: str

    @classmethod
    def of(cls, clearing_id: str, result: Result, versions: dict[str, str]) -> "StoredResult":
        summary = result.model_dump_json(include=set(ResultSummary.model_fields))
        rows = rows_of(clearing_id, result)
        digest = _sha256(summary, versions, sorted(rows, key=itemgetter(*_ORDER)))
        shapes = _shapes_of(clearing_id, map(vars, result.awards))
        return cls(summary, versions, rows, shapes, digest)


def stored_sha256(connection: sa.Connection, clearing: Any) -> str:
    """The same hash from the database, given a clearing's row."""
    query = sa.select(*result_rows.c[_HASHED]).filter_by(clearing=clearing.id)
    query = query.order_by(*result_rows.c[_ORDER]).execution_options(yield_per=_ROWS_AT_ONCE)
    with connection.execute(query) as rows:
        return _sha256(clearing.summary, clearing.versions, rows.mappings())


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


def has_true_shapes(connection: sa.Connection, clearing_id: str) -> bool:
    """Whether its rows in `result_shapes`, which decide whose prices are sealed, fit its awards."""
    awards = sa.select(result_rows.c.document).execution_options(yield_per=_ROWS_AT_ONCE)
    awards = awards.filter_by(clearing=clearing_id, part="awards", kind="response")
    with connection.scalars(awards) as documents:
        due = _shapes_of(clearing_id, map(json.loads, documents))
    stored = connection.execute(result_shapes.select().filter_by(clearing=clearing_id))
    return {tuple(each.values()) for each in due} == set(map(tuple, stored))


def _shapes_of(clearing_id: str, awards: Iterable[Mapping[str, Any]]) -> list[dict[str, Any]]:
    """What `result_shapes` holds for them."""
    won: dict[tuple[str, float | None, float | None], bool] = defaultdict(bool)
    for award in awards:
        if award["kind"] == "response" and not award.get("product"):
            key = award["provider"], award["delay_s"], award["delivery_time_s"]
            won[key] |= award["volume"] != 0
    names = result_shapes.c.keys()
    return [dict(zip(names, (clearing_id, *key, won[key]), strict=True)) for key in won]


def _sha256(summary: str, versions: dict[str, str], rows: Iterable[Mapping[Any, Any]]) -> str:
    digest = sha256(f"{json.dumps([summary, versions], sort_keys=True)}\n".encode())
    for row in rows:
        digest.update(f"{json.dumps([row[name] for name in _HASHED])}\n".encode())
    return digest.hexdigest()
