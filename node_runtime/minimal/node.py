"""A minimal relay with an application, which has timers and plain packets."""

from node_runtime.minimal.relay import MinimalRelay
from node_runtime.net.packets import as_payload, is_pdu, new_header, open_packet
from node_runtime.schedule import AppTimers

if False:  # for the type checker alone; this compiles to nothing
    from collections.abc import Callable

    from node_runtime.net.frames import Packet


class MinimalNode(MinimalRelay, AppTimers):
    on_packet: "Callable[[int, bytes, bytes | None], object] | None" = None

    def start(self, name: str, contacts: "dict[str, str]", setup: "Callable[[MinimalNode], object]") -> None:
        """Start the application. Its contacts' addresses are in hex."""
        self.name, self.id, self.address = name, self.forwarder.id, self.forwarder.framer.router.address
        self.contacts = {contact: bytes.fromhex(address) for contact, address in contacts.items()}
        self.drops = self.link.drops
        self.forwarder.deliver = self._deliver
        self._get_schedule()
        setup(self)

    def send(self, address: bytes, payload: "bytes | str", reply: bool = False) -> bool:
        data = as_payload(address, payload)
        return self.forwarder.send(new_header(self.forwarder.framer, address, reply, len(data)) + data)

    def _deliver(self, packet: "Packet") -> None:
        source, payload, reply = open_packet(self.forwarder.framer, packet)
        if is_pdu(self.forwarder.framer, packet, source, reply):  # such as a message or a ping
            self.link.drop("malformed")
        elif self.on_packet:
            self.on_packet(source, payload, reply)
