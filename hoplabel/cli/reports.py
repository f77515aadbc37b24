"""Results as people read them."""

from typing import TYPE_CHECKING, Any

from codec.radio.profiles import SLEEP_MA
from codec.support.errors import listing
from hoplabel.cli.output import say, show_table

if TYPE_CHECKING:
    from emulator.record.results import Results
    from emulator.record.spread import Spread
    from emulator.verify.verifier import Verdict

_ISLANDS_SHOWN = 8
_DECISIONS_SHOWN = 12


def show_summary(facts: dict[str, Any]) -> None:
    how = f"epsilon {facts['epsilon']:g}, by {facts['cost']}" + ("" if facts["pruned"] else ", not pruned")
    rows = [("Nodes", f"{facts['nodes']:,}, {_extent(facts)}")]
    if facts["leaves"]:
        rows.append(("Leaves", f"{len(facts['leaves']):,}: {listing(facts['leaves'])}"))
    if facts["groups"]:
        rows.append(("Groups", listing([f"{name} ({size:,})" for name, size in facts["groups"].items()])))
    rows += [("" if place else "Read", note) for place, note in enumerate(facts.get("notes", ()))]
    rows += [("Links", f"{facts['links']:,} {_origin_of_links(facts)}"), ("Islands", f"{facts['islands']:,}")]
    range_helps = facts["disk_graph"] and not facts["leaves"]
    for place, island in enumerate(facts["cut_off"][:_ISLANDS_SHOWN]):
        joining = f" (range {island['joins_at_range']:g} would connect)" if range_helps else ""
        rows.append(("" if place else "Cut off", listing(island["nodes"]) + joining))
    if len(facts["cut_off"]) > _ISLANDS_SHOWN:
        rows.append(("", f"and {len(facts['cut_off']) - _ISLANDS_SHOWN:,} more, which --json lists"))
    if facts["cut_off"] and range_helps:
        rows.append(("", f"range {facts['cut_off'][-1]['joins_at_range']:g} would connect all"))
    if "cut_nodes" in facts:
        cuts = [f"{name} (cuts off {count:,})" for name, count in facts["cut_nodes"].items()]
        rows.append(("Weak spots", listing(cuts) or "none: no single loss splits the network"))
    rows += [
        ("Scheme", f"{facts['scheme']}, {how}; build {facts['build_id']}, digest {facts['digest']}"),
        ("Address", f"{facts['address_bytes_max']:,} bytes at most, {facts['address_bytes_mean']:,.1f} on average"),
        ("Label", f"{facts['label_bytes_max']:,} bytes at most, {facts['label_bytes_mean']:,.1f} on average"),
        ("Plain table", f"{facts['plain_table_bytes_max']:,} bytes at most, for comparison"),
    ]
    if facts["mendable"]:
        rows.append(("Mending", f"it has room to mend; this is revision {facts['revision']}"))
    if "labels_changed" in facts:
        rows.append(("Changed", f"{facts['labels_changed']:,} of {facts['nodes']:,} labels"))
    if "payload_bytes_left" in facts:
        rows.append(("Payload", f"{facts['payload_bytes_left']:,} bytes are left in every {facts['radio']} frame"))
    show_table(rows)


def _extent(facts: dict[str, Any]) -> str:
    width, height = facts["extent"]
    if facts["has_positions"]:
        return f"over {width:,.6g} by {height:,.6g}"
    return "not all with positions" if width or height else "with no positions"


def _origin_of_links(facts: dict[str, Any]) -> str:
    if facts["min_pdr"]:
        return f"with a PDR of {facts['min_pdr']:g} or more both ways; unusable: {facts['unusable_links']:,}"
    if not facts["has_positions"]:
        return "from your list"
    return f"at range {facts['range']:g}" + ("" if facts["disk_graph"] else ", changed by your lists")


def show_verdict(verdict: "Verdict") -> None:
    scope = "every ordered pair" if verdict.all_pairs else "every source and a sample of the targets"
    show_table(
        [
            ("Checked", f"{scope}, through {verdict.method}"),
            ("Delivered", f"{verdict.delivered:,} of {verdict.pairs:,} connected pairs"),
            ("Stretch", f"{verdict.stretch_max:.4f} at worst, {verdict.stretch_mean:.4f} on average"),
            ("Promise", f"{verdict.promise}: {'kept' if verdict.ok else 'BROKEN'}"),
        ]
    )
    for fault in verdict.faults:
        say(fault)


