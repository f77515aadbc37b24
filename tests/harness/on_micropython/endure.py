"""Forward many keyed frames on a flashed board. Prints how many went on, and the heap in use at each tenth."""

import gc
import json

from job import JOB, KEY, hellos, sealed


def main(job):
    gc.collect()
    ballast = bytearray(gc.mem_alloc() + gc.mem_free() - job["heap_bytes"])  # mpremote gets the whole heap
    gc.threshold(512)  # as main.py does, until the node is made
    from node_runtime.relay import Relay

    node, at = Relay(bytes.fromhex(job["label"]), (250, 8, True), 1, 0, KEY, job["services"]), job["sequence_at"]
    gc.threshold(-1)
    for hello, port in hellos():
        node.receive(sealed(hello), port, 0)
    with open("/cases") as lines:
        frames = [bytes.fromhex(lines.readline().split()[2]) for _ in range(25)]
    forwarded, heap = 0, [0] * 10
    for number in range(job["frames"]):
        frame = frames[number % len(frames)]
        node.receive(sealed(frame[:at] + number.to_bytes(3, "big") + frame[at + 3 :]), job["neighbours"][0] + 1, number)
        node.tick(number)
        while node.outbox:
            forwarded += node.outbox.pop()[1] > 0
        node.sent(True, number)
        if (number + 1) % (job["frames"] // 10) == 0:
            gc.collect()
            heap[10 * number // job["frames"]] = gc.mem_alloc() - len(ballast)
    print(json.dumps([forwarded, heap]))


main(JOB)
