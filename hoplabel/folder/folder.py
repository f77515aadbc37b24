"""The files of a network folder."""

import hashlib
import os
import secrets
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from typing import Any, Self

from filelock import FileLock, Timeout

from codec import bundle
from codec.bundle import Bundle
from codec.mgmt_auth import UpdateKey
from codec.support.errors import InputError, listing
from codec.support.files import PathLike, is_path, read_file, write_file
from codec.support.inputs import read_application, read_key, read_update_key
from hoplabel.folder import config
from hoplabel.folder.config import Config
from hoplabel.folder.state import DATABASE, Extras, State

SITE, LINKS, APP = "site.csv", "links.csv", "app.py"
NETWORK_KEY, UPDATE_KEY = "keys/network.key", "keys/update.key"
STATE, EMULATED_STATE = "state", "state/emulated"
PRIVATE = 0o600

_MAX_BYTES = 1 << 30


def new_key(size: int = 32) -> bytes:
    return secrets.token_hex(size).encode()


def is_folder(path: PathLike) -> bool:
    return is_path(path) and os.path.isdir(path)


def load(path: PathLike) -> Bundle:
    """Read a `.hop` file, or a network folder's build as healing has left it. That lacks the nodes that are absent."""
    if not is_folder(path):
        return bundle.load(path)
    with Folder(path) as folder:
        state = folder.state
        if not state.bundle.lineage or (holdings := state.holdings()).is_as_targeted or state.store.healing.trouble:
            return state.bundle
        from host_preprocess.mending.revisions import mended, present_part  # numba takes a second to import

        part = present_part(holdings.bundle(), holdings.roots, holdings.absent, state.store.healing.lost_links)
        if absent := [name for name in holdings.reachable if name not in part]:
            warnings.warn(
                f"the routes go around these absent nodes, so they are left out: {listing(absent)}", stacklevel=1
            )
        return mended(part)  # which changes nothing, unless a mending is under way


class Folder:
    def __init__(self, path: PathLike) -> None:
        self.path = Path(path)
        if not self.path.is_dir():
            raise InputError(f"{path} is not a folder: make a network folder with `hoplabel init`")
        if not os.access(self.path / STATE, os.R_OK | os.W_OK) and os.path.lexists(self.path / STATE):
            raise InputError(f"only the owner of {path} can use it")
        for needed in (config.FILE, f"{STATE}/{DATABASE}"):
            if not (self.path / needed).is_file():
                raise InputError(f"{path} is no network folder, since it lacks {needed}: make one with `hoplabel init`")
        self.state = State(self.path / STATE)
        if (target := self.state.facts.target) and not target.gateways:  # the database's first versions had none
            flashed = {key: value for key, value in target.flashed.items() if key != "gateways"}
            self.state.change_target(gateways=self.config.gateways, flashed=flashed)
            self.state.set_facts(fallback=None)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.state.close()

    @contextmanager
    def locked(self, patience_seconds: float = 0) -> Iterator[None]:
        """Be the folder's only controller."""
        try:
            lock = FileLock(self.path / STATE / "lock", thread_local=False).acquire(patience_seconds)
        except Timeout:
            raise InputError(f"another hoplabel is running the network {self.path}, and only one can") from None
        with lock:
            yield

    @property
    def is_running(self) -> bool:
        try:
            with self.locked():
                return False
        except InputError:
            return True

    @cached_property
    def config(self) -> Config:
        return config.read_config(self.path / config.FILE)

    @property
    def app_file(self) -> Path | None:
        return self.path / APP if (self.path / APP).exists() else None

    @property
    def app(self) -> bytes | None:
        return read_application(self.app_file).encode() if self.app_file else None

    def _key_file(self, name: str) -> Path:
        if not (self.path / name).is_file():
            raise InputError(f"{self.path / name} is missing: restore it from a backup")
        return self.path / name

    @property
    def key_file(self) -> Path | None:
        return self._key_file(NETWORK_KEY) if self.config.key else None

    @property
    def key(self) -> bytes | None:
        return read_key(self.key_file) if self.key_file else None

    @property
    def update_key_file(self) -> Path:
        return self._key_file(UPDATE_KEY)

    def update_key(self, extras: Extras | None = None) -> UpdateKey:
        return UpdateKey(read_update_key(self.update_key_file, self.key), (extras or self.state.extras).revoked)

    def write_key(self, key: bytes) -> None:
        write_file(self.path / NETWORK_KEY, key, permissions=PRIVATE)

    def flags(self) -> dict[str, Any]:
        """Return the options that `flash` and `emulate` share, as the folder supplies them."""
        return {
            "contacts": self.config.contacts or [],
            "app": self.app_file,
            "key": self.key_file,
            "encrypt": self.config.encrypt,
            "update_key": self.update_key_file,
        }


def digest_of_inputs(path: Path, settings: Config, site: bytes | None = None) -> str:
    """Return a digest of all that a build is made from. If that has not changed, nothing needs to be built.

    `site` stands in for the content of `site.csv`.
    """
    chosen = [getattr(settings, key) for key in ("range", "crs", "min_pdr", "scheme", "cost", "epsilon", "radio")]
    digest = hashlib.sha256(repr([float(each) if type(each) is int else each for each in chosen]).encode())
    for name in filter(None, [SITE, settings.links]):
        if name == LINKS and not (path / name).exists():
            raise InputError(f"{path / name} is missing: run `hoplabel survey` on the folder, which writes it")
        content = site if site and name == SITE else read_file(path / name, _MAX_BYTES)
        digest.update(hashlib.sha256(content).digest())
    return digest.hexdigest()
