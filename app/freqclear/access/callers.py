"""The one place that decides whose rows a caller may see and write."""

from dataclasses import dataclass
from typing import Any, Literal

import sqlalchemy as sa

from freqclear.problems import Problem

Side = Literal["anonymous", "provider", "operator", "service"]
Role = Literal["operator", "auditor", "trader", "viewer"]
PROVIDERS_ROLES = "trader", "viewer"
_READING_ROLES = "auditor", "viewer"


@dataclass(frozen=True)
class Caller:
    """An auditor is on the operator's side and a viewer on its provider's, but both only read.

    So a route asks only for a side. `Call.admit` keeps them from every route that changes anything.
    """

    role: Side
    provider: str | None = None
    person: str | None = None
    """None for the operator's or a provider's shared key."""
    only_reads: bool = False

    @classmethod
    def of_person(cls, name: str, role: Role, provider: str | None) -> "Caller":
        side: Side = "provider" if role in PROVIDERS_ROLES else "operator"
        return cls(side, provider, name, only_reads=role in _READING_ROLES)

    @property
    def is_operator(self) -> bool:
        """Whether it sees everything, as an auditor does too."""
        return self.role == "operator"

    @property
    def key_role(self) -> str:
        if self.role == "provider":
            return "viewer" if self.only_reads else "trader"
        return "auditor" if self.only_reads else self.role

    @property
    def identity(self) -> str:
        """Whose turns it takes. A provider's people share its turns, so more keys buy no more.

        Auditors share turns of their own, so that they cannot hold up the operator.
        """
        return f"{self.key_role if self.is_operator else self.role}:{self.provider or ''}"

    def sees(self, owner: sa.ColumnElement[Any]) -> sa.ColumnElement[bool]:
        """A condition for every query of rows that belong to providers."""
        if self.is_operator:
            return sa.true()
        return sa.false() if self.provider is None else owner == self.provider

    def acts_for(self, provider: str) -> bool:
        return self.is_operator or provider == self.provider

    def choose_provider(self, named: str | None) -> str:
        """A provider means itself. The operator must say whom it means."""
        provider = named or self.provider
        if provider is None:
            raise Problem.at("provider", "the operator must name a provider")
        if not self.acts_for(provider):
            raise Problem.at("provider", "a provider may name only itself", "forbidden")
        return provider

    def require_key(self) -> "Caller":
        if self.role == "anonymous":
            raise unauthenticated("this needs a key: send the header Authorization: Bearer KEY")
        return self

    def require_operator(self) -> "Caller":
        if not self.require_key().is_operator:
            raise Problem("forbidden", "only the operator may do this")
        return self

    def require_writer(self) -> None:
        if self.only_reads:
            raise Problem("forbidden", f"this {self.key_role}'s key may read, but change nothing")


ANONYMOUS = Caller("anonymous")
OPERATOR = Caller("operator")
SERVICE = Caller("service")


def unauthenticated(detail: str) -> Problem:
    return Problem("unauthenticated", detail, headers={"WWW-Authenticate": "Bearer"})
