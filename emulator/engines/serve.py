"""Runs in MicroPython: answers calls to a module's functions, in JSON. See `Worker`."""

import io
import json
import sys


def serve(replies_descriptor: str, module: str, *libraries: str) -> None:
    sys.path[:1] = list(libraries)
    functions: dict = {"__name__": "worker"}  # type: ignore[type-arg]
    with open(module) as source:
        exec(source.read(), functions)
    with open(0, "rb") as calls, open(int(replies_descriptor), "w") as replies:
        while size := calls.read(8):
            name, arguments = json.loads(calls.read(int(size)))
            try:
                reply = [functions[name](*arguments), None, ""]
            except BaseException as error:  # sys.exit(), and the interrupt that ends a hang, have a line to show too
                traceback = io.StringIO()
                sys.print_exception(error, traceback)  # type: ignore[attr-defined]
                reply = [None, f"{type(error).__name__}: {error}", traceback.getvalue()]
            replies.write(json.dumps(reply) + "\n")


if __name__ == "__main__":
    serve(*sys.argv[1:])