def show_results(results: "Results") -> None:
    def counts(by_name: dict[str, int]) -> str:
        return ", ".join(f"{count:,} {name}" for name, count in by_name.items() if count) or "none"

    is_firmware = results.protocol == "hoplabel"
    start = "hellos" if is_firmware else "warm-up"
    nodes = results.engine if is_firmware else f"protocol {results.protocol}"
    since = f"after {results.boot_seconds:,.1f} s of {start}" if results.boot_seconds else "from power-on"
    span = f"{results.emulated_seconds - results.boot_seconds:,.1f} s {since}"
    rows = [
        ("Emulated", f"{span}; radio {results.radio}, {nodes}, seed {results.seed}"),
        ("Delivered", f"{results.delivered:,} of {results.sent:,} sent, {results.reachable:,} reachable"),
        ("Lost", counts(results.lost)),
    ]
    if results.refused:
        rows.append(("Refused", f"{results.refused:,} more, which found their own node's queue full"))
    if results.updated is not None:
        others = results.updated + len(results.not_updated) - 1  # as in `update`, the gateway does not count
        nodes = f"{others - len(set(results.not_updated) - {results.gateway}):,} of {others:,}"
        left = f"; not {listing(results.not_updated)}" if results.not_updated else ""
        rows.append(("Updated", f"{nodes} in {results.update_seconds:,.0f} s{left}"))
    if results.labels_sent:
        rows.append(("Labels sent", f"{results.labels_sent:,}"))
    for place, decision in enumerate(results.healing[:_DECISIONS_SHOWN]):
        rows.append(("" if place else "Healing", f"{decision['time']:,.0f} s: {decision['text']}"))
    if len(results.healing) > _DECISIONS_SHOWN:
        rows.append(("", f"and {len(results.healing) - _DECISIONS_SHOWN:,} more, which --json lists"))
    if results.dead:
        rows.append(("Dead nodes", f"{results.dead:,}: {listing(results.dead_nodes)}"))
    if results.delivered:
        rows.append(("Latency", ", ".join(f"{name} {value:,.10g} ms" for name, value in results.latency_ms.items())))
        rows.append(("Stretch", f"{results.stretch_max:.4f} at worst, {results.stretch_mean:.4f} on average"))
    rows.append(("Frames", f"{counts(results.frames)}; control is {results.control_overhead:.1%} of the bytes"))
    if results.energy_mj["max"]:
        energy = results.energy_mj
        rows.append(("Collisions", f"{results.collisions:,} receptions spoilt"))
        rows.append(
            ("Energy", f"{energy['mean']:,.0f} mJ a node, of which at most {energy['transmit_max']:,.1f} to send")
        )
        busiest = f"the busiest node took {results.duty_cycle_max:.3%} of an hour"
        rows.append(("Airtime", f"{results.airtime_seconds:,.2f} s in all; {busiest}"))
    if days := sorted(results.battery_days.items(), key=lambda node: node[1]):
        (first, least), (_, median), (last, most) = days[0], days[len(days) // 2], days[-1]
        rows.append(("Battery", f"from {least:,g} days ({first}) to {most:,g} ({last}); the median is {median:,g}"))
        rows.append(("", f"a leaf sleeps at a bare ESP32's {SLEEP_MA:g} mA here; whole boards draw 1.3 to 8.7 mA"))
        if results.emulated_seconds < 3600:
            rows.append(("", "a leaf's figure needs a run of an hour or more, or its start dominates"))
    rows.append(("Speed", f"{results.hops:,} hops in {results.wall_seconds:.2f} s; trace {results.trace_sha256[:16]}"))
    show_table(rows)


def show_spread(spread: "Spread") -> None:
    rows = [
        (
            run.seed,
            f"{run.delivered:,} of {run.reachable:,}",
            *(f"{run.latency_ms[name]:,.10g}" if run.delivered else None for name in ("p50", "p99")),
            f"{run.airtime_seconds:,.2f}",
        )
        for run in spread.runs
    ]
    show_table(rows, ("seed", "delivered of reachable", "p50, ms", "p99, ms", "airtime, s"))
    mean, low, high = spread.delivery.values()
    if mean is None:
        say("No packet could arrive.")
    else:
        say(f"Delivery {mean:.2%}; the 95% interval is {low:.2%} to {high:.2%}.")
