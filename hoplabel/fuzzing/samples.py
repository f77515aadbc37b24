"""Small networks of every scheme, and the valid inputs that mutation starts from."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cache
from random import Random
from typing import Any

import numpy as np

from codec.bundle import Bundle, encode_bundle
from codec.frame import COMPACT, VERSION, FrameType, Topic, encode_frame, id_bytes, link_header_bytes
from codec.label import decode_address
from codec.options import SCHEMES, Options
from codec.survey import Survey
from host_preprocess.build import build
from host_preprocess.graph.linking import link
from host_preprocess.sites.layouts import generate
from host_preprocess.sites.site import Site

LISTENER = 3  # the node that is fed frames


@cache
def networks() -> list[Bundle]:
    def built(layout: str, nodes: int, options: Options) -> Bundle:
        return build(link(Site.of(generate(layout, nodes)), 1.0), options)

    grid = link(Site.of(generate("grid", 16)), 1.0, leaves=["0", "5", "10"])
    survey = Survey.perfect(grid.links)
    surveyed = replace(grid, disk_graph=False, survey=replace(survey, pdr=np.linspace(0.7, 1, len(survey.pdr))))
    return [
        *(built("ring", 14, Options(scheme, epsilon=1)) for scheme in SCHEMES),
        built("uniform", 40, Options("portal")),
        built("uniform", 40, Options("tree")),
        built("grid", 6, Options("portal", epsilon=0.001, prune=False)),  # wide fields
        built("grid", 270, Options("interval", epsilon=1)),  # ids of two bytes
        built("holes", 270, Options("zones")),
        build(surveyed, Options("zones", cost="etx")),
    ]


def network_of(build_id: bytes) -> Bundle:
    """The sample with this build id, or else the first."""
    return next((bundle for bundle in networks() if bundle.labels[0][1:3] == build_id), networks()[0])


def frames(bundle: Bundle) -> list[bytes]:
    """Frames of every type, as the listener might hear them."""
    neighbours, far = bundle.neighbours(LISTENER), (LISTENER + len(bundle) // 2) % len(bundle)
    version = COMPACT if bundle.compact else VERSION

    def address(node: int) -> Any:
        return node if bundle.compact else decode_address(bundle.address(node))

    def frame(kind: FrameType, subject: int, sender: int = neighbours[0], **body: object) -> bytes:
        header = {"version": version, "id_bytes": id_bytes(len(bundle)), "build": int(bundle.build_id, 16)}
        return encode_frame(header | {"type": kind, "sender": sender, "subject": subject, "body": body})

    def data(target: int, sequence: int, reply: Any, kind: FrameType = FrameType.DATA) -> bytes:
        key = {"source": far, "has_reply": int(reply is not None), "sequence": sequence}
        return frame(kind, LISTENER, **key, target=address(target), reply=reply, payload=b"21.5")

    def search(topic: Topic, sender: int, origin: int, hops: int, potential: int | None = None) -> bytes:
        fields = {"topic": topic, "hops": hops, "serial": 7, "origin": origin, "potential": potential}
        return frame(FrameType.SEARCH, LISTENER, sender, **fields, target=far if potential is None else address(far))

    rescues = [
        (FrameType.RESCUE, {"potential": 1 << 20, "target": address(far)}),
        (FrameType.OFFER, {"potential": 1}),
    ]

    return [
        data(LISTENER, 1, None),
        data(LISTENER, 2, address(far)),
        data(far, 3, None),
        data(neighbours[-1], 4, address(far)),
        frame(FrameType.ACK, LISTENER, source=far, has_reply=0, sequence=3),
        frame(FrameType.WHO_HAS, LISTENER),
        frame(FrameType.WHO_HAS, neighbours[0]),
        # In this order, the next three make the listener a relay on a detour.
        search(Topic.QUESTION, neighbours[0], neighbours[0], 3, potential=0),
        search(Topic.ANSWER, neighbours[-1], neighbours[0], 1),
        data(far, 5, None, FrameType.DETOUR),
        search(Topic.QUESTION, neighbours[-1], far, 0, potential=1 << 20),
        search(Topic.OPEN_QUESTION, far, far, 1, potential=0),
        search(Topic.ANSWER, neighbours[-1], LISTENER, 0),
        search(Topic.LOST, neighbours[-1], neighbours[0], 0),
        *(frame(kind, far, neighbours[0], **body) for kind, body in rescues if not bundle.compact),
        *(frame(FrameType.HELLO, LISTENER, neighbour) for neighbour in neighbours),
    ]


def join_steps(steps: Sequence[tuple[int, bytes]]) -> bytes:
    """The `node` target's input: for each step a delay, a length and a frame."""
    return b"".join(bytes((delay, len(frame[:255]))) + frame[:255] for delay, frame in steps)


def split_steps(data: bytes) -> Iterator[tuple[int, bytes]]:
    while len(data) >= 2:
        yield data[0], data[2 : 2 + data[1]]
        data = data[2 + data[1] :]


def seeds(target: str) -> list[bytes]:
    rng, found = Random(0), []
    for bundle in networks():
        nodes = rng.sample(range(len(bundle)), 6)
        if target == "label":
            found += [bundle.labels[node] for node in nodes]
        elif target == "address":
            found += [bundle.address(node) for node in nodes]
        elif target == "packet":
            found += frames(bundle)
        elif target == "node":
            heard = frames(bundle)
            steps = [[(rng.choice((0, 1, 8, 255)), rng.choice([*heard, b""])) for _ in range(6)] for _ in nodes]
            found += [join_steps([(0, heard[2]), *script]) for script in steps]
            found.append(join_steps([(8, frame) for frame in heard]))
            sequence_at = link_header_bytes(len(bundle)) + id_bytes(len(bundle)) + 1
            flood = [heard[2][:sequence_at] + bytes((n,)) + heard[2][sequence_at + 1 :] for n in range(60)]
            found.append(join_steps([(0, frame) for frame in flood] + [(255, b"")] * 3))
        elif len(bundle) < 20:
            found.append(encode_bundle(bundle))
    return found
