"""`hoplabel.emulate`."""

from collections.abc import Mapping, Sequence
from typing import Any, TypedDict, Unpack, overload

from codec.bundle import Bundle
from codec.options import Usual
from codec.support.errors import plain
from codec.support.files import PathLike, Source, check_outputs
from codec.support.progress import Progress, silent
from emulator.engines.engine import Setup
from emulator.record.results import Results
from emulator.record.spread import Spread
from emulator.scenario import Scenario
from emulator.stacks.protocol import Protocol
from hoplabel.api.emulate import OUTPUTS, run
from hoplabel.folder import rehearsal
from hoplabel.folder.folder import Folder, is_folder
from hoplabel.public.bundles import as_bundle

USUAL_RADIO = Usual("ideal")


class Options(TypedDict, total=False):
    """The keywords of `emulate` besides `seeds`, which decides the type of its result."""

    radio: str
    engine: str
    seed: int
    packets: int | None
    rate: float | None
    payload: int
    gateway: str | None
    scenario: Scenario | PathLike | None
    app: Setup | PathLike | None
    contacts: Sequence[str]
    duration: float | None
    dead: float
    rescue: bool
    cache: int
    key: PathLike | None
    edge_success: float
    interference: float
    protocol: str | PathLike | type[Protocol]
    air: Source | None
    shadowing: float | None
    settings: Mapping[str, object] | None
    battery: float | None
    warm_up: float | None
    scheduler: str | None
    encrypt: bool
    serve: int | None
    speed: float | None
    update: Bundle | PathLike | None
    update_key: PathLike | None
    update_app: PathLike | None
    heal: bool
    csv: PathLike | None
    pcap: PathLike | None
    report: PathLike | None
    events: PathLike | bool
    progress: Progress


@overload
def emulate(bundle: Bundle | PathLike, *, seeds: None = None, **options: Unpack[Options]) -> Results: ...
@overload
def emulate(bundle: Bundle | PathLike, *, seeds: int, **options: Unpack[Options]) -> Spread: ...
def emulate(
    bundle: Bundle | PathLike,
    *,
    radio: str = USUAL_RADIO,
    engine: str = "cpython",
    seed: int = 0,
    packets: int | None = None,
    rate: float | None = None,
    payload: int = 8,
    gateway: str | None = None,
    scenario: Scenario | PathLike | None = None,
    app: Setup | PathLike | None = None,
    contacts: Sequence[str] = (),
    duration: float | None = None,
    dead: float = 0.0,
    rescue: bool = True,
    cache: int = 64,
    key: PathLike | None = None,
    edge_success: float = 1.0,
    interference: float = 2.0,
    protocol: str | PathLike | type[Protocol] = "hoplabel",
    air: Source | None = None,
    shadowing: float | None = None,
    settings: Mapping[str, object] | None = None,
    battery: float | None = None,
    warm_up: float | None = None,
    seeds: int | None = None,
    scheduler: str | None = None,
    encrypt: bool = False,
    serve: int | None = None,
    speed: float | None = None,
    update: Bundle | PathLike | None = None,
    update_key: PathLike | None = None,
    update_app: PathLike | None = None,
    heal: bool = True,
    csv: PathLike | None = None,
    pcap: PathLike | None = None,
    report: PathLike | None = None,
    events: PathLike | bool = False,
    progress: Progress = silent,
) -> Results | Spread:
    """Run every node on an emulated radio. docs/manual/emulator.md explains each argument.

    Return the `Results`, or with `seeds` their `Spread`. Whatever the command would warn of is a Python warning.
    """
    arguments = dict(locals())
    is_switch = events is None or isinstance(plain(events), bool)
    arguments |= {"events": None if is_switch else events, "keeps_events": bool(events)}
    return emulate_any(bundle, arguments, progress)


def emulate_any(
    net: Bundle | PathLike, arguments: dict[str, Any], progress: Progress, *, apply: bool = False
) -> Results | Spread:
    """Emulate a bundle, or a folder with its own radio, keys and application."""
    check_outputs([arguments[name] for name in OUTPUTS], [net])
    if isinstance(net, Bundle) or not is_folder(net):
        return run(as_bundle(net), arguments | {"radio": str(arguments["radio"])}, progress)
    with Folder(net) as folder:
        return rehearsal.emulate(folder, arguments, progress, apply=apply)
