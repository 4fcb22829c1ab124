"""The client's methods that assess delivery: the readings, the scores and closing."""

from collections.abc import Sequence
from os import PathLike
from typing import TYPE_CHECKING, Any, TypeAlias, Unpack

from freqclear.client.connection import PAGE_SIZE, Connection, Ref, url_path
from freqclear.client.replies import Reply, Rows
from freqclear.client.uploads import (
    UNSET,
    FileOptions,
    Unset,
    encode_json,
    encode_readings,
    given_fields,
    takes_file_options,
)

if TYPE_CHECKING:
    from pandas import DataFrame

Readings: TypeAlias = "str | PathLike[str] | bytes | DataFrame"
"""A file by its path or its bytes, or a pandas table whose times are a column or its index."""


class AssessmentMethods(Connection):
    """These need a cleared auction whose rules have `performance`."""

    @takes_file_options
    def upload_frequency(
        self,
        auction: Ref,
        readings: Readings,
        *,
        reason: str | None = None,
        **file_options: Unpack[FileOptions],
    ) -> Reply:
        """Store the recorded frequency, in place of any earlier record. Providers may not.

        Args:
            auction: The auction, or its id.
            readings: A file or a table with the columns `time` and `frequency_hz`.
            reason: Once the assessment is closed, why it is corrected.
            **file_options: How to read a file or a table. See `FileOptions`.

        Returns:
            What is now stored, as `readings` gives it.

        Raises:
            InvalidError: The file cannot be read, or misses every period. Nothing is stored.
        """
        return self._upload(auction, "frequency", readings, {"reason": reason, **file_options})

    @takes_file_options
    def upload_metering(
        self,
        auction: Ref,
        readings: Readings,
        *,
        offer: str | Sequence[str] | None = None,
        provider: str | None = None,
        reason: str | None = None,
        **file_options: Unpack[FileOptions],
    ) -> Reply:
        """Store one meter's readings, in place of its offers' earlier ones.

        Args:
            auction: The auction, or its id.
            readings: A file or a table with the columns `time`, `power_mw` and `baseline_mw`.
            offer: The ids of the offers behind the meter. By default, all the provider's response.
            provider: For the operator: whose meter it is.
            reason: Once the assessment is closed, why the operator corrects it.
            **file_options: How to read a file or a table. See `FileOptions`.

        Returns:
            What is now stored, as `readings` gives it.

        Raises:
            InvalidError: The file cannot be read, or misses every period. Nothing is stored.
            ConflictError: The assessment is closed, or these readings are another meter's.
        """
        query = {"offer": offer, "provider": provider, "reason": reason, **file_options}
        return self._upload(auction, "metering", readings, query)

    def readings(self, auction: Ref) -> Reply:
        """Read which readings are stored. A provider sees the frequency and its own meters.

        Args:
            auction: The auction, or its id.

        Returns:
            The `frequency`, the `meters`, and the assessment's `closed_at`.
        """
        return self._get(url_path("auctions", auction, "readings"))

    def assessments(
        self,
        auction: Ref,
        *,
        provider: str | None = None,
        period: str | None = None,
        unscored: bool | None = None,
        limit: int = PAGE_SIZE,
    ) -> Rows:
        """List the scores of delivery. A provider sees only its own.

        Args:
            auction: The auction, or its id.
            provider: Only this provider's rows.
            period: Only the rows of the period with this id.
            unscored: Also list what is pending or not assessed, which has no `error`.
            limit: How many rows each request asks for. Every page is read.

        Returns:
            A row for each meter and period, with its `error`, `factor` and `deduction`.

        Raises:
            NotClearedError: The auction has no result.
        """
        path = url_path("auctions", auction, "assessments")
        return self._list(path, provider=provider, period=period, unscored=unscored, limit=limit)

    def close_assessment(
        self, auction: Ref, *, accept_missing_frequency: bool | Unset = UNSET
    ) -> Reply:
        """Make the scores final. Missing readings then count as no delivery. Providers may not.

        Args:
            auction: The auction, or its id.
            accept_missing_frequency: Close it although the record of frequency has gaps. That time
                is then paid without being judged.

        Returns:
            What is stored, as `readings` gives it.

        Raises:
            ConflictError: The record of frequency has gaps, and that was not accepted.
        """
        body = encode_json(given_fields(accept_missing_frequency=accept_missing_frequency))
        path = url_path("auctions", auction, "assessments", "closure")
        return self._write("POST", path, body, retry="always")

    def _upload(self, auction: Ref, what: str, readings: Readings, query: dict[str, Any]) -> Reply:
        path = url_path("auctions", auction, what)
        return self._write("PUT", path, encode_readings(readings), query, retry="always")
