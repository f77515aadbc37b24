"""From the options to the parts of a run: the radio, the air and the protocol."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np
from scipy.sparse.csgraph import connected_components, dijkstra

from codec.budget import FrameBudget
from codec.bundle import Bundle
from codec.graph.links import link_matrix
from codec.graph.survey import Survey
from codec.node_config import MODULES, Provision, bank_for, check_gateways, flashed_for
from codec.radio.profiles import Radio
from codec.radio.settings import tuned
from codec.support.arrays import Ints
from codec.support.errors import InputError, listing
from emulator.air.changing import Changing
from emulator.air.channel import Channel, Disk
from emulator.air.measured import Measured
from emulator.air.processors import Work
from emulator.air.shadowing import Shadowed
from emulator.engines.cpython import CPythonEngine
from emulator.engines.engine import Engine, NodeConfig, SharedConfig
from emulator.engines.hosting import EVERY_NODE
from emulator.engines.micropython import MicroPythonEngine
from emulator.host import Hosting
from emulator.inputs import Inputs
from emulator.options import RunOptions
from emulator.scenario import Scenario
from emulator.stacks.rival_node import ApplicationNode
from node_runtime.node import Node

_SAMPLED_SOURCES = 64


def radio_for(options: RunOptions, inputs: Inputs) -> tuple[Radio, list[str]]:
    """Return the radio as the options set it, and a warning for each rule that it breaks."""
    chosen = {name: value for name, value in options.set.items() if name not in inputs.settings}
    try:
        radio, warnings = tuned(options.radio, chosen)
    except InputError as error:
        if inputs.protocol and "has no setting" in str(error):
            theirs = f"the settings of {inputs.protocol_name} are {listing(list(inputs.settings))}"
            raise InputError(f"{theirs}, and {str(error).removesuffix(': choose another --radio')}") from None
        raise
    if inputs.protocol and radio.acks:  # its link layer retries by itself, to count the tries
        radio = replace(radio, acks=radio.acks._replace(retries=0))
    return radio, warnings


def channel_for(bundle: Bundle, options: RunOptions, plan: Scenario, radio: Radio, air: Survey | None) -> Channel:
    channel: Channel
    if air:
        channel = Measured(len(bundle), air)
    elif options.shadowing is not None:
        channel = Shadowed(bundle, radio, options.shadowing, options.seed)
    elif bundle.survey and options.edge_success == 1:
        channel = Measured(len(bundle), bundle.survey)
    elif bundle.has_positions:
        channel = Disk(bundle, options.edge_success, options.interference, radio.path_loss_exponent)
    elif options.edge_success == 1:
        channel = Measured(len(bundle), Survey.perfect(bundle.links))
    else:
        raise InputError("--edge-success needs positions, and this build has none")
    return Changing(channel, bundle.min_pdr) if plan.links else channel


def work_for(bundle: Bundle, options: RunOptions) -> Work:
    """Return the processing that each frame costs. The rivals' real firmware is compiled, so theirs counts as none."""
    if options.protocol != "hoplabel":
        return Work()
    return Work.of_firmware(by_trees=MODULES[bundle.kind].table == "routing.trees", keyed=options.key is not None)


def check_frames(bundle: Bundle, options: RunOptions, plan: Scenario, radio: Radio) -> None:
    longest = int(bundle.address_bytes.max())
    keyed = options.key is not None
    random_payload = 0 if options.packets == 0 else options.payload
    for size, reply in [(random_payload, False), *((flow.payload, flow.reply) for flow in plan.flows)]:
        frame = FrameBudget(options.radio, bundle.id_space, size, reply, keyed, bundle.compact, radio.frame_bytes)
        frame.check(longest)
        if options.encrypt or (options.has_host and not size):
            frame.check_pdus(longest, encrypted=options.encrypt)


