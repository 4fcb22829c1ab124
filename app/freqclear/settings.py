"""The service's settings, from `FREQCLEAR_*` environment variables."""

import re
from typing import Annotated

from pydantic import AfterValidator, Field, PositiveFloat, PositiveInt, SecretStr, field_validator
from pydantic_settings import BaseSettings, SettingsConfigDict


class Settings(BaseSettings):
    model_config = SettingsConfigDict(
        env_prefix="FREQCLEAR_", env_ignore_empty=True, use_attribute_docstrings=True
    )

    database_url: SecretStr = SecretStr("sqlite:///freqclear.db")
    """A SQLite file, or `postgresql://user:password@host/name`."""
    operator_key: SecretStr | None = None
    """The operator's key. Without it, one is made and shown once."""
    signing_key: SecretStr | None = None
    """64 hexadecimal digits that sign receipts. Without it, the database keeps a key."""
    broker_url: SecretStr | None = None
    """With it, clearings run on Celery workers. Without it, in child processes."""
    path_prefix: Annotated[
        str, Field(pattern=r"^(/[\w~-][\w.~-]*)*/?$"), AfterValidator(lambda path: path.rstrip("/"))
    ] = ""
    """The path under which a proxy serves it, such as `/freqclear`."""
    clearings_at_once: PositiveInt = 2
    """For each worker, or for each API process that has no broker."""
    overrun_grace_s: PositiveFloat = 120
    """A solver is killed this long after its market's `time_limit_s`."""
    gate_wait_s: PositiveFloat = 120
    """The longest that a clearing waits for requests that arrived before the gate."""
    late_after_s: PositiveFloat = 900
    """An auction that clears by itself is late if it has no result this long after its gate."""
    requests_per_minute: PositiveInt = 30_000
    """In each API process: for each provider, the operator, all auditors, and each address."""
    visitor_seconds: PositiveFloat = 5
    """The CPU time for one request with no key. An address may use three times that a minute."""
    max_periods: PositiveInt = 1_500
    """In one auction."""
    max_offers: PositiveInt = 400_000
    """In one auction. Each provider may use its share."""
    max_offer_periods: PositiveInt = 2_000_000
    """The sum of each offer's periods, with plant weighted. Each provider may use its share."""
    max_speeds: PositiveInt = 2_000
    """Distinct pairs of delay and delivery time. Each provider may use its share."""
    provider_share: Annotated[float, Field(gt=0, le=1)] = 0.25
    """Each provider's part of those three limits, whatever its rivals use."""

    @field_validator("signing_key")
    @classmethod
    def _check_signing_key(cls, key: SecretStr | None) -> SecretStr | None:
        if key and not re.fullmatch(r"\s*[0-9a-fA-F]{64}\s*", key.get_secret_value()):
            raise ValueError("must be 64 hexadecimal digits, as from openssl rand -hex 32")
        return key
