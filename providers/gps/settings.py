"""What a `kind = "gps"` connection takes."""

import re
from decimal import Decimal
from typing import Annotated

from providers.port import ConnectionSettings
from schemas.reading import between, rule
from schemas.text import Label, Secret


def _token(text: str) -> Secret:
    """Cleans a token, which goes into a header as it stands and may have been copied from one."""
    token = re.sub(r"^(authorization:\s*)?token\s+token=", "", text, flags=re.IGNORECASE)
    if not (token and token.isascii() and token.isprintable()):
        raise ValueError("must be key:secret, in ASCII and on one line; copy it again")
    return Secret(token)


class GpsSettings(ConnectionSettings, frozen=True, kw_only=True):
    token: Annotated[str, rule(_token)]
    # By id or name. Empty: all that the token may see.
    catalogues: list[Label] = []
    # For a token with several programmes. An order's own option overrides it.
    programme_ref: Label | None = None
    # In GBP before tax, for a posted product that states no charge for a country.
    default_delivery_charge: Annotated[Decimal, between(0, 10_000)] | None = None
