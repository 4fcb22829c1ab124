"""Providers' and people's names. One must not be able to pass for another."""

import unicodedata
from collections.abc import Sequence
from typing import Annotated

import sqlalchemy as sa
from pydantic import AfterValidator

from clearing.documents.fields import Name
from clearing.documents.names import name_key, second_spellings, strip_blanks
from freqclear.db.schema import auctions, providers, schedules, standing_offers, usage
from freqclear.errors import RequestError

# The operator may enter offers for a provider that is not registered, so those count too.
_PROVIDERS_IN_USE = sa.union(
    sa.select(providers.c.name),
    sa.select(usage.c.provider)
    .join(auctions)
    .where(usage.c.offers > 0, auctions.c.state.in_(["open", "closed"])),
    sa.select(standing_offers.c.provider).join(schedules).where(~schedules.c.is_ended),
)
_HOLD_PROVIDER_NAMES = sa.select(sa.func.pg_advisory_xact_lock(int.from_bytes(b"name")))
# Many of their letters are drawn alike.
_SIMILAR_ALPHABETS = {"LATIN", "CYRILLIC", "GREEK"}


def find_respelt_providers(connection: sa.Connection, names: Sequence[str]) -> dict[str, str]:
    """Return the names that spell another provider's differently, each with its refusal.

    The refusal shows the other name, so this is only for the operator's requests.
    """
    if not names:
        return {}
    in_use = sorted(connection.scalars(_PROVIDERS_IN_USE))
    return second_spellings([*in_use, *names], set(in_use))


def reserve_provider_names(
    connection: sa.Connection, names: Sequence[str], field: str = "provider"
) -> None:
    """Refuse a second spelling at `field`, and let no other request add one until the commit."""
    if names and connection.dialect.name == "postgresql":  # SQLite has only one writer anyway.
        connection.execute(_HOLD_PROVIDER_NAMES)
    for refusal in find_respelt_providers(connection, names).values():
        raise RequestError.at(field, refusal, "conflict")


def person_name_key(name: str) -> str:
    """Reduce a name to its letters and digits, so that no two people look alike in the history."""
    return "".join(filter(str.isalnum, unicodedata.normalize("NFKD", name_key(name))))


def _check_person_name(name: str) -> str:
    if not name.isprintable():
        raise ValueError("must not contain invisible characters")
    if not person_name_key(name):
        raise ValueError("must contain a letter or a digit")
    alphabets = {unicodedata.name(letter, "").partition(" ")[0] for letter in person_name_key(name)}
    if len(alphabets & _SIMILAR_ALPHABETS) > 1:
        raise ValueError("must not mix Latin, Cyrillic and Greek letters, as they look alike")
    return strip_blanks(name)


PersonName = Annotated[Name, AfterValidator(_check_person_name)]