def engine_for(
    bundle: Bundle,
    options: RunOptions,
    inputs: Inputs,
    plan: Scenario,
    radio: Radio,
    hosting: Hosting | None,
    scratch: str,
) -> Engine:
    """Check that the firmware can run as asked, and return the engine for it. The caller must close that."""
    app = inputs.app
    if inputs.protocol:  # under which leaves do not sleep
        bundle = replace(bundle, leaves=bundle.leaves[:0])
    source = "a function" if callable(app) else app or ""
    stand_in_host = None if hosting or app is None else _stand_in_host(options)
    provision = hosting.provision if hosting else Provision(key=inputs.key)
    firmware = provision.firmware.on_board() if provision.firmware else {}
    shared = SharedConfig(
        radio=radio.profile,
        duty=radio.duty,
        key=provision.key,
        cache=options.cache,
        app=source,
        scratch=scratch,
        firmware={path: data.hex() for path, data in firmware.items()},
        stand_in_host=stand_in_host,
        sensors=plan.traces(),
    )
    builds = [hosting.flashed, bundle] if hosting else [bundle]
    for build in builds:
        check_frames(build, options, plan, radio)
        for name in options.known_to_all:
            build.id_of(name)
    if hosting:
        check_gateways(hosting.flashed, provision.gateways)
        check_gateways(bundle, hosting.gateways[:1])
    flashed_before = set(builds[0].names)
    healed_at = provision.gateways[0] if hosting and hosting.heals else None
    update_key = hosting.update_key if hosting else None
    contacts = [*options.known_to_all, *provision.gateways]

    def node_config(index: int) -> NodeConfig:
        name = hosting.renamed.get(bundle.names[index], bundle.names[index]) if hosting else bundle.names[index]
        build = builds[0] if name in flashed_before else bundle
        node = build.id_of(name)
        bank = bank_for(build, node, contacts, rescue=options.rescue, healed_at=healed_at)
        config = flashed_for(build, node, bank, source, radio.name, provision, encrypt=options.encrypt)
        if stand_in_host is not None:
            config["gateways"] = [stand_in_host]
        return NodeConfig(config, build.labels[node], update_key.of(name) if update_key else None)

    if options.engine == "cpython":
        node_type = ApplicationNode if inputs.protocol else Node
        return CPythonEngine(shared, node_config, app, options.seed, updates=bool(update_key), node_type=node_type)
    return MicroPythonEngine(bundle, shared, node_config, app)


def _stand_in_host(options: RunOptions) -> str | None:
    """Return the node that counts as the gateway in a run without a host."""
    if options.gateway is not None:
        return str(options.gateway)
    return "gateway" if "gateway" in options.contact else None


def best_root(bundle: Bundle, options: RunOptions, plan: Scenario, links: Ints, doomed: Collection[int]) -> int:
    """Choose a protocol's root: the gateway, the node that talks with all others, a contact, or a central relay."""
    hubs = [] if options.gateway is None else [options.gateway]
    for flow in plan.flows:
        if EVERY_NODE in (flow.source, flow.target):
            hubs.append(flow.target if flow.source == EVERY_NODE else flow.source)
    if hubs := [*hubs, *options.contact]:
        root = bundle.id_of(hubs[0])
        if bundle.is_leaf[root]:
            raise InputError(f"{bundle.names[root]!r} is a leaf, and cannot be the root: name a relay as --gateway")
        return root
    fit = ~bundle.is_leaf
    fit[[*doomed, *(bundle.id_of(outage.node) for outage in plan.outages)]] = False
    links = links[fit[links].all(axis=1)]
    graph = link_matrix(len(bundle), links, np.ones(len(links)))
    island = connected_components(graph, directed=False)[1]
    members = np.flatnonzero(island == np.bincount(island, fit).argmax())
    hops = dijkstra(graph, indices=members[:: 1 + len(members) // _SAMPLED_SOURCES], unweighted=True)
    return int(members[hops[:, members].sum(axis=0).argmin()])
