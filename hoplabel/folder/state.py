"""A folder's `state`: one SQLite file, every build that a board may still hold, and the boards' firmware."""

from contextlib import nullcontext, suppress
from dataclasses import dataclass, field, fields, replace
from pathlib import Path
from typing import Any

import msgspec

from codec.bundle import Bundle, load
from codec.firmware import Firmware
from codec.mgmt_auth import key_check
from codec.node_config import Provision
from codec.support.errors import InputError
from hoplabel.controller.builds import Builds
from hoplabel.controller.holdings import Holdings
from hoplabel.folder.database import Database
from hoplabel.folder.store import Store
from host_preprocess.provisioning.firmware import load_firmware, save_firmware

DATABASE = "state.sqlite"
MAX_BYTES = 256 << 20

_KEPT_BUILDS = 8  # besides those that boards are known to run


@dataclass(frozen=True)
class Target:
    """What `init` or the last `apply` has chosen for the boards."""

    digest: str
    inputs: str  # a digest of the site, the links and the settings that the build was made from
    app: bytes | None = None
    contacts: list[str] | None = None
    flashed: dict[str, str] = field(default_factory=dict)  # the settings that only `flash` brings to a board
    is_applied: bool = False  # whether an `apply` has brought it to the gateway, so that stragglers may get it too
    revision: str = ""  # of a build with room to mend, unless it is the first
    gateways: list[str] = field(default_factory=list)
    former_gateways: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class Extras:
    """What else they have chosen. Unlike a target, this stays when the new labels turn out to be unfit."""

    firmware: str = ""  # its id; empty if the boards keep the one that they were flashed with
    settings: dict[str, dict[str, str]] = field(default_factory=dict)  # by the node's name
    timezone: str = "UTC"
    key_check: str = ""  # of the network key
    key_generation: int = 0  # the time at which that key was chosen, unless it is the first
    former_key_checks: list[str] = field(default_factory=list)
    revoked: dict[str, int] = field(default_factory=dict)  # each with the generation of the key that shut it out
    locked_out: list[str] = field(default_factory=list)  # the boards of release 0.2 that this key may shut out

    def has_key(self, key: bytes | None) -> bool:
        return not (key and self.key_check) or key_check(key).hex() == self.key_check


def revision_of(bundle: Bundle) -> str:
    """Return what a `Target` has as this bundle's `revision`."""
    return "" if bundle.revision == bundle.digest else bundle.revision


@dataclass(frozen=True)
class Facts:
    target: Target | None = None
    fallback: Target | None = None  # the target from before an `apply` that has not ended yet
    is_unproven: bool = False  # whether that `apply` is still testing the target, and has sent nothing
    replaced: list[str] = field(default_factory=list)  # the digests of earlier targets
    former_firmware: str | None = None  # to go back to, until an `apply` has tried the new one on the boards
    removed: list[str] = field(default_factory=list)  # the latest nodes to leave the site, which may yet be revoked
    reports_since: int = 0  # the generation of the key with which the reports' numbers were last forgotten
    connected: list[str] = field(default_factory=list)  # the gateways that answer the service, while one runs
    is_emulated: bool = False  # whether the records of the boards come from an emulated gateway


