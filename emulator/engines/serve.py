"""Runs in MicroPython: answers calls to a module's functions, in JSON. See `Worker`."""

import json
import sys


def serve(library: str, module: str, replies_descriptor: str) -> None:
    sys.path[0] = library
    functions: dict = {"__name__": "worker"}  # type: ignore[type-arg]
    with open(module) as source:
        exec(source.read(), functions)
    with open(0, "rb") as calls, open(int(replies_descriptor), "w") as replies:
        while size := calls.read(8):
            name, arguments = json.loads(calls.read(int(size)))
            try:
                reply = [functions[name](*arguments), None]
            except Exception as error:
                reply = [None, f"{type(error).__name__}: {error}"]
            replies.write(json.dumps(reply) + "\n")


if __name__ == "__main__":
    serve(*sys.argv[1:])
