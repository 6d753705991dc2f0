"""Telling a fault of the network or a server, which may pass, from an answer, and trying again after one."""

import re
import time
from collections.abc import Callable, Iterator
from typing import TypeVar

Result = TypeVar("Result")

SILENT_SECONDS = 30  # for which a server may send nothing
_PAUSES = (0.25, 0.5, 1.0, 2.0)
_MOST_SECONDS = 60  # after which no further try is begun
# Of aiohttp and botocore, which need not be installed.
_CONNECTION_ERRORS = {"ClientConnectionError", "ClientPayloadError", "ConnectionError", "HTTPClientError"}


class NetworkFault(Exception):
    pass


def without_secrets(text: str) -> str:
    """With no password and no query in its URLs."""
    return re.sub(r"(\b[a-z][a-z0-9+]+://)(?:[^\s/?]*@)?([^\s?]*)(?:\?[^\s'\"]*)?", r"\1\2", text)


def _causes(error: BaseException | None) -> Iterator[BaseException]:
    while error is not None:
        yield error
        error = error.__cause__


def _status(error: BaseException) -> int:
    response = getattr(error, "response", None)
    found = response.get("ResponseMetadata", {}).get("HTTPStatusCode") if isinstance(response, dict) else None
    status = found or getattr(error, "status", None)
    return status if isinstance(status, int) else 0


def _may_pass(error: BaseException) -> bool:
    if status := _status(error):
        return status in (408, 429) or (status >= 500 and status != 501)  # 501: it does not know the request
    kinds = {kind.__name__ for kind in type(error).__mro__}
    return isinstance(error, TimeoutError) or bool(kinds & _CONNECTION_ERRORS and "ClientSSLError" not in kinds)


def describe(error: BaseException) -> str:
    if (status := _status(error)) and (message := getattr(error, "message", None)) is not None:
        return without_secrets(f"the server answers {status} {message}".strip())[:200]
    if isinstance(error, TimeoutError):
        return "the server timed out"
    return " ".join(without_secrets(str(error)).split())[:200] or type(error).__name__


def retrying(request: Callable[[], Result]) -> Result:
    """The causes of an error count too, since fsspec calls a file missing when asking about it fails."""
    started, tries = time.monotonic(), 0
    while True:
        try:
            return request()
        except Exception as error:
            if (fault := next(filter(_may_pass, _causes(error)), None)) is None:
                raise
            if tries == len(_PAUSES) or time.monotonic() - started > _MOST_SECONDS:
                raise NetworkFault(f"a network fault outlasted {tries + 1} tries ({describe(fault)})") from None
        time.sleep(_PAUSES[tries])
        tries += 1