class State:
    def __init__(self, path: Path) -> None:
        self.path, self._builds = path, path / "builds"
        self._database = Database(path / DATABASE)
        self.store = Store(self._database, MAX_BYTES)
        self._bundle: Bundle | None = None

    @classmethod
    def create(cls, path: Path) -> "State":
        """Open the state at this path, and make it if need be. It is the owner's alone."""
        path.mkdir(0o700, exist_ok=True)
        (path / "builds").mkdir(exist_ok=True)
        return cls(path)

    def close(self) -> None:
        self._database.close()

    @property
    def facts(self) -> Facts:
        stored = dict(self._database.run("SELECT name, value FROM facts WHERE name != 'extras'"))
        known = [each for each in fields(Facts) if each.name in stored]
        return Facts(**{each.name: msgspec.json.decode(stored[each.name], type=each.type) for each in known})

    def set_facts(self, **facts: Any) -> None:
        for name, value in facts.items():
            self._database.run("REPLACE INTO facts VALUES (?, ?)", (name, msgspec.json.encode(value)))
        if "target" in facts:
            self._bundle = None  # another process may have saved it with other positions or links

    @property
    def target(self) -> Target:
        if not (target := self.facts.target):
            raise InputError(f"{self.path} names no build: run `hoplabel apply` on its folder")
        return target

    @property
    def extras(self) -> Extras:
        stored = self._database.run("SELECT value FROM facts WHERE name = 'extras'").fetchone()
        return msgspec.json.decode(stored[0], type=Extras) if stored else Extras()

    def provision(self, key: bytes | None, *, needs_firmware: bool = True) -> Provision:
        """Return what the boards should have. It lacks the folder's `key` if that has changed and is not applied."""
        extras, firmware = self.extras, None
        with nullcontext() if needs_firmware else suppress(InputError):
            firmware = load_firmware(self._firmware_file(extras.firmware)) if extras.firmware else None
        return Provision(
            self.target.gateways, extras.settings, firmware, key if extras.has_key(key) else None, extras.key_generation
        )

    def _firmware_file(self, firmware_id: str) -> Path:
        return self.path / "firmware" / f"{firmware_id}.zip"

    def save_firmware(self, firmware: Firmware) -> None:
        self._firmware_file(firmware.id).parent.mkdir(exist_ok=True)
        save_firmware(firmware, self._firmware_file(firmware.id))

    def change_target(self, **changes: Any) -> None:
        self.set_facts(target=replace(self.target, **changes))

    @property
    def has_real_boards(self) -> bool:
        has_answered = any(board.last_seen for board in self.store.boards.values())
        is_flashed = self._database.value("SELECT count(*) FROM ledger WHERE build != ''")
        return bool(is_flashed) or (has_answered and not self.facts.is_emulated)

    def expect_real_boards(self) -> None:
        """Forget what an emulated gateway has told of the boards."""
        if self.facts.is_emulated:
            with self.store.together():
                self.store.forget_boards()
                self.store.forget_what_waits()
                self.set_facts(is_emulated=False)
                self.change_target(is_applied=False)

    # Builds

    @property
    def bundle(self) -> Bundle:
        """The target's bundle, which has every node of the site."""
        target = self.target
        if not self._bundle or (self._bundle.digest, revision_of(self._bundle)) != (target.digest, target.revision):
            self._bundle = self.load(target)
        return self._bundle

    def holdings(self, target: Target | None = None) -> Holdings:
        """Return what the boards hold, in terms of the folder's target or of another."""
        gateways = (target or self.target).gateways
        present_first = sorted(gateways, key=lambda name: self.store.boards[name].is_absent)
        return Holdings(self.store, self.load(target) if target else self.bundle, present_first, gateways[0])

    @property
    def held_bundle(self) -> Bundle:
        """The target's bundle with the labels that the boards hold, which healing may have changed."""
        return self.holdings().bundle() if self.bundle.lineage else self.bundle

    def has_bundle_of(self, target: Target) -> bool:
        return any(_content(path) == (target.digest, target.revision) for path in self._files())

    def load(self, target: Target) -> Bundle:
        for path in self._files():
            if _content(path) == (target.digest, target.revision):
                return load(path)
        build = target.revision or target.digest
        raise InputError(f"{self._builds} lacks the build {build}: restore it, or run `hoplabel apply --rebuild`")

    def _files(self) -> list[Path]:
        return list(self._builds.glob("*-*.hop"))

    def builds(self) -> Builds:
        return Builds([self.held_bundle], self._files)

    def build_ids(self) -> dict[str, str]:
        """Return the id of each build that is kept, by its digest."""
        return {_content(path)[0]: path.stem.partition("-")[0] for path in self._files()}

    def was_revised(self, digest: str) -> bool:
        return any(found == digest and revision for found, revision in map(_content, self._files()))

    def save(self, bundle: Bundle) -> None:
        name = "-".join(filter(None, [bundle.build_id, bundle.digest, revision_of(bundle)]))
        bundle.save(self._builds / f"{name}.hop")
        self._bundle = None  # its positions or links may have changed, though its labels have not

    def remove_unused_builds(self) -> None:
        """Remove the older files, but for the targets' and the latest revision of each build that a board runs."""
        files = sorted(self._files(), key=lambda path: path.stat().st_mtime)
        latest = dict(map(_content, files))
        used = {(each.digest, each.revision) for each in (self.target, self.facts.fallback or self.target)}
        used |= {(board.build, latest.get(board.build, "")) for board in self.store.boards.values()}
        for path in files[:-_KEPT_BUILDS]:
            if _content(path) not in used:
                path.unlink()
        firmwares = sorted(self.path.glob("firmware/*.zip"), key=lambda path: path.stat().st_mtime)
        for path in set(firmwares[:-_KEPT_BUILDS]) - {self._firmware_file(self.extras.firmware)}:
            path.unlink()


def _content(path: Path) -> tuple[str, str]:
    """Return the digest and the revision in the name of a build's file."""
    digest, _, revision = path.stem.partition("-")[2].partition("-")
    return digest, revision
