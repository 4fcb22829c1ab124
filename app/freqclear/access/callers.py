"""The one place that decides whose rows a caller may see and write."""

from dataclasses import dataclass
from typing import Any, Literal

import sqlalchemy as sa

from freqclear.problems import Problem

Role = Literal["anonymous", "provider", "operator", "service"]


@dataclass(frozen=True)
class Caller:
    role: Role
    provider: str | None = None

    @property
    def is_operator(self) -> bool:
        return self.role == "operator"

    @property
    def identity(self) -> str:
        return f"{self.role}:{self.provider or ''}"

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


ANONYMOUS = Caller("anonymous")
OPERATOR = Caller("operator")
SERVICE = Caller("service")


def unauthenticated(detail: str) -> Problem:
    return Problem("unauthenticated", detail, headers={"WWW-Authenticate": "Bearer"})
