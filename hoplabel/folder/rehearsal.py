"""`emulate FOLDER`: the folder supplies the options, and its controller runs in emulated time. No file is changed."""

import tempfile
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

from codec.options import Usual
from codec.support.errors import InputError, as_names
from codec.support.progress import Progress
from emulator.options import FOLDER_SUPPLIES
from emulator.record.results import Results
from emulator.record.spread import Spread
from hoplabel.api.emulate import FromFolder, run
from hoplabel.folder.config import FILE
from hoplabel.folder.folder import APP, Folder
from hoplabel.folder.proposal import Proposal, propose
from hoplabel.folder.status import build_is_stale

_OLD_KEY = b"stands for the key before the change"


def emulate(folder: Folder, arguments: dict[str, Any], progress: Progress, *, apply: bool) -> Results | Spread:
    """Run the emulator. `arguments` are those of `hoplabel.emulate`; an application or a radio there wins."""
    config, state = folder.config, folder.state
    if given := [name for name in FOLDER_SUPPLIES if arguments[name]]:
        advice = "rehearse a change with --apply" if given[0] in ("update", "update_app") else f"see its {FILE}"
        raise InputError(f"a folder takes no --{given[0].replace('_', '-')}: {advice}")
    if apply and arguments["serve"] is not None:
        raise InputError("--serve has no controller, so there is no --apply: run `hoplabel apply` against it")
    radio = config.emulated_radio if isinstance(arguments["radio"], Usual) else arguments["radio"]
    flags, own_app, own_contacts = folder.flags(), arguments["app"], as_names(arguments["contacts"])
    arguments = (
        arguments
        | flags
        | {
            "radio": radio,
            "settings": (config.air_settings if radio == config.emulated_radio else {})
            | dict(arguments["settings"] or {}),
            "contacts": [*flags["contacts"], *own_contacts],
            "app": arguments["app"] or flags["app"],
        }
    )
    if (
        arguments["protocol"] != "hoplabel"
    ):  # another protocol has no host, and needs a warm-up that an application lacks
        bare = {
            "app": own_app,
            "encrypt": False,
            "update_key": None,
            "contacts": [config.gateways[0], *arguments["contacts"]],
        }
        return run(state.bundle, arguments | bare, progress)
    provision = replace(state.provision(None), key=folder.key)
    lines = [name for name in dict.fromkeys([*config.gateways, *provision.gateways]) if name in state.bundle]
    own = FromFolder(lines, provision, provision, state.extras.revoked, config.timezone)
    with tempfile.TemporaryDirectory() as scratch:
        if apply:
            proposal = propose(folder, state, progress, lambda text: warnings.warn(text, stacklevel=1), rebuild=False)
            arguments |= _change(folder, proposal, Path(scratch), own_contacts)
            if not state.extras.has_key(folder.key):  # the folder does not keep the old key, and any other will do
                provision = replace(provision, key=_OLD_KEY)
            lines = sorted(filter(proposal.bundle.__contains__, lines), key=lambda name: name not in provision.gateways)
            if not set(lines).intersection(provision.gateways):
                raise InputError(
                    "no gateway would be left in the site to send this change: keep one until the new ones work"
                )
            own = replace(own, gateways=lines, flashed=provision, wanted=proposal.provision)
        elif build_is_stale(folder, state) or config.gateways != provision.gateways:
            warnings.warn("the files have changed since the folder's build: add --apply to rehearse that", stacklevel=1)
        return run(state.bundle, arguments, progress, own)


def _change(folder: Folder, proposal: Proposal, scratch: Path, contacts: list[str]) -> dict[str, Any]:
    """Return the arguments with which boards start as the last `apply` left them, and get what the next would send."""
    before = folder.state.target
    if before.app:
        (scratch / APP).write_bytes(before.app)
    return {
        "update": proposal.bundle,
        "app": scratch / APP if before.app else None,
        "update_app": folder.app_file,
        "contacts": [*(before.contacts or ()), *contacts],
        "update_contacts": None if proposal.target.contacts is None else [*proposal.target.contacts, *contacts],
    }
