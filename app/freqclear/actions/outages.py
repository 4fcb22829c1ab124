"""What follows a change to an auction's outages, from the API or the console."""

from contextlib import suppress

from freqclear.db.failures import DATABASE_FAILURES
from freqclear.files.errors import FileError
from freqclear.market import auctions
from freqclear.market.after_delivery.assessments import refresh_scores
from freqclear.market.before_delivery import top_ups
from freqclear.web.calls import Call


def follow_outage_change(call: Call, auction_id: str) -> None:
    """Net each open top-up again and refresh the scores, once an outage's change has committed.

    A failure here must not undo or hide the outage. The gate does the same again, and reports one.
    """
    database = call.service.database
    with suppress(*DATABASE_FAILURES):
        with database.reading() as connection:
            first_id = auctions.find_auction(connection, auction_id).first_id
            open_ids = auctions.list_with_top_ups(connection, first_id, "open")
        for id in open_ids:
            with suppress(FileError), database.writing() as connection:
                if (top_up := auctions.lock_auction(connection, id)).state == "open":
                    top_ups.net_again(connection, top_up)
    refresh_scores(database, auction_id)
