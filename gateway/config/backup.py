"""The `[backup]` table."""

from typing import Annotated
from urllib.parse import urlsplit

import msgspec

from schemas.reading import Fault, Invalid, between, rule
from schemas.text import SecretText, is_web_url


def checked_url(url: str) -> str:
    # No message quotes the URL, since someone may have put a secret in it.
    fix = "must be like s3://BUCKET/FOLDER or file:///FOLDER, with no password or ?options"
    try:
        parts = urlsplit(url)
    except ValueError:
        raise ValueError(fix) from None
    is_bucket = parts.scheme == "s3" and parts.netloc and not set(parts.netloc) & set("@: ")
    is_folder = parts.scheme == "file" and not parts.netloc and parts.path.startswith("/")
    if not (is_bucket or is_folder) or parts.query or parts.fragment or not url.isprintable():
        raise ValueError(fix)
    return url


def _endpoint(url: str) -> str:
    if not is_web_url(url) or "@" in urlsplit(url).netloc:
        raise ValueError("must be a URL with no password, such as https://s3.example.com")
    return url.rstrip("/")


class BackupSettings(msgspec.Struct, frozen=True, kw_only=True):
    """The `[backup]` table: where `serve` keeps copies of the store, and for how long."""

    url: Annotated[str, rule(checked_url)]
    keep_days: Annotated[int, between(1, 3650)] = 7
    # Seconds between the full backups of an external store.
    interval: Annotated[float, between(1, 86400)] = 3600
    # For s3://. What is left out comes from the AWS_ variables, or from the machine's role.
    endpoint: Annotated[str, rule(_endpoint)] | None = None
    region: str | None = None
    access_key_id: str | None = None
    secret_access_key: SecretText | None = None

    def __post_init__(self) -> None:
        if (self.access_key_id is None) != (self.secret_access_key is None):
            raise Invalid(
                Fault("secret_access_key", "goes with access_key_id; give both or neither")
            )
