"""Who may use the page's routes.

With no token the server is on loopback, and answers only to loopback's names: another site's page
that has had its own name pointed here is turned away. With a token, any name will do.
"""

from collections.abc import Mapping
from hmac import compare_digest
from urllib.parse import urlsplit

from linewalker.monitor.listening import is_loopback

LONGEST_BODY = 4096


def bears(headers: Mapping[str, str], token: str | None) -> bool:
    given = headers.get("authorization", "").encode("latin-1")
    return bool(token) and compare_digest(given, f"Bearer {token}".encode())


def refusal(
    method: str,
    headers: Mapping[str, str],
    token: str | None,
    read_token: str | None,
    *,
    public: bool,
) -> tuple[int, str] | None:
    """An HTTP status and the cause. `public` is for the page's own files, which hold no data."""
    host = headers.get("host", "")
    if not token and not is_loopback(_hostname(host)):
        return 403, "without a token, the page answers only as localhost or 127.0.0.1"
    if token and not (public or bears(headers, token) or bears(headers, read_token)):
        return 401, "a token is needed"
    if method in ("GET", "HEAD"):
        return None
    if token and not bears(headers, token):
        return 403, "this token may only read"
    if headers.get("origin", f"http://{host}") not in (f"http://{host}", f"https://{host}"):
        return 403, "another origin may not write"
    # A browser will not send this type to another origin without asking, and nothing here agrees.
    if headers.get("content-type", "").partition(";")[0].strip().lower() != "application/json":
        return 415, "send application/json"
    length = headers.get("content-length", "")
    if (
        "transfer-encoding" in headers
        or not length.isdecimal()
        or len(length) > 9
        or int(length) > LONGEST_BODY
    ):
        return 413, f"state a length of at most {LONGEST_BODY} bytes"
    return None


def _hostname(host: str) -> str:
    try:
        return "" if "@" in host else urlsplit(f"//{host}").hostname or ""
    except ValueError:
        return ""
