"""`hoplabel.connect`: operating a network from a script. The commands do the same through it."""

import os
import warnings
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from threading import Event
from typing import TYPE_CHECKING, Self

from codec.bundle import Bundle
from codec.mgmt import MAX_BEACONS
from codec.support.errors import CheckError, InputError, as_names, check_number, listing
from codec.support.files import PathLike, write_file
from codec.support.progress import Progress, silent
from hoplabel.controller.changes import unlinked
from hoplabel.controller.controller import Log
from hoplabel.controller.key_change import WOULD_LOCK_OUT
from hoplabel.controller.messenger import Result, check_payload
from hoplabel.controller.operation import members
from hoplabel.controller.survey import Findings
from hoplabel.controller.update import Outcome
from hoplabel.folder.apply import set_target, what_is_left
from hoplabel.folder.extras import NEW_KEY_BYTES, Wishes
from hoplabel.folder.folder import LINKS, SITE, new_key
from hoplabel.folder.status import RUNTIME
from hoplabel.service import verbs
from hoplabel.service.client import Client, service_of
from hoplabel.service.network import FolderNetwork, open_network

if TYPE_CHECKING:
    from hoplabel.folder.proposal import Proposal
    from hoplabel.folder.status import NetworkStatus

BEACONS = 64
INSTALLED = "installed"  # in place of a folder with firmware

# It is given what `apply` proposes and whether that would be sent, and tells whether to go on.
Approve = Callable[["Proposal", bool], bool]


@dataclass(frozen=True)
class Applied:
    """How an `apply` has ended. As in the other commands, the gateway does not count as reached or missing."""

    action: str  # "sent"; "built", for want of a gateway; "shown", in a dry run; or "declined"
    reached: int = 0
    missing: list[str] = field(default_factory=list)
    labels: int = 0  # how many were sent, or in a dry run would be
    seconds: float = 0.0
    forecast_seconds: int = 0
    outcomes: dict[str, str] = field(default_factory=dict)  # why each board, the gateway too, was not updated
    stopped: str | None = None  # why the update was broken off


def connect(path: PathLike, port: str | Sequence[str] | None = None, *, progress: Progress = silent) -> "Connection":
    """Connect to the network of a folder or a bundle. A folder's running service is used, and needs no `port`."""

    def log(kind: str, text: str) -> None:
        if kind == "warning":
            warnings.warn(text, stacklevel=1)

    return Connection(Path(path), port, progress, log)


