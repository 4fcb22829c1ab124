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
    """Standard error, but a line that does not fit on the disk is dropped, and fails no work."""

    def write(self, text: str) -> int:
        with suppress(OSError):
            sys.stderr.write(text)
            sys.stderr.flush()
        return len(text)


standard_error = _StandardError()


def start_logging(level: int = logging.INFO) -> None:
    """Send our events, and libraries' warnings, to standard error as JSON."""
    processors: list[structlog.typing.Processor] = [
        structlog.contextvars.merge_contextvars,
        structlog.processors.add_log_level,
        structlog.processors.TimeStamper(fmt="iso"),
        _without_exception_text,
    ]
    as_json = structlog.processors.JSONRenderer()
    structlog.configure(
        [*processors, as_json],
        wrapper_class=structlog.make_filtering_bound_logger(level),
        logger_factory=structlog.WriteLoggerFactory(standard_error),
    )
    library_handler = logging.StreamHandler(standard_error)
    formatter = structlog.stdlib.ProcessorFormatter(processor=as_json, foreign_pre_chain=processors)
    library_handler.setFormatter(formatter)
    logging.basicConfig(level=logging.WARNING, handlers=[library_handler], force=True)


def _without_exception_text(_logger: object, _level: str, event: EventDict) -> EventDict:
    """Keep only an exception's type and frames, as its message may quote an offer."""
    given = event.pop("exc_info", None)
    error = sys.exception() if given is True else given[1] if isinstance(given, tuple) else given
    if error:
        event["exception"] = type(error).__qualname__
        frames = traceback.extract_tb(error.__traceback__)
        event["frames"] = [f"{each.filename}:{each.lineno} {each.name}" for each in frames]
    return event
