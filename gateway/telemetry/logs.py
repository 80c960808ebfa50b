"""Log lines: JSON for machines, readable on a terminal, and never a secret by accident."""

import errno
import logging
import re
import sys
import traceback

import structlog
from opentelemetry import trace
from structlog.typing import EventDict, Processor

from gateway.config import ConfigError, ServerSettings
from gateway.store.errors import CommandRejected, StoreRefused, StoreUnavailable
from gateway.telemetry.links import request_fields
from gateway.telemetry.names import NAMES
from providers.errors import SAFE_TO_QUOTE
from schemas.text import escaped

# Any other exception may quote the value that caused it, so only its type is logged.
_SAFE_TO_QUOTE = (
    CommandRejected,
    ConfigError,
    ImportError,
    NameError,
    StoreRefused,
    StoreUnavailable,
    *SAFE_TO_QUOTE,
)
_SILENCED = (
    # These log URLs, which hold voucher codes and pingback tokens.
    "aiohttp.access",
    "aiohttp.client",
    "granian.access",
    "httpcore",
    "httpx",
    "urllib3",
    # The sandbox's inbox logs each address.
    "mail.log",
    # These log each retry and each dropped span. An outage of the collector is logged once.
    "opentelemetry.exporter.otlp.proto.http.trace_exporter",
    "opentelemetry.sdk._shared_internal",
    # This quotes a caller's malformed tracestate header.
    "opentelemetry.trace.span",
)


def configure_logging(settings: ServerSettings) -> None:
    """Sends our lines and those of libraries to standard error. It may be called again."""
    level = logging.getLevelNamesMapping()[settings.log_level.upper()]
    terminal = sys.stderr.isatty()
    readable = settings.log_format == "text" or (settings.log_format == "auto" and terminal)
    processors: list[Processor] = [
        structlog.contextvars.merge_contextvars,
        structlog.processors.add_log_level,
        structlog.processors.TimeStamper(fmt="iso"),
        _add_ids,
        _describe_exceptions,
        _in_current_names,
    ]
    if readable:
        console = structlog.dev.ConsoleRenderer(colors=terminal, repr_native_str=True)
        processors += [_escape_event, console]
    else:
        processors.append(structlog.processors.JSONRenderer(default=str))
    structlog.configure(
        processors=processors,
        wrapper_class=structlog.make_filtering_bound_logger(level),
        logger_factory=lambda *_: structlog.WriteLogger(sys.stderr),
    )

    # Libraries put payloads in their debug lines.
    logging.basicConfig(handlers=[_LibraryLines()], level=max(level, logging.INFO), force=True)
    logging.getLogger("gateway").setLevel(level)
    logging.captureWarnings(True)
    for name in _SILENCED:
        logging.getLogger(name).setLevel(logging.CRITICAL + 1)


class _LibraryLines(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        try:
            level = min(max(record.levelno // 10 * 10, logging.DEBUG), logging.CRITICAL)
            structlog.get_logger().log(
                level, _message(record), logger=record.name, exc_info=record.exc_info
            )
        except Exception:
            self.handleError(record)


def _message(record: logging.LogRecord) -> str:
    template = _summary(record.msg) if isinstance(record.msg, BaseException) else str(record.msg)
    arguments = record.args
    if isinstance(arguments, tuple):
        arguments = tuple(_summary(a) if isinstance(a, BaseException) else a for a in arguments)
    message = template % arguments if arguments else template
    # asyncio goes on to quote a callback's arguments and a task's exception; others, a traceback.
    end = r"[(\n]" if record.name == "asyncio" else r"\s*Traceback \(most recent call last\)"
    return re.split(end, message, maxsplit=1)[0]


def _add_ids(_: object, __: str, line: EventDict) -> EventDict:
    for name, value in (request_fields.get() or {}).items():
        line.setdefault(name, value)
    span = trace.get_current_span().get_span_context()
    if span.is_valid:
        line["trace_id"] = trace.format_trace_id(span.trace_id)
        line["span_id"] = trace.format_span_id(span.span_id)
    return line


def _in_current_names(_: object, __: str, line: EventDict) -> EventDict:
    line.update(NAMES.current(line))
    return line


def _describe_exceptions(_: object, __: str, line: EventDict) -> EventDict:
    raised = line.pop("exc_info", None)
    if isinstance(raised, tuple):
        raised = raised[1]
    elif raised is True:
        raised = sys.exception()
    if isinstance(raised, BaseException):
        line["exception"] = "\n".join(_traceback(raised, set()))
    for name, value in line.items():
        if isinstance(value, BaseException):
            line[name] = _summary(value)
    return line


def _traceback(error: BaseException, seen: set[int]) -> list[str]:
    if id(error) in seen:
        return []
    seen.add(id(error))
    lines = ["Traceback (most recent call last):"]
    for frame, number in traceback.walk_tb(error.__traceback__):
        lines.append(
            f'  File "{frame.f_code.co_filename}", line {number}, in {frame.f_code.co_name}'
        )
    lines.append(escaped(_summary(error)))
    if isinstance(error, BaseExceptionGroup):
        for member in error.exceptions:
            lines += [f"  | {line}" for line in _traceback(member, seen)]
    cause = error.__cause__ or (None if error.__suppress_context__ else error.__context__)
    return [*_traceback(cause, seen), "This led to:", *lines] if cause else lines


def _summary(error: BaseException) -> str:
    kind = f"{type(error).__module__}.{type(error).__qualname__}".removeprefix("builtins.")
    if isinstance(error, _SAFE_TO_QUOTE):
        return f"{kind}: {error}"
    if isinstance(error, OSError) and isinstance(error.errno, int):
        return f"{kind}: {errno.errorcode.get(error.errno, error.errno)}"
    return kind


def _escape_event(_: object, __: str, line: EventDict) -> EventDict:
    """The console's renderer escapes every other field itself."""
    line["event"] = escaped(str(line["event"]))
    return line
