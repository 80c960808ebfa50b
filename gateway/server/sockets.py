"""Listening sockets."""

import errno
import socket

BACKLOG = 2048


class CannotListen(Exception):
    """A port cannot be opened. The message says which setting to change."""


def listen(host: str, port: int, *, setting: str = "server.port") -> socket.socket:
    """Opens a port without SO_REUSEPORT, so that a second gateway cannot share its requests."""
    try:
        family, *_, address = socket.getaddrinfo(host.strip("[]"), port, type=socket.SOCK_STREAM)[0]
        listener = socket.create_server(address, family=family, backlog=BACKLOG)
    except (OSError, UnicodeError) as error:
        number = getattr(error, "errno", None)
        if number == errno.EADDRINUSE:
            fix = f"the port is in use. Stop what holds it, or change {setting}"
        elif number == errno.EACCES:
            fix = f"this user may not use the port. Set {setting} above 1023"
        else:
            fix = "that is not an address of this machine. Change server.host"
        raise CannotListen(f"Cannot listen on {host}:{port}: {fix}.") from error
    # Accepted connections inherit this.
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener


def url_of(listener: socket.socket) -> str:
    host, port = listener.getsockname()[:2]
    return f"http://[{host}]:{port}" if ":" in host else f"http://{host}:{port}"
