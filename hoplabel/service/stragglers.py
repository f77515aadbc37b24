"""The service's watch for boards that have missed an `apply`. It brings them up to date when they are back."""

from typing import NoReturn

from codec.support.errors import CheckError, InputError, listing
from hoplabel.controller.concurrency import first_of
from hoplabel.controller.controller import Controller, Log
from hoplabel.folder.apply import catch_up, stragglers
from hoplabel.service.network import FolderNetwork

_LOOK_SLOTS = 4096  # about half a minute on ESP-NOW
_FIRST_WAIT_LOOKS = 16
_LONGEST_WAIT_LOOKS = 512


async def watch(controller: Controller, network: FolderNetwork, log: Log) -> NoReturn:
    """Update a straggler soon after it is heard. Try silent relays too, ever more seldom.

    A silent leaf is left alone, since looking for it would keep every leaf awake.
    """
    session, state, boards = controller.session, network.state, network.store.boards
    tried: set[str] = set()  # in vain, although they were heard
    wait_looks = looks_left = _FIRST_WAIT_LOOKS
    while True:
        await session.identified()
        await session.sleep(_LOOK_SLOTS)
        behind, bundle = stragglers(controller, state), state.bundle
        if controller.managing.locked():
            continue
        if not behind:
            wait_looks = looks_left = _FIRST_WAIT_LOOKS
            tried.clear()
            continue
        looks_left -= 1
        heard = {name for name in behind if boards[name].online and name not in tried}
        names = [name for name in behind if name in heard or not (looks_left or bundle.is_leaf[bundle.id_of(name)])]
        if not looks_left:
            wait_looks = looks_left = min(2 * wait_looks, _LONGEST_WAIT_LOOKS)
            tried.clear()
        if names:
            async with controller.managing:  # a survey or an apply takes precedence
                await first_of(
                    _update(controller, network, names, log), session.until(lambda: controller.managing.waiting)
                )
            tried |= {name for name in heard if boards[name].is_straggler}


async def _update(controller: Controller, network: FolderNetwork, names: list[str], log: Log) -> None:
    try:
        outcome = await catch_up(controller, network.folder, network.state, names)
    except (CheckError, InputError) as error:
        log("warning", f"cannot bring {listing(names)} up to date: {error}")
        return
    if done := [name for name in names if name not in outcome.missing]:
        log("note", f"brought up to date: {listing(done)}")
    for name in names:
        if name in outcome.missing and not network.store.boards[name].is_straggler:
            log("warning", f"cannot bring {name} up to date: {outcome.missing[name]}")
