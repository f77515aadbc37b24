"""Count the instructions of a flashed Cortex-M3 board, whose `ticks_cpu` counts them. Prints JSON."""

import gc
import json
import time

import micropython
from job import JOB, KEY, cases, hellos, sealed


def count(action, *arguments):
    gc.collect()
    started = time.ticks_cpu()
    result = action(*arguments)
    return time.ticks_diff(time.ticks_cpu(), started), result


@micropython.asm_thumb
def two_instructions_times(r0):
    label(again)  # noqa: F821
    sub(r0, 1)  # noqa: F821
    bne(again)  # noqa: F821


def hear(node, frame, port):
    node.receive(frame, port, 0)
    node.tick(0)


def relay(node, frame, port):
    hear(node, frame, port)
    sent = node.outbox.pop()
    node.sent(True, 0)
    return sent


def main(job):
    from node_runtime import Router
    from node_runtime.relay import Relay

    own, ports = bytes.fromhex(job["label"]), {node: node + 1 for node in job["neighbours"]}
    router = Router(own)  # which loads its table's module
    found = {"calibration": [count(two_instructions_times, 500_000)[0]], "parse": [count(Router, own)[0]], "decide": []}
    for hop, address, _, _ in cases():
        spent, port = count(router.next_port, address, ports.get)
        assert port == hop + 1
        found["decide"].append(spent)
    for title, key in (("forward", None), ("forward_keyed", KEY)):
        node, found[title] = Relay(own, (250, 8, True), 1, 0, key, job["services"]), []
        seal = sealed if key else bytes
        for hello, port in hellos():
            node.receive(seal(hello), port, 0)
        found[title.replace("forward", "hear")] = [count(hear, node, seal(hello), port)[0]]
        for hop, _, heard, onward in cases():
            spent, sent = count(relay, node, seal(heard), job["neighbours"][0] + 1)
            assert sent == (seal(onward), hop + 1)
            found[title].append(spent)
    found["collect"] = [count(gc.collect)[0]]
    print(json.dumps(found))


main(JOB)
