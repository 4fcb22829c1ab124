"""Logs as JSON lines on standard error. They hold no key, and nothing from an offer."""

import io
import logging
import sys
import traceback
from contextlib import suppress

import structlog
from structlog.typing import EventDict

log = structlog.get_logger()


class _StandardError(io.StringIO):
    """A line that does not fit on the log's disk is dropped, so that no work fails for it."""

    def write(self, text: str) -> int:
        with suppress(OSError):
            sys.stderr.write(text)
            sys.stderr.flush()
        return len(text)


standard_error = _StandardError()


def start_logging(level: int = logging.INFO) -> None:
    stamps: list[structlog.typing.Processor] = [
        structlog.contextvars.merge_contextvars,
        structlog.processors.add_log_level,
        structlog.processors.TimeStamper(fmt="iso"),
        _without_exception_text,
    ]
    as_json = structlog.processors.JSONRenderer()
    structlog.configure(
        [*stamps, as_json],
        wrapper_class=structlog.make_filtering_bound_logger(level),
        logger_factory=structlog.WriteLoggerFactory(standard_error),
    )
    libraries = logging.StreamHandler(standard_error)
    formatter = structlog.stdlib.ProcessorFormatter(processor=as_json, foreign_pre_chain=stamps)
    libraries.setFormatter(formatter)
    logging.basicConfig(level=logging.WARNING, handlers=[libraries], force=True)


def _without_exception_text(_logger: object, _level: str, event: EventDict) -> EventDict:
    """An exception's message may quote an offer, so only its type and its frames are kept."""
    given = event.pop("exc_info", None)
    error = sys.exception() if given is True else given[1] if isinstance(given, tuple) else given
    if error:
        event["exception"] = type(error).__qualname__
        frames = traceback.extract_tb(error.__traceback__)
        event["frames"] = [f"{each.filename}:{each.lineno} {each.name}" for each in frames]
    return event
