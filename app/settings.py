"""The service's settings, from `FREQCLEAR_*` environment variables."""

from pydantic import PositiveFloat, PositiveInt, SecretStr
from pydantic_settings import BaseSettings, SettingsConfigDict


class Settings(BaseSettings):
    model_config = SettingsConfigDict(
        env_prefix="FREQCLEAR_", env_ignore_empty=True, use_attribute_docstrings=True
    )

    database_url: SecretStr = SecretStr("sqlite:///freqclear.db")
    """A SQLite file, or `postgresql://user:password@host/name`."""
    operator_key: SecretStr | None = None
    """The operator's key. Without it, one is made and shown once."""
    broker_url: SecretStr | None = None
    """With it, clearings run on Celery workers. Without it, in child processes."""
    clearings_at_once: PositiveInt = 2
    """For each worker, or for each API process that has no broker."""
    overrun_grace_s: PositiveFloat = 120
    """A solver is killed this long after its market's `time_limit_s`."""
    requests_per_minute: PositiveInt = 30_000
    """For each key, and for each address that sends none, in each API process."""
    max_periods: PositiveInt = 1_500
    """In one auction."""
    max_offers: PositiveInt = 400_000
    """In one auction. One provider may use a quarter."""
    max_offer_periods: PositiveInt = 2_000_000
    """The sum of each offer's number of periods. One provider may use a quarter."""
    max_speeds: PositiveInt = 2_000
    """Distinct pairs of delay and delivery time. One provider may use a quarter."""
