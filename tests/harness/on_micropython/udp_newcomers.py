"""Print which of many UDP radios hear the first, whose `in_range` lists only the second."""

import socket
import sys

from node_runtime.drivers.udp import Radio

base_port, count = map(int, sys.argv[1:])
first = Radio(0, base_port, [1])
others = []
for node in range(1, count):
    others.append(socket.socket(socket.AF_INET, socket.SOCK_DGRAM))
    others[-1].bind(socket.getaddrinfo("127.0.0.1", base_port + node)[0][-1])
    others[-1].setblocking(False)


def speak(nodes):
    for node in nodes:
        others[node - 1].sendto(b"hello", socket.getaddrinfo("127.0.0.1", base_port)[0][-1])
        while not first.receive():
            pass


def print_hearers():
    first.send(b"news", 0)
    hearers = []
    for node, other in enumerate(others, 1):
        try:
            while other.recv(256):
                hearers.append(node)
        except OSError:
            pass
    print(hearers)


print_hearers()
speak([1, 2, 2])
print_hearers()
first.close()
first = Radio(0, base_port, [1])
print_hearers()
speak(range(1, count))
print_hearers()
