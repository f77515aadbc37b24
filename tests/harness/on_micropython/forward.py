"""Forward 10,000 packets through one node. Prints how many went on, then the heap in use along the way.

The input has a line for the label, the service, the sequence number's place, and each frame; hellos come first.
"""

import gc
import sys


def main(lines):
    gc.threshold(512)  # as a board's main.py does, until the node is made
    from node_runtime.relay import Relay

    node = Relay(bytes.fromhex(lines.readline().strip()), (250, 8, True), 1, 0, None, [lines.readline().strip()])
    gc.threshold(-1)
    at, frames, forwarded, heap = int(lines.readline()), [], 0, [0] * 10
    for port, line in enumerate(lines, 1):
        frame = bytes.fromhex(line.strip())
        if len(frame) > at:
            frames.append(frame)
        else:
            node.receive(frame, port, 0)
    for number in range(10_000):
        frame = frames[number % len(frames)]
        node.receive(frame[:at] + number.to_bytes(3, "big") + frame[at + 3 :], 1, number)
        while node.outbox:
            forwarded += node.outbox.pop()[1] > 0
        node.sent(True, number)
        if number % 1000 == 999:
            gc.collect()
            heap[number // 1000] = gc.mem_alloc()
    print(forwarded, *heap)


with open(sys.argv[1]) as file:
    main(file)
