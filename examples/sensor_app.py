"""An application, for the emulator and for boards alike: report to the gateway, which confirms each reading."""

TYPE_CHECKING = False
if TYPE_CHECKING:
    from node_runtime.node import Node

PERIOD_MS = 30_000


def setup(node: "Node") -> None:
    gateway = node.contacts["gateway"]

    def report() -> None:
        node.send(gateway, b"21.5", reply=True)

    def begin() -> None:
        report()
        node.every(PERIOD_MS, report)

    def confirm(sender: int, payload: bytes, reply_address: "bytes | None") -> None:
        if reply_address:
            node.send(reply_address, b"ok")

    if node.address == gateway:
        node.on_packet = confirm
    else:
        node.after(node.id * 7919 % PERIOD_MS, begin)  # not everyone at once
