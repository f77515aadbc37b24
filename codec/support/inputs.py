"""The small files that both the emulator and the flasher take: the keys and the application."""

import os
import tokenize
from io import BytesIO

from codec.support.errors import InputError
from codec.support.files import PathLike, is_path, read_file

MIN_KEY_BYTES = 16
_MAX_BYTES = 1 << 20


def read_key(path: PathLike) -> bytes:
    """Read a key file. A text key loses the white space round it, so that an editor cannot change it."""
    if not is_path(path) or not os.path.exists(path):
        # This may be the key itself: do not echo it.
        raise InputError("the key must be given as the path of a file that exists")
    key = read_file(path, _MAX_BYTES)
    if key.isascii():
        key = key.strip()
    if len(key) < MIN_KEY_BYTES:
        raise InputError(f"the key in {path} is too short: it needs at least {MIN_KEY_BYTES} bytes")
    return key


def read_update_key(path: PathLike, network_key: bytes | None) -> bytes:
    key = read_key(path)
    if key == network_key:
        raise InputError("the update key must differ from the network key, which a stolen board gives away")
    return key


def check_encryption(encrypt: bool, key: PathLike | None) -> None:
    if encrypt and key is None:
        raise InputError("--encrypt needs the network key: give it with --key")


def read_python(path: PathLike) -> str:
    data = read_file(path, _MAX_BYTES)
    try:
        source = data.decode(tokenize.detect_encoding(BytesIO(data).readline)[0])
        compile(source, os.path.basename(path), "exec")
    except (SyntaxError, ValueError, RecursionError) as error:
        cause = "save it as UTF-8" if b"\0" in data else error
        raise InputError(f"{path} is not valid Python: {cause}") from None
    return source


def read_application(path: PathLike) -> str:
    source = read_python(path)
    if "setup" not in compile(source, "app.py", "exec").co_names:
        raise InputError(f"{path} defines no setup(node), which is how an application starts")
    return source
