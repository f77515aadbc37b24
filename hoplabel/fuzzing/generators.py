"""Valid labels, addresses and frames, over the whole range of each field in docs/format.md.

These functions choose the values. The codec's definitions turn them into bytes, and refuse any that break a rule.
"""

from collections.abc import Callable, Iterator
from functools import lru_cache
from random import Random
from typing import Any

from construct import Container

from codec.bits import MAX_BITS
from codec.frame import COMPACT, SEQUENCE_BITS, VERSION as FRAME_VERSION, FrameType, Topic, encode_frame, id_bytes
from codec.label import (
    MAX_HEIGHT,
    MAX_ID_BITS,
    VERSION,
    ZONE_KINDS,
    Kind,
    Order,
    decode_label,
    encode_address,
    encode_label,
)
from hoplabel.fuzzing.sampler import Sampler, golomb_limit

TREE_KINDS = (Kind.FULL, Kind.LIGHT)
# The names of the lists in each kind of address and table. The items of a table's last list name neighbours.
ADDRESS_LISTS = {Kind.FULL: ("entries",), Kind.LIGHT: ("entries", "lights")}
TABLE_LISTS = {
    Kind.FULL: ("neighbours", "groups", "trees", "children"),
    Kind.LIGHT: ("neighbours", "groups", "trees", "children"),
    Kind.INTERVAL: ("neighbours", "runs"),
    Kind.ZONES: ("neighbours", "zones"),
    Kind.LISTED: ("neighbours", "zones"),
}

_BUILD_BITS, _POTENTIAL_BITS = 16, 30
_ROUTER_LIST_ITEMS = 9  # a router's label is made on demand, so it must be quick to make
_USUAL_BUILD_STEP = 63 * len(Kind)  # most addresses and frames are for one of about 1,000 routers, which stay cached
_CACHED_ROUTERS = 2000

decoded = lru_cache(maxsize=_CACHED_ROUTERS)(decode_label)


# Labels


def label(draw: Sampler, kind: Kind, build: int | None = None) -> bytes | None:
    """Return a label, or None if the other choices left no room for a count that `draw` wants."""
    head = Container(version=VERSION, kind=kind, build=draw.bits(_BUILD_BITS) if build is None else build)
    head.id_bits = draw.width("id_bits", 1, MAX_ID_BITS)
    own = _address(draw, head, draw.bits(head.id_bits))
    gaps = draw.gaps("neighbours", 1 << head.id_bits, Order.NEIGHBOUR_GAP)
    if kind in TREE_KINDS:
        table = _tree_table(draw, kind, len(gaps))
    elif kind == Kind.INTERVAL:
        table = _run_table(draw, head.id_bits, len(gaps))
    else:
        table = _zone_table(draw, head.id_bits, len(gaps))
    if kind == Kind.LISTED:
        table |= {"is_leaf": draw.flag(), "has_leaves": draw.flag(), "leaves": [draw.flag() for _ in gaps]}
    if draw.wanted:
        return None
    return encode_label({"address": own, "table": {"neighbours": [{"gap": gap} for gap in gaps], **table}})


def _tree_table(draw: Sampler, kind: Kind, neighbours: int) -> dict[str, Any]:
    groups = []
    free_slots = 1 << MAX_BITS
    group_count = draw.count("groups")
    for _ in range(group_count):
        group = Container(number_bits=draw.number(0, MAX_BITS), depth_bits=draw.number(0, MAX_BITS))
        gaps = draw.gaps("trees", free_slots >> group.number_bits, Order.TREE_GAP, among=group_count)
        free_slots -= (sum(gaps) + len(gaps)) << group.number_bits
        group.trees = [{"gap": gap, **_tree(draw, kind, group, neighbours, len(gaps))} for gap in gaps]
        groups.append(group)
    return {"unit": draw.golomb(Order.UNIT), "groups": groups}


def _tree(draw: Sampler, kind: Kind, group: Any, neighbours: int, among: int) -> dict[str, Any]:
    depth = draw.bits(group.depth_bits) if neighbours else 0
    tree = {"depth": depth, "parent": draw.number(0, neighbours - 1) if depth else None, "inner": draw.flag()}
    if not tree["inner"]:
        return {**tree, "subtree": None}
    first = draw.start(group.number_bits)
    room = (1 << group.number_bits) - first
    own = draw.golomb(Order.OWN, room) if kind == Kind.LIGHT else draw.flag()
    extras = draw.gaps("children", room - own if neighbours else 0, Order.CHILD_SIZE, among=among)
    children = [{"via": draw.number(0, neighbours - 1), "extra": extra} for extra in extras]
    level = draw.golomb(Order.LIGHTS) if draw.flag() else draw.number(0, 2)  # a high one names no light node
    return {**tree, "subtree": {"first": first, "own": own, "level": level, "children": children}}


