"""Turning the options of `flash` into a `Fleet`. Whatever could not start is refused before a board is touched."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from codec.budget import FrameBudget
from codec.bundle import Bundle
from codec.mgmt_auth import UpdateKey
from codec.node_config import Provision, check_gateways
from codec.radio.drivers import DRIVERS
from codec.radio.settings import parse_settings, tuned
from codec.support.errors import InputError, check_choice
from codec.support.inputs import check_encryption, read_key, read_update_key
from host_preprocess.provisioning.boards import Board
from host_preprocess.provisioning.bytecode import checked_application
from host_preprocess.provisioning.firmware import read_firmware
from host_preprocess.provisioning.fleet import Fleet


def plan_fleet(
    bundle: Bundle,
    runtime: Path,
    *,
    radio: str | None,
    board: Board | None,
    settings: Sequence[str],
    contacts: Sequence[str],
    app: Path | None,
    key: Path | None,
    encrypt: bool,
    gateways: Sequence[str],
    update_key: Path | None,
    warn: Callable[[str], object],
    provision: Provision | None = None,
    revoked: Mapping[str, int] | None = None,
    minimal: bool = False,
    frozen: bool = False,
) -> Fleet:
    """Only a network folder has a `provision`, and nodes that were `revoked`. Its boards watch their neighbours."""
    if minimal:
        _check_minimal(is_folder=bool(provision), update_key=update_key, encrypts=bool(encrypt and app))
    radio = radio or default_radio(bundle.settings.radio, board)
    if radio == "802.15.4":
        raise InputError(f"MicroPython has no 802.15.4 driver: choose a --radio from {', '.join(DRIVERS)}")
    check_choice("radio", radio, DRIVERS)
    changes = parse_settings(settings)
    profile = "espnow" if radio == "udp" else radio  # their frames are equally long
    if board and radio == "lora":
        changes = {name: str(value) for name, value in board.lora.items()} | changes
    on_air, warnings = tuned(profile, changes if profile == radio else {})
    for warning in warnings:
        warn(warning)
    frame = FrameBudget(
        profile, bundle.id_space, keyed=key is not None, compact=bundle.compact, frame_bytes=on_air.frame_bytes
    )
    check_encryption(encrypt, key)
    _check_room(frame, int(bundle.address_bytes.max()), warn)
    if encrypt or gateways:
        replace(frame, payload=0).check_pdus(int(bundle.address_bytes.max()), encrypted=encrypt)
    gateways = list(dict.fromkeys(gateways))
    check_gateways(bundle, gateways)
    contacts = [*contacts, *gateways]
    for contact in contacts:
        bundle.id_of(contact)
    application = checked_application(app) if app else None
    secret = read_key(key) if key else None
    owner_key = UpdateKey(read_update_key(update_key, secret), revoked or {}) if update_key else None
    heals, provision = bool(provision), replace(provision or Provision(), gateways=gateways, key=secret)
    if owner_key and not provision.firmware:
        provision = replace(provision, firmware=read_firmware(runtime))
    fleet = Fleet(bundle, runtime, radio, changes, contacts, application, provision, encrypt, owner_key, board, heals)
    fleet = replace(fleet, variant="minimal" if minimal else "frozen" if frozen else "full")
    fleet.options(0, "esp32")  # refuses bad settings
    return fleet


def _check_minimal(*, is_folder: bool, update_key: Path | None, encrypts: bool) -> None:
    if is_folder:
        raise InputError(
            "a folder's boards must answer its controller, which --minimal ones cannot: flash from a bundle"
        )
    if update_key:
        raise InputError("a --minimal board takes no update over the air: leave out --update-key")
    if encrypts:
        raise InputError("a --minimal board forwards encrypted packets, but its application cannot: leave out --app")


def default_radio(built_for: str, board: Board | None) -> str:
    if board and board.lora:
        return "lora"
    return "espnow" if built_for in ("", "ideal") else built_for


def _check_room(frame: FrameBudget, address_bytes: int, warn: Callable[[str], object]) -> None:
    left = frame.payload_left(address_bytes)
    remedy = f"build with --radio {frame.radio}" + (" --keyed" if frame.keyed else "")
    if left < 1:
        raise InputError(f"addresses of up to {address_bytes} bytes leave no room in a frame: {remedy}")
    if left < frame.payload:
        warn(f"a frame has room for only {left} bytes of payload; for more, {remedy}")
