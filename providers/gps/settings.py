"""What a `kind = "gps"` connection takes."""

from providers.port import ConnectionSettings
from schemas.text import Label, SecretText


class GpsSettings(ConnectionSettings, frozen=True, kw_only=True):
    token: SecretText
    # By id or name. Empty: all that the token may see.
    catalogues: list[Label] = []
    # For a token with several programmes. An order's own option overrides it.
    programme_ref: Label | None = None
