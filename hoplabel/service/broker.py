"""Which MQTT broker to use, and how to log in to it."""

import os
import ssl
from pathlib import Path
from typing import NamedTuple
from urllib.parse import quote, unquote, urlsplit

from codec.support.errors import InputError
from codec.support.files import read_file

PASSWORD_VARIABLE = "HOPLABEL_MQTT_PASSWORD"

_PORTS = {"mqtt": 1883, "mqtts": 8883}


class Broker(NamedTuple):
    host: str
    port: int
    prefix: str
    user: str | None
    password: str | None
    tls: ssl.SSLContext | None

    @classmethod
    def of(cls, url: str, password_file: Path | None, ca_file: Path | None) -> "Broker":
        """Read a broker's URL. Errors never repeat it, since it may hold a password."""
        try:
            parts = urlsplit(url)
            host = (parts.hostname or "").encode("idna").decode()
            port = parts.port or _PORTS[parts.scheme]
        except (ValueError, KeyError):
            host = ""
        if not host or parts.scheme not in _PORTS or parts.query or parts.fragment:
            raise InputError("a broker's URL is mqtt://[USER@]HOST[:PORT][/PREFIX], or mqtts:// for TLS")
        if parts.password is not None:
            raise InputError(
                f"others can see a command line: give the password by --password-file or {PASSWORD_VARIABLE}"
            )
        password = os.environ.get(PASSWORD_VARIABLE) if parts.username else None
        if password_file:
            if not parts.username:
                raise InputError("--password-file needs a user name: mqtt://USER@HOST")
            password = read_file(password_file, 1 << 16).decode(errors="replace").rstrip("\r\n")
        if ca_file and parts.scheme != "mqtts":
            raise InputError("--ca-file is for TLS: use mqtts://")
        try:
            tls = ssl.create_default_context(cafile=ca_file) if parts.scheme == "mqtts" else None
        except OSError as error:
            raise InputError(f"cannot take certificates from {ca_file}: {error.strerror}") from None
        prefix = "/".join(level(unquote(each)) for each in parts.path.split("/") if each) or "hoplabel"
        return cls(host, port, prefix, parts.username and unquote(parts.username), password, tls)


def level(name: str) -> str:
    """Encode a name as one level of a topic."""
    return "".join(c if c.isprintable() and c not in "/+#%" else quote(c, safe="") for c in name)