class Connection:
    """A network to operate. It reaches for the gateway when it is first needed, and holds it until `close`."""

    def __init__(
        self, path: Path, port: str | Sequence[str] | None, progress: Progress, log: Log, approve: Approve | None = None
    ) -> None:
        self._network, self._progress, self._log = open_network(path), progress, log
        self._ports = as_names(port or ())
        self._approve = approve
        self._client: Client | None = None
        self._is_closed = False
        self.stop = Event()  # setting it ends a message or a ping with what is known so far

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._is_closed = True
        if self._client:
            self._client.close()
        self._network.close()

    @property
    def _connected(self) -> Client:
        if self._is_closed:
            raise InputError("this connection is closed")
        if not self._client:
            self._client = Client(self._network, self._ports, self._progress, self._log, self.stop)
        return self._client

    @property
    def _greeting(self) -> verbs.Greeting:
        """What the gateway said on connecting, which is still known after `close`."""
        return (self._client or self._connected).greeting

    @property
    def bundle(self) -> Bundle:
        return self._network.bundle

    @property
    def gateway(self) -> str:
        """The name of the node that the host is plugged into."""
        return self._greeting.gateway or ""

    @property
    def is_rehearsal(self) -> bool:
        """Whether the gateway is an emulated one, although the folder has real boards."""
        return self._greeting.is_apart

    def _bundle_in_use(self) -> Bundle:
        """Return the bundle to look names up in. A folder has another one for a rehearsal."""
        if isinstance(self._network, FolderNetwork):
            self._network.set_apart(self.is_rehearsal)
        return self.bundle

    def _names(self, names: Iterable[str]) -> list[str]:
        bundle = self._bundle_in_use()
        return [bundle.names[bundle.id_of(name)] for name in as_names(names)]

    def send(
        self,
        payload: bytes | str,
        to: Iterable[str] | None = None,
        *,
        group: str | None = None,
        everyone: bool = False,
        timeout: float | None = None,
    ) -> dict[str, Result]:
        """Send a message to the named nodes, to a group or to everyone, and return each node's result."""
        if [to is not None, group is not None, everyone].count(True) != 1:
            raise InputError("choose one of to, group and everyone")
        check_number("the timeout", timeout or 0)
        if not isinstance(payload, str | bytes | bytearray):
            raise InputError(f"a payload is text or bytes, and not {type(payload).__name__}")
        data = os.fsencode(payload) if isinstance(payload, str) else bytes(payload)
        check_payload(data)
        if to is None:
            members(self._bundle_in_use(), group)
        verb = verbs.Flood(data, group) if to is None else verbs.Send(data, self._names(to))
        results: dict[str, Result] = self._connected.call(verb, timeout)
        return results

    def ping(self, names: Iterable[str] | None = None, *, timeout: float | None = None) -> dict[str, Result]:
        """Ping the named nodes, or else all but the gateway. The result of each that answers has a `status`."""
        check_number("the timeout", timeout or 0)
        verb = verbs.Ping(None if names is None else self._names(names))
        results: dict[str, Result] = self._connected.call(verb, timeout)
        return results

    def survey(self, beacons: int = BEACONS) -> Findings:
        """Have every board measure whom it hears. This writes no file."""
        check_number("beacons", beacons, 1, MAX_BEACONS, whole=True)
        findings: Findings = self._connected.call(verbs.Survey(int(beacons)))
        return findings

    def _folder(self) -> FolderNetwork:
        if not isinstance(self._network, FolderNetwork):
            raise InputError(f"{self._network.path} is a bare bundle: make it a folder with `hoplabel init --adopt`")
        return self._network

    def status(self) -> "NetworkStatus":
        """Return what the folder knows of its boards. This sends nothing."""
        from hoplabel.folder.status import status_of

        network = self._folder()
        return status_of(network.folder, network.state, running=service_of(network) is not None)

    def apply(
        self,
        *,
        dry_run: bool = False,
        rebuild: bool = False,
        force: bool = False,
        firmware: PathLike | None = None,
        new_key: bool = False,
    ) -> Applied:
        """Build from the folder's files, and bring the result to the boards.

        `firmware` is a changed copy of node_runtime, or "installed". `new_key` replaces the network key.
        """
        from host_preprocess.provisioning.firmware import read_firmware

        source = None if firmware is None else RUNTIME if str(firmware) == INSTALLED else Path(firmware)
        earlier = self._folder().state.provision(None, needs_firmware=False).firmware if source else None
        wishes = Wishes(read_firmware(source, earlier) if source else None, self._new_key(dry_run) if new_key else None)
        return self._apply(wishes, dry_run=dry_run, rebuild=rebuild, force=force)

    def revoke(self, name: str, *, dry_run: bool = False) -> Applied:
        """Shut a stolen board out: take its node out of the site, and apply with a new network key."""
        from hoplabel.folder.tables import read_site

        network, name = self._folder(), str(name)
        key, config = self._new_key(dry_run), network.folder.config
        former = *network.state.facts.removed, *network.state.extras.revoked
        if name not in [*read_site(network.path, config).names, *former]:
            network.bundle.id_of(name)
        for role, names in ("gateways", config.gateways), ("contacts", config.contacts or ()):
            if name in names:
                raise InputError(f"{name!r} is among the {role}: first put another node in its place in network.toml")
        return self._apply(Wishes(key=key, revoked=name), dry_run=dry_run)

    def _has_gateway(self) -> bool:
        network = self._folder()
        return bool(self._ports or service_of(network) or network.folder.config.port)

    def _new_key(self, dry_run: bool = False) -> bytes:
        if not self._folder().folder.config.key:
            raise InputError("this network has no key, so nothing can be shut out of it")
        if not dry_run and self._has_gateway() and self.is_rehearsal:
            raise InputError("this would change the key of the folder's real boards: rehearse on a copy of the folder")
        return new_key(NEW_KEY_BYTES)

    def _apply(self, wishes: Wishes, *, dry_run: bool = False, rebuild: bool = False, force: bool = False) -> Applied:
        from hoplabel.folder.proposal import propose

        network, has_gateway = self._folder(), self._has_gateway()
        if not (has_gateway or dry_run) and network.state.has_real_boards:
            raise InputError(
                "this network has boards, so `apply` needs their gateway: start its service, or give --port"
            )
        if has_gateway and not dry_run:
            self._survey_new_nodes(network, self._connected)
        state, warn = network.state, partial(self._log, "warning")
        state.store.read_boards()
        proposal = propose(network.folder, state, self._progress, warn, rebuild, wishes)
        if wishes.firmware and has_gateway and not dry_run and self._greeting.is_emulated:
            self._log("note", "emulated boards fetch and check a firmware, but go on running the installed code")
        is_approved = not self._approve or self._approve(proposal, has_gateway and not dry_run)
        if dry_run or not is_approved:
            return Applied(
                "shown" if dry_run else "declined",
                labels=proposal.labels,
                forecast_seconds=round(proposal.forecast_seconds),
            )
        save(network, proposal, wishes)
        if not has_gateway:
            set_target(state, proposal.target)
            state.set_facts(extras=proposal.extras)
            state.holdings().forget()  # so that `flash` gives the boards this revision
            state.remove_unused_builds()
            return Applied("built")
        outcome: Outcome = self._connected.call(verbs.Apply(proposal.target, proposal.extras, force))
        if (outcome.key_trouble or "").startswith(WOULD_LOCK_OUT):  # by their tagged statuses; ask about them now
            return self._apply(Wishes(), force=force)
        self._warn_of_what_is_left(proposal, outcome)
        missing = [name for name in outcome.missing if name != outcome.gateway]
        reached, forecast = (
            len(proposal.bundle) - 1 - len(missing),
            round(outcome.forecast_seconds or proposal.forecast_seconds),
        )
        stopped = "; ".join(filter(None, [outcome.stopped, outcome.key_trouble])) or None
        return Applied("sent", reached, missing, outcome.labels, outcome.seconds, forecast, outcome.missing, stopped)

    def _warn_of_what_is_left(self, proposal: "Proposal", outcome: Outcome) -> None:
        for warning in what_is_left(self._folder().state, outcome, proposal.extras.firmware):
            self._log("warning", warning)
        connected = self._connected.call(verbs.Greet()).connected if outcome.missing else proposal.target.gateways
        if names := [name for name in proposal.target.gateways if name not in connected]:
            self._log("note", f"the host is not connected to these gateways, so check their ports: {listing(names)}")

    def _survey_new_nodes(self, network: FolderNetwork, client: Client) -> None:
        """Measure the links of nodes that have none, since their boards may have been flashed or repaired by now."""
        from hoplabel.folder.tables import merge_survey, without_links

        config, bundle = network.folder.config, network.bundle
        if config.links != LINKS or not bundle.survey or network.is_apart:
            return
        if names := without_links(network.path, config, unlinked(bundle)):
            self._log("note", f"surveying, since these nodes have no links yet: {listing(names)}")
            try:
                merge_survey(network.path, config, client.call(verbs.Survey(BEACONS)), names)
            except CheckError as error:
                self._log("warning", f"the survey failed: {error}")


def save(network: FolderNetwork, proposal: "Proposal", wishes: Wishes) -> None:
    """Store what a proposal needs. Once all of it is stored, another `apply` can finish the work."""
    from hoplabel.folder.tables import without_node

    state = network.state
    state.save(proposal.bundle)
    if wishes.firmware:
        state.save_firmware(wishes.firmware)
    if wishes.revoked:
        state.set_facts(extras=replace(state.extras, revoked=proposal.extras.revoked))
    if wishes.key:
        network.folder.write_key(wishes.key)
    if wishes.revoked:  # last, so that the row never goes while the key stays
        write_file(network.path / SITE, without_node(network.path, network.folder.config, wishes.revoked))
