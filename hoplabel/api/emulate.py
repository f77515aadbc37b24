"""An experiment from the user's files and options, for one seed or for many."""

import sys
import warnings
from collections.abc import Mapping, Sequence
from contextlib import redirect_stdout
from dataclasses import dataclass, fields, replace
from functools import partial
from pathlib import Path
from types import SimpleNamespace
from typing import Any

from codec.bundle import Bundle, load
from codec.mgmt_auth import UpdateKey
from codec.node_config import Provision
from codec.support.errors import InputError, as_names, plain
from codec.support.files import PathLike, check_outputs, is_path
from codec.support.inputs import read_application, read_key, read_update_key
from codec.support.progress import Progress, silent
from emulator.choices import radio_for
from emulator.cluster import run_all
from emulator.experiment import Experiment, Files
from emulator.host import Hosting
from emulator.inputs import Inputs
from emulator.options import RunOptions
from emulator.record.results import Results
from emulator.record.spread import Spread
from emulator.scenario import Scenario, read_scenario
from hoplabel.api.emulated_host import EmulatedHost, outside_any_loop
from hoplabel.controller.changes import Changes
from hoplabel.controller.update import check_plan
from hoplabel.controller.update_steps import Plan
from host_preprocess.provisioning.bytecode import checked_application

OUTPUTS = Files._fields

_DEFAULT_PACKETS = 1000
_INPUTS = ("scenario", "app", "key", "protocol", "air", "update", "update_key", "update_app")
_EMULATED_UPDATE_KEY = b"for emulated boards only"


@dataclass(frozen=True)
class FromFolder:
    """What a network folder adds to a run, besides the arguments that it supplies."""

    gateways: Sequence[str]  # the nodes to which the host has a line
    flashed: Provision
    wanted: Provision
    revoked: Mapping[str, int]
    timezone: str


def run(
    bundle: Bundle, arguments: dict[str, Any], progress: Progress, folder: FromFolder | None = None
) -> Results | Spread:
    """Run with the arguments of `hoplabel.emulate`."""
    given = SimpleNamespace(**arguments)
    files = Files(*(arguments[name] for name in OUTPUTS))
    check_outputs(files, [arguments[name] for name in _INPUTS])
    plan = _as_scenario(given.scenario)
    packets, gateway, update = given.packets, given.gateway, given.update
    has_other_traffic = given.app is not None or given.serve is not None or (gateway is None and bool(plan.flows))
    if packets is None and has_other_traffic:
        packets = 0
    elif packets is None and update is None:  # an update gets packets for as long as it takes
        packets = _DEFAULT_PACKETS
    host_at = folder.gateways[0] if folder else _usual_gateway(bundle) if gateway is None else str(gateway)
    arguments = arguments | {
        "packets": packets,
        "gateway": host_at if gateway is None and given.serve is not None else gateway,
        "contact": as_names(given.contacts),
        "set": {name: str(plain(value)) for name, value in _as_settings(given.settings).items()},
        "update": "NEW.hop" if isinstance(update, Bundle) else update,
        "air": given.air if given.air is None or is_path(given.air) else "air.csv",
        "folder": folder is not None,
    }
    options = RunOptions(**{field.name: arguments[field.name] for field in fields(RunOptions)})
    inputs = Inputs.of(options)
    flashed, cautions = bundle, radio_for(options, inputs)[1]
    if update is not None:  # the run is on the new bundle's nodes and links
        bundle = update if isinstance(update, Bundle) else load(update)
        bundle = bundle if bundle.digest == flashed.digest else bundle.apart_from([flashed.build_id])
        cautions += [] if options.folder else Changes.between(flashed, bundle).warnings()
    hosting = None
    if options.has_host:
        hosting = _hosting(flashed, bundle, host_at, folder, options, arguments.get("update_contacts"), progress)
    plan.check_names(bundle)
    if given.air is not None:
        from host_preprocess.sites import read_links  # its readers take a while to import

        surveyed = read_links(given.air, bundle.names)
        inputs = replace(inputs, air=replace(surveyed.survey, min_pdr=bundle.min_pdr))
        cautions += surveyed.warnings
    if given.scheduler is not None and options.seeds is None:
        raise InputError("--scheduler spreads the runs of several seeds: give their number with --seeds")
    if given.scheduler is not None and _has_callers_code(options):
        cautions.append("the cluster runs copies of your function or class, so what they collect stays there")
    for caution in cautions:
        warnings.warn(caution, stacklevel=4)
    experiment = Experiment(bundle, options, inputs, plan, hosting, arguments.get("keeps_events", False))
    play = partial(_play, experiment, files, progress, given.scheduler)
    return outside_any_loop(play) if hosting and hosting.host else play()


