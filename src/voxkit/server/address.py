"""Where a server listens, and by which names it may be called."""

import contextlib
import errno
import ipaddress
import os
import socket
from urllib.parse import urlsplit

from voxkit.core.errors import UsageError, VoxkitError, option


def listen(host: str, port: int) -> socket.socket:
    try:
        return socket.create_server((host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET)
    except (OSError, TypeError) as error:  # the latter for a name that cannot be encoded
        number = getattr(error, "errno", None)
        if number in (errno.EADDRINUSE, errno.EACCES):
            cause = "in use" if number == errno.EADDRINUSE else "not open to you"
            raise VoxkitError(
                f"port {port} of {host} is {cause}; give another {option('port')}, or leave it out for a free one"
            ) from None
        cause = os.strerror(number) if number and number > 0 else "no such name"
        raise UsageError(
            f"nothing can listen on {host} ({cause}); give {option('host')} an address of this machine"
        ) from None


class ServerAddress:
    """`host` is what the user asked for, and `bound` the address that the socket has."""

    def __init__(self, host: str, bound: str, port: int) -> None:
        self._bound = ipaddress.ip_address(bound)
        self.is_local = self._bound.is_loopback
        shown = socket.gethostname() if self._bound.is_unspecified else host
        self.origin = f"http://[{shown}]:{port}" if ":" in shown else f"http://{shown}:{port}"
        self._names = {"localhost", shown.lower()}

    def answers_to(self, header: str) -> bool:
        """Whether a Host header names this server. Its port is not looked at, since a tunnel changes that.

        A web page can point a name of its own at this machine, and so pass the browser's checks. It cannot do so with a
        numeric address.
        """
        with contextlib.suppress(ValueError):
            parts = urlsplit(f"//{header}")
            if parts.netloc != header or parts.username is not None:
                return False
            if parts.hostname in self._names:
                return True
            address = ipaddress.ip_address(parts.hostname or "")
            return address.is_loopback or address == self._bound or self._bound.is_unspecified
        return False
