"""Long lists, a page at a time. A cursor holds only what its reader has already seen."""

import base64
import json
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any, Generic, TypeVar

import sqlalchemy as sa

from freqclear.errors import RequestError

T = TypeVar("T")


@dataclass(frozen=True)
class PageRequest:
    """Which page is wanted: its most items, and the cursor from the page before."""

    limit: int
    cursor: str | None = None


@dataclass(frozen=True)
class Page(Generic[T]):
    items: list[T]
    next_cursor: str | None = None


def page_by_key(
    connection: sa.Connection,
    query: Any,
    key: Sequence[sa.ColumnElement[Any]],
    wanted: PageRequest | None,
) -> Page[Any]:
    """Fetch a page of rows in the order of a unique key, or all rows if `wanted` is None."""
    query = query.order_by(*key)
    if wanted is None:
        return Page(list(connection.execute(query).all()))
    rows = list(connection.execute(_after_cursor(query, key, wanted).limit(wanted.limit + 1)).all())
    if len(rows) <= wanted.limit:
        return Page(rows)
    return Page(rows[:-1], _encode_cursor(list(rows[-2][-len(key) :])))


def cursor_key(wanted: PageRequest, *types: type) -> tuple[Any, ...]:
    """Return the key that `page_of` put in the cursor. It is empty for the first page."""
    return tuple(_decode_cursor(wanted.cursor, list(types))) if wanted.cursor else ()


def page_of(
    remaining: Iterable[T], wanted: PageRequest, key: Callable[[T], Iterable[object]]
) -> Page[T]:
    """Make a page in an order that SQL cannot give, from the items after `cursor_key`."""
    items = list(islice(remaining, wanted.limit + 1))
    if len(items) <= wanted.limit:
        return Page(items)
    return Page(items[:-1], _encode_cursor(list(key(items[-2]))))


def page_by_position(items: Iterable[T], wanted: PageRequest) -> Page[T]:
    """Make a page of a list that is worked out again for each request, in the same order."""
    (last_seen,) = cursor_key(wanted, int) or (-1,)
    remaining = (each for each in enumerate(items) if each[0] > last_seen)
    page = page_of(remaining, wanted, lambda each: each[:1])
    return Page([item for _, item in page.items], page.next_cursor)


def page_by_count(connection: sa.Connection, ordered: Any, wanted: PageRequest) -> Page[Any]:
    """Fetch a page by offset, for an append-only list whose key would reveal others' rows."""
    (seen,) = _decode_cursor(wanted.cursor, [int]) if wanted.cursor else (0,)
    rows = list(connection.execute(ordered.offset(abs(seen)).limit(wanted.limit + 1)))
    more = len(rows) > wanted.limit
    return Page(rows[: wanted.limit], _encode_cursor([seen + wanted.limit]) if more else None)


def _after_cursor(query: Any, key: Sequence[sa.ColumnElement[Any]], wanted: PageRequest) -> Any:
    """Select the rows after the cursor, each with its key as its last columns."""
    if wanted.cursor:
        last = _decode_cursor(wanted.cursor, [column.type.python_type for column in key])
        query = query.where(sa.tuple_(*key) > sa.tuple_(*map(sa.literal, last)))
    return query.add_columns(*(column.label(None) for column in key))


def _encode_cursor(values: list[object]) -> str:
    text = json.dumps(values, ensure_ascii=False)
    return base64.urlsafe_b64encode(text.encode()).decode().rstrip("=")


def _decode_cursor(cursor: str, types: list[type]) -> list[Any]:
    try:
        values = json.loads(base64.urlsafe_b64decode(cursor + "=="))
        if (
            type(values) is list
            and list(map(type, values)) == types
            and all(map(_is_storable, values))
        ):
            return values
    except (ValueError, RecursionError):
        pass
    raise RequestError.at("cursor", "is not from this list; follow a page's next link")


def _is_storable(value: int | str) -> bool:
    """Whether both databases accept this value in a query."""
    return abs(value) < 2**62 if isinstance(value, int) else b"\0" not in value.encode()