def _has_callers_code(options: RunOptions) -> bool:
    """Return whether the run calls a function or a class of the caller's, which may write to the caller's variables."""
    return callable(options.app) or callable(options.protocol)


def _play(experiment: Experiment, files: Files, progress: Progress, scheduler: str | None) -> Results | Spread:
    """Run every seed. The first runs in this process, and writes the files."""
    options = experiment.options
    if options.seeds is None:
        return experiment.run(files, progress)[0]
    others = [experiment.with_seed(seed) for seed in range(options.seed + 1, options.seed + options.seeds)]
    if scheduler is None and _has_callers_code(options):
        return Spread.of(experiment.run(files, progress, (other.run()[0] for other in others)))
    with run_all([partial(_run_elsewhere, other) for other in others], scheduler) as results:
        return Spread.of(experiment.run(files, progress, results))


def _as_scenario(scenario: Scenario | PathLike | None) -> Scenario:
    if scenario is None:
        return Scenario()
    if not (isinstance(scenario, Scenario) or is_path(scenario)):
        raise InputError(f"scenario must be a Scenario or the path of a file, not {type(scenario).__name__}")
    return scenario if isinstance(scenario, Scenario) else read_scenario(scenario)


def _as_settings(settings: object) -> Mapping[str, object]:
    if not isinstance(settings, Mapping | None):
        raise InputError(f"settings must be a dict, not {type(settings).__name__}")
    return settings or {}


def _usual_gateway(bundle: Bundle) -> str:
    return "gateway" if "gateway" in bundle.names else bundle.names[bundle.site_order[0]]


def _hosting(
    old: Bundle,
    new: Bundle,
    gateway: str,
    folder: FromFolder | None,
    options: RunOptions,
    contacts: list[str] | None,
    progress: Progress,
) -> Hosting:
    network_key = None if options.key is None else read_key(options.key)
    secret = None if options.update_key is None else read_update_key(options.update_key, network_key)
    key = UpdateKey(secret or _EMULATED_UPDATE_KEY, folder.revoked if folder else {})
    lines, flashed = (folder.gateways, folder.flashed) if folder else ([gateway], Provision([gateway], key=network_key))
    hosting = Hosting(lines, old, flashed, key, renamed=Changes.between(old, new).renamed, heals=bool(folder))
    if options.serve is not None:
        return hosting if secret else replace(hosting, update_key=None)
    app = None if options.update_app is None else checked_application(Path(options.update_app)).encode()
    plan = Plan(new, key, app, contacts, old=old)
    if folder:
        plan = replace(
            plan, provision=folder.wanted, healed_at=folder.wanted.gateways[0], former_gateways=flashed.gateways
        )
    has_new_app = app is not None and (
        options.app is None or callable(options.app) or app != read_application(options.app).encode()
    )
    gateways = plan.gateways_or(gateway)
    has_new_contacts = contacts is not None and {*contacts, *gateways} != {*options.known_to_all, *gateways}
    if has_new_app or has_new_contacts or list(gateways) != list(flashed.gateways):
        plan = replace(plan, behind=new.names)
    elif old.revision == new.revision:
        plan = replace(plan, behind=new.names, is_only_provision=bool(folder and folder.wanted != flashed))
    check_plan(plan)
    host = EmulatedHost(
        old,
        flashed,
        plan,
        folder.timezone if folder else "UTC",
        updates=options.update is not None,
        stays=options.folder,
        heals=options.folder and options.heal,
        progress=silent if options.seeds else progress,
    )
    return replace(hosting, app=app, host=host)


def _run_elsewhere(experiment: Experiment) -> Results:
    with redirect_stdout(sys.stderr):  # applications print
        return experiment.run()[0]