def _run_table(draw: Sampler, id_bits: int, neighbours: int) -> dict[str, Any]:
    first = draw.start(id_bits)
    extras = draw.gaps("runs", (1 << id_bits) - first if neighbours else 0, Order.RUN_LENGTH)
    return {"first": first, "runs": [{"via": draw.number(0, neighbours - 1), "extra": extra} for extra in extras]}


def _zone_table(draw: Sampler, id_bits: int, neighbours: int) -> dict[str, Any]:
    size = draw.bits(id_bits) + 1
    first = draw.number(0, (1 << id_bits) - size)
    greatest_change = golomb_limit(Order.HEIGHT_CHANGE)
    highest = MAX_HEIGHT if neighbours else 1
    zones, previous = [], 0
    for halvings in _halvings(draw, first, first + size, draw.count("zones", 1, size)):
        height = draw.number(
            max(1, previous - greatest_change // 2), min(highest, previous + (greatest_change + 1) // 2)
        )
        change = 2 * (height - previous) - 1 if height > previous else 2 * (previous - height)
        via = draw.number(0, neighbours - 1) if height > 1 else None
        zones.append({"halvings": halvings, "change": change, "via": via})
        previous = height
    return {"first": first, "extra": size - 1, "zones": zones}


def _halvings(draw: Sampler, start: int, end: int, count: int, so_far: int = 0) -> Iterator[int]:
    """Divide a zone into `count` zones, and yield the `halvings` field of each."""
    if count == 1:
        yield so_far
        return
    middle = (start + end) // 2
    lower = draw.number(max(1, count - (end - middle)), min(count - 1, middle - start))
    yield from _halvings(draw, start, middle, lower, so_far + 1)
    yield from _halvings(draw, middle, end, count - lower)


@lru_cache(maxsize=_CACHED_ROUTERS)
def router_of(build: int) -> bytes:
    """Return the label that stands for this build id. It is always the same, so a saved input can be run again."""
    made = label(Sampler(Random(build), longest=_ROUTER_LIST_ITEMS), _kind_of(build), build)
    assert made
    return made


def _kind_of(build: int) -> Kind:
    return Kind(build % len(Kind))


def _router(draw: Sampler, kind: Kind) -> Any:
    build = draw.bits(_BUILD_BITS)
    if _kind_of(build) != kind:
        build = draw.rng.randrange(kind, 1 << _BUILD_BITS, _USUAL_BUILD_STEP)
    return decoded(router_of(build))


# Addresses


def address(draw: Sampler, kind: Kind) -> bytes | None:
    """Return an address for the `router_of` its build id, or None as for a label."""
    target = _target(draw, _router(draw, kind))
    return None if draw.wanted else encode_address(target)


def _address(draw: Sampler, head: Any, node: int, slots: list[int] | None = None) -> Any:
    """Return the fields of an address in the build of `head`. Most entries get one of the `slots`, if there are any."""
    shared = {name: head[name] for name in ("version", "kind", "build", "id_bits")}
    fields = Container(shared, node=node, slot_bits=None, depth_bits=None, entries=None)
    if head.kind not in TREE_KINDS:
        return fields
    count = draw.count("entries", 1 if slots else 0)
    chosen = [draw.rng.choice(slots) for _ in range(count - count // 4)] if slots else []
    fields.slot_bits = draw.number(max(1, max(chosen, default=0).bit_length()), MAX_BITS)
    fields.depth_bits = draw.number(0, MAX_BITS)
    chosen += [draw.bits(fields.slot_bits) for _ in range(count - len(chosen))]
    draw.rng.shuffle(chosen)
    fields.entries = [Container(slot=slot, depth=draw.bits(fields.depth_bits), lights=None) for slot in chosen]
    if head.kind == Kind.LIGHT:
        for entry in fields.entries:
            entry.lights = [draw.bits(head.id_bits) for _ in range(draw.count("lights", among=count))]
    return fields


def _either_side(edges: list[int], limit: int) -> list[int]:
    return [value for edge in edges for value in (edge - 1, edge) if 0 <= value < limit]


def _slot_edges(table: Any) -> list[int]:
    """Return the slots on either side of each change of the next hop."""
    edges = []
    for tree in (tree for group in table.groups for tree in group.trees):
        edges += [tree.base, tree.end]
        if below := tree.subtree:
            numbers = [below.first, below.own_end, *(child.end for child in below.children)]
            edges += [tree.base + number for number in numbers]
    return _either_side(edges, 1 << MAX_BITS)


def _id_ranges(table: Any) -> Any:
    return table.get("zones", table.get("runs"))


def _target(draw: Sampler, router: Any) -> Any:
    """Return the fields of an address in the router's build. Most lie next to a change of the next hop."""
    own, table = router.address, router.table
    anyone = draw.bits(own.id_bits)
    if own.kind in TREE_KINDS:
        return _address(draw, own, anyone, _slot_edges(table))
    edges = _either_side([table.first, *(part.end for part in _id_ranges(table))], 1 << own.id_bits)
    return _address(draw, own, draw.rng.choice([anyone, *edges]))


def targets(router: Any, rng: Random, count: int) -> list[Any]:
    """Return the fields of addresses that try out a label's table: its own, `count` at random, and the extremes."""
    own, table = router.address, router.table
    found = [_target(Sampler(rng, longest=4), router) for _ in range(count)]
    if own.kind not in TREE_KINDS:
        with_hops = [part for part in _id_ranges(table) if part.via is not None]
        extremes = [with_hops[-1].end, max(with_hops, key=lambda part: part.via).end] if with_hops else []
        if table.neighbours:
            extremes += [rng.choice(table.neighbours).end, table.neighbours[-1].end]
        found += [Container(own, node=end - 1) for end in extremes]
        found = list({each.node: each for each in found if each.node != own.node}.values())
    return [own, *found]


# Frames


def frame(draw: Sampler, kind: Kind) -> bytes | None:
    """Return a frame for the `router_of` its build id, or None as for a label."""
    router = _router(draw, kind)
    own, is_compact = router.address, kind in ZONE_KINDS
    width = id_bytes(1 << own.id_bits)

    def any_id() -> int:
        return draw.rng.choice((own.node, draw.bits(own.id_bits), draw.bits(8 * width)))

    def target() -> Any:
        if is_compact:
            return draw.rng.choice((any_id(), _target(draw, router).node))
        return own if draw.rng.random() < 0.3 else _target(draw, router)

    def packet_id() -> dict[str, Any]:
        return {"source": any_id(), "has_reply": draw.flag(), "sequence": draw.bits(SEQUENCE_BITS)}

    def packet() -> dict[str, Any]:
        payload = draw.rng.randbytes(draw.count("payload"))
        return packet_id() | {"target": target(), "reply": _target(draw, router), "payload": payload}

    def search() -> dict[str, Any]:
        topic = draw.rng.choice(list(Topic))
        is_flood, is_question = topic == Topic.FLOOD, topic in (Topic.QUESTION, Topic.OPEN_QUESTION)
        return {
            "topic": topic,
            "hops": 0 if is_flood else draw.bits(3),
            "serial": draw.bits(8),
            "origin": any_id(),
            "potential": draw.bits(_POTENTIAL_BITS),
            "target": target() if is_question else any_id(),
            "packet": packet() if is_flood else None,
        }

    bodies: dict[FrameType, Callable[[], dict[str, Any]]] = {
        FrameType.DATA: packet,
        FrameType.ACK: packet_id,
        FrameType.HELLO: dict,
        FrameType.WHO_HAS: dict,
        FrameType.DETOUR: packet,
        FrameType.SEARCH: search,
    }
    if not is_compact:
        bodies[FrameType.RESCUE] = lambda: {"potential": draw.bits(_POTENTIAL_BITS), "target": target()}
        bodies[FrameType.OFFER] = lambda: {"potential": draw.bits(_POTENTIAL_BITS)}
    frame_type = draw.rng.choice([*bodies, FrameType.DATA, FrameType.SEARCH, FrameType.SEARCH])  # these vary the most
    fields = {
        "version": COMPACT if is_compact else FRAME_VERSION,
        "id_bytes": width,
        "type": frame_type,
        "build": own.build,
        "sender": any_id(),
        "subject": own.node if draw.flag() else any_id(),
        "body": bodies[frame_type](),
    }
    return None if draw.wanted else encode_frame(fields)
