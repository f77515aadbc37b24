"""Forward 10,000 packets through one node, and report the heap in use along the way."""

import gc
import json
import sys

from node_runtime.node import Node

with open(sys.argv[1]) as file:
    job = json.load(file)
label, hellos, frames = bytes.fromhex(job["label"]), job["hellos"], [bytes.fromhex(frame) for frame in job["frames"]]


def in_use():
    gc.collect()
    return gc.mem_alloc()


def main():
    node, at, forwarded, heap = Node(label, (250, 8, True), 1, 0), job["sequence_at"], 0, [0] * 10
    for port, hello in enumerate(hellos, 1):
        node.receive(bytes.fromhex(hello), port, 0)
    for number in range(10_000):
        frame = frames[number % len(frames)]
        node.receive(frame[:at] + number.to_bytes(3, "big") + frame[at + 3 :], 1, number)
        forwarded += sum(port > 0 for _, port in node.outbox)
        node.outbox.clear()
        node.sent(True, number)
        if number % 1000 == 999:
            heap[number // 1000] = in_use()
    print(json.dumps({"forwarded": forwarded, "heap": heap}))


main()
