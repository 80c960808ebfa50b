"""A call that failed, as a probe's result."""

import re
from collections.abc import Sequence

from providers.errors import ProviderError, describe
from providers.probing import Exchange, ProbeResult, contradicted


def failed(what: str, error: Exception, exchanges: Sequence[Exchange], *, fix: str) -> ProbeResult:
    """`exchanges` are those of the step that failed. The error's text stays out of the report."""
    call = ""
    if exchanges and not (last := exchanges[-1]).succeeded:
        call = f"; {last.operation} answered HTTP {last.reply.status}"
    if isinstance(error, ProviderError) and error.fix:
        fix = error.fix
    return contradicted(f"{what} ({code_of(error)}){call}", fix=fix, examples=[describe(error)])


def code_of(error: Exception) -> str:
    return plain_code(error.code) if isinstance(error, ProviderError) else describe(error)


def plain_code(code: str) -> str:
    """An error's code, if it is safe to report: an adapter may have made it from provider text."""
    return code if re.fullmatch(r"[a-z_]{1,40}", code) else "other"
