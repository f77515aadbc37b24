"""What an `apply` changes besides the labels and the application: the firmware, the settings and the key."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace

from codec.bundle import Bundle
from codec.firmware import Firmware
from codec.mgmt_auth import envelope, key_check
from codec.node_config import Provision
from codec.support.errors import InputError, listing
from hoplabel.controller.records import Part
from hoplabel.folder.folder import NETWORK_KEY, SITE, Folder
from hoplabel.folder.state import Extras, State

NEW_KEY_BYTES = 16  # before they are written in hex. An nRF24's frame has room for no more


@dataclass(frozen=True)
class Wishes:
    """What a command asks for that the folder's files do not say."""

    firmware: Firmware | None = None
    key: bytes | None = field(default=None, repr=False)  # a new network key
    revoked: str = ""  # the name of a node to take out of the site, and to shut out


def propose_extras(
    folder: Folder,
    state: State,
    bundle: Bundle,
    settings: dict[str, dict[str, str]],
    wishes: Wishes,
    warn: Callable[[str], object],
) -> Extras:
    """Return the extras that the files and the wishes ask for."""
    before, key = state.extras, wishes.key or folder.key
    extras = replace(
        before,
        settings=settings,
        timezone=folder.config.timezone,
        key_check=key_check(key).hex() if key else before.key_check,
    )
    if wishes.firmware:
        extras = replace(extras, firmware=wishes.firmware.id)
    if key and not before.has_key(key):
        _check_new_key(folder, before, key)
        # By the clock, so that it is also later than any key that was chosen after this folder was copied.
        generation = max(before.key_generation + 1, int(time.time()))
        revoked = before.revoked | ({wishes.revoked: generation} if wishes.revoked else {})
        former = [*before.former_key_checks, before.key_check]
        extras = replace(extras, key_generation=generation, revoked=revoked, former_key_checks=former)
    boards = state.store.boards
    old_boards = [name for name in bundle.names if boards[name].firmware == "0.2"]
    if extras.key_generation != before.key_generation or any(boards[name].lacks & Part.KEY for name in old_boards):
        extras = replace(extras, locked_out=old_boards)
    if returned := [name for name in extras.revoked if name in bundle and name not in state.bundle]:
        warn(f"these nodes of {SITE} were revoked, so each needs a board that is flashed anew: {listing(returned)}")
    return extras


def _check_new_key(folder: Folder, before: Extras, key: bytes) -> None:
    if key_check(key).hex() in before.former_key_checks:
        raise InputError(
            f"the key in {folder.path / NETWORK_KEY} has been replaced before, so a thief may have it: "
            "let `hoplabel apply --new-key` make a new one"
        )
    if len(envelope(b"", 0, key)) > min(folder.config.tuned_radio.frame_bytes, 250):
        raise InputError(
            f"the key in {folder.path / NETWORK_KEY} is too long to be sent on {folder.config.radio}: "
            "let `hoplabel apply --new-key` make one"
        )


def describe(before: Provision, after: Provision, old: Extras, new: Extras, bundle: Bundle) -> list[tuple[str, str]]:
    """List the changes, each as a heading and a text."""
    rows = []
    if after.firmware and old.firmware != new.firmware:
        had = before.firmware.sources if before.firmware else {}
        changed = [name for name, source in after.firmware.sources.items() if had.get(name) != source]
        files = (
            f", with {len(changed):,} of {len(after.firmware.sources):,} files new: {listing(changed)}" if had else ""
        )
        rows.append(
            ("Firmware", f"{old.firmware or 'what was flashed'} becomes {new.firmware}{files if changed else ''}")
        )
    if names := [name for name in bundle.names if old.settings.get(name) != new.settings.get(name)]:
        rows.append(("Other settings", f"{len(names):,}: {listing(names)}"))
    if before.gateways != after.gateways:
        rows.append(("Gateways", f"{listing(after.gateways)}; before, {listing(before.gateways)}"))
    if old.timezone != new.timezone:
        rows.append(("Time zone", f"{new.timezone}, which the clocks take up within about an hour"))
    if old.key_generation != new.key_generation:
        rows.append(("Network key", "new"))
    if revoked := [name for name, generation in new.revoked.items() if old.revoked.get(name) != generation]:
        rows.append(("Revoked", listing(revoked)))
    if new.locked_out and (old.key_generation, old.locked_out) != (new.key_generation, new.locked_out):
        rows.append(
            ("Locked out", f"boards of release 0.2, until they are flashed by cable: {', '.join(new.locked_out)}")
        )
    return rows
