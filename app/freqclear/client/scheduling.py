"""The client's methods for schedules, which open an auction every day."""

from datetime import date, time

from freqclear.client.connection import Connection, Ref, url_path
from freqclear.client.replies import Reply, Rows
from freqclear.client.uploads import (
    UNSET,
    Document,
    Unset,
    encode_changes,
    encode_json,
    given_fields,
)


class ScheduleMethods(Connection):
    """Anyone may read the timetable. The rest is the operator's."""

    def timetable(self) -> Rows:
        """List when each schedule opens and closes its auctions. It needs no key.

        Returns:
            Each schedule's id and timing, without its template.
        """
        return self._list("/timetable")

    def schedules(self) -> Rows:
        """List the schedules.

        Returns:
            The schedules with their templates, newest first.
        """
        return self._list("/schedules", Rows(as_row=dict))

    def schedule(self, schedule: Ref) -> Reply:
        """Read one schedule. `auctions(schedule=...)` lists the days that it has opened.

        Args:
            schedule: The schedule, or its id.

        Returns:
            The schedule with its template. Its `etag` serves as `if_match` for `change_schedule`.
        """
        return self._get(url_path("schedules", schedule))

    def create_schedule(
        self,
        template: Document | str,
        *,
        name: str,
        time_zone: str,
        gate_time: time | str,
        gate_days_before: int | Unset = UNSET,
        days_ahead: int | Unset = UNSET,
        clear_at_gate: bool | Unset = UNSET,
        publish_book: bool | Unset = UNSET,
        first_date: date | str | Unset | None = UNSET,
        last_date: date | str | Unset | None = UNSET,
        paused: bool | Unset = UNSET,
        idempotency_key: str | None = None,
    ) -> Reply:
        """Create a schedule. The days that are due open at once, unless it is paused.

        Args:
            template: The terms of every day, or the id of an auction to take them from.
            name: Each auction gets this name, followed by its date.
            time_zone: The zone of its days and its gate, such as `Europe/London`.
            gate_time: When the gate closes on the local clock, such as `14:00`.
            gate_days_before: The gate closes this many days before delivery, 1 by default.
            days_ahead: An auction opens at local midnight this many days before delivery, 2 by
                default.
            clear_at_gate: Whether each auction clears by itself at its gate, as it does by default.
            publish_book: Whether anyone may read each day's offers and awards once it has cleared.
                By default they are sealed, unless the template is an auction that publishes them.
            first_date: The first delivery day. By default, the first whose gate is still to come.
            last_date: The last delivery day. By default there is none.
            paused: While it is paused, it opens no auctions.
            idempotency_key: That of an earlier try's error, to repeat the call safely.

        Returns:
            The schedule, with its `id`.

        Raises:
            InvalidError: The template or the timing is wrong. The error's `errors` say where.
        """
        fields = given_fields(
            template=template,
            name=name,
            time_zone=time_zone,
            gate_time=gate_time,
            gate_days_before=gate_days_before,
            days_ahead=days_ahead,
            clear_at_gate=clear_at_gate,
            publish_book=publish_book,
            first_date=first_date,
            last_date=last_date,
            paused=paused,
        )
        body = encode_json(fields)
        return self._write("POST", "/schedules", body, idempotency_key=idempotency_key)

    def change_schedule(
        self,
        schedule: Ref,
        *,
        template: Document | str | Unset = UNSET,
        name: str | Unset = UNSET,
        time_zone: str | Unset = UNSET,
        gate_time: time | str | Unset = UNSET,
        gate_days_before: int | Unset | None = UNSET,
        days_ahead: int | Unset | None = UNSET,
        clear_at_gate: bool | Unset | None = UNSET,
        publish_book: bool | Unset | None = UNSET,
        first_date: date | str | Unset | None = UNSET,
        last_date: date | str | Unset | None = UNSET,
        paused: bool | Unset | None = UNSET,
        open_days: bool = False,
        if_match: str | None = None,
    ) -> Reply:
        """Change, pause or resume a schedule. What is left out stays, and None resets a field.

        Args:
            schedule: The schedule, or its id.
            template: A JSON merge patch of its terms: dicts merge, lists replace and None removes.
                So `{"grid": {"max_deviation_hz": 0.5}}` changes one limit.
            name: Each auction gets this name, followed by its date.
            time_zone: The zone of its days and its gate.
            gate_time: When the gate closes on the local clock, such as `14:00`.
            gate_days_before: The gate closes this many days before delivery.
            days_ahead: An auction opens at local midnight this many days before delivery.
            clear_at_gate: Whether each auction clears by itself at its gate.
            publish_book: Whether later days publish their offers and awards. It cannot change
                while there are standing offers.
            first_date: The first delivery day.
            last_date: The last delivery day.
            paused: While it is paused, it opens no auctions.
            open_days: Also change the auctions that are open: their forecasts, limits, rules,
                requirements and `clear_at_gate`.
            if_match: The `etag` of the schedule as it was read.

        Returns:
            The changed schedule, with any `notices`.

        Raises:
            ChangedError: The schedule has changed since `if_match` was read.
        """
        changes = given_fields(
            template=template,
            name=name,
            time_zone=time_zone,
            gate_time=gate_time,
            gate_days_before=gate_days_before,
            days_ahead=days_ahead,
            clear_at_gate=clear_at_gate,
            publish_book=publish_book,
            first_date=first_date,
            last_date=last_date,
            paused=paused,
        )
        path, query = url_path("schedules", schedule), {"open_days": open_days or None}
        return self._write("PATCH", path, encode_changes(changes), query, if_match=if_match)

    def end_schedule(self, schedule: Ref) -> Reply:
        """End a schedule, so that it opens no more days. Its open auctions still clear.

        Args:
            schedule: The schedule, or its id.

        Returns:
            The ended schedule.
        """
        return self._write("DELETE", url_path("schedules", schedule), retry="always")
