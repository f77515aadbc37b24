"""`hoplabel.connect`: sending, pinging, surveying and applying from a script. The commands do the same through it."""

import os
import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from pathlib import Path
from threading import Event
from typing import TYPE_CHECKING, Self

from codec.bundle import Bundle
from codec.mgmt import MAX_BEACONS
from codec.support.errors import CheckError, InputError, as_names, check_number, listing
from codec.support.files import PathLike
from codec.support.progress import Progress, silent
from hoplabel.controller.changes import unlinked
from hoplabel.controller.controller import Log
from hoplabel.controller.messenger import Result, check_payload
from hoplabel.controller.operation import members
from hoplabel.controller.survey import Findings
from hoplabel.controller.update import Outcome
from hoplabel.folder.apply import set_target
from hoplabel.folder.folder import LINKS
from hoplabel.service import verbs
from hoplabel.service.client import Client, service_of
from hoplabel.service.network import FolderNetwork, open_network

if TYPE_CHECKING:
    from hoplabel.folder.proposal import Proposal
    from hoplabel.folder.status import NetworkStatus

BEACONS = 64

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


def connect(path: PathLike, port: str | None = None, *, progress: Progress = silent) -> "Connection":
    """Connect to the network of a folder or a bundle. A folder's running service is used, and needs no `port`."""

    def log(kind: str, text: str) -> None:
        if kind == "warning":
            warnings.warn(text, stacklevel=1)

    return Connection(Path(path), port, progress, log)


class Connection:
    """A network to operate. It reaches for the gateway when it is first needed, and holds it until `close`."""

    def __init__(
        self, path: Path, port: str | None, progress: Progress, log: Log, approve: Approve | None = None
    ) -> None:
        self._network, self._port, self._progress, self._log = open_network(path), port, progress, log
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
            self._client = Client(self._network, self._port, self._progress, self._log, self.stop)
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

    def apply(self, *, dry_run: bool = False, rebuild: bool = False, force: bool = False) -> Applied:
        """Build from the folder's files, and bring the result to the boards."""
        from hoplabel.folder.proposal import propose

        network = self._folder()
        has_gateway = bool(self._port or service_of(network) or network.folder.config.port)
        if not (has_gateway or dry_run) and network.state.has_real_boards:
            raise InputError(
                "this network has boards, so `apply` needs their gateway: start its service, or give --port"
            )
        if has_gateway and not dry_run:
            self._survey_new_nodes(network, self._connected)
        state = network.state
        state.store.read_boards()
        proposal = propose(network.folder, state, self._progress, lambda text: self._log("warning", text), rebuild)
        is_approved = not self._approve or self._approve(proposal, has_gateway and not dry_run)
        if dry_run or not is_approved:
            return Applied(
                "shown" if dry_run else "declined",
                labels=proposal.labels,
                forecast_seconds=round(proposal.forecast_seconds),
            )
        state.save(proposal.bundle)
        if not has_gateway:
            set_target(state, proposal.target)
            state.holdings().forget()  # so that `flash` gives the boards this revision
            state.remove_unused_builds()
            return Applied("built")
        outcome: Outcome = self._connected.call(verbs.Apply(proposal.target, force))
        missing = [name for name in outcome.missing if name != outcome.gateway]
        reached, forecast = len(proposal.bundle) - 1 - len(missing), round(outcome.forecast_seconds)
        return Applied(
            "sent", reached, missing, outcome.labels, outcome.seconds, forecast, outcome.missing, outcome.stopped
        )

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
