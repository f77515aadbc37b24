"""A street lamp: it reports its level to the gateway, and takes `dim 0` to `dim 100`. See docs/manual/folder.md."""

import json
import random

PERIOD_MS = 5000  # for a demonstration; a real lamp would report far less often


def setup(node):
    state = {"level": 100, "unconfirmed": 0}

    def count(confirmed):
        if not confirmed:
            state["unconfirmed"] += 1

    def report():
        node.send(node.contacts["gateway"], json.dumps(state), done=count)

    def handle(sender, payload, reply_address):
        if payload.startswith(b"dim ") and payload[4:].isdigit():
            state["level"] = min(int(payload[4:].decode()), 100)

    if node.name != "gateway":
        node.on_packet = handle
        node.timer(random.randrange(PERIOD_MS), lambda: node.every(PERIOD_MS, report))  # not everyone at once
