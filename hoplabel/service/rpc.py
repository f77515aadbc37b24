"""How a command reaches a folder's running service: lines of JSON on a loopback socket.

The port and a token are in a file that only the folder's owner can read. A client sends the token and one verb. The
service answers with lines of progress and of the log, and at last with the result or an error.
"""

import asyncio
import hmac
import math
import secrets
import time
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager, suppress
from pathlib import Path
from typing import Any

import msgspec

from codec.support.errors import CheckError, InputError
from codec.support.files import write_file
from codec.support.progress import Progress
from hoplabel.controller.concurrency import first_of, for_ever
from hoplabel.controller.controller import Log, Until
from hoplabel.folder.folder import STATE
from hoplabel.service.verbs import RemoteVerb, Verb

Runner = Callable[[Verb, Progress, Log, Until], Awaitable[Any]]

_HOST = "127.0.0.1"
_TOKEN_BYTES = 32
_TOKEN_SECONDS = 5
_MAX_VERB_BYTES = 1 << 26
_MAX_ANSWER_BYTES = 1 << 31
_PROGRESS_SECONDS = 0.1
_ERRORS: dict[str, type[Exception]] = {"input_error": InputError, "check_error": CheckError}


class Address(msgspec.Struct):
    port: int
    token: bytes


def _file(folder: Path) -> Path:
    return folder / STATE / "service.json"


def _write(writer: asyncio.StreamWriter, kind: str, content: object) -> None:
    if not writer.is_closing():
        writer.write(msgspec.json.encode([kind, content]) + b"\n")


@asynccontextmanager
async def serving(folder: Path, run: Runner, log: Log) -> AsyncIterator[None]:
    token = secrets.token_bytes(_TOKEN_BYTES)
    clients: set[asyncio.Task[None]] = set()

    def on_client(reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        clients.add(task := asyncio.create_task(_attend(reader, writer, token, run, log)))
        task.add_done_callback(clients.discard)

    server = await asyncio.start_server(on_client, _HOST, 0, limit=_MAX_VERB_BYTES)
    try:
        address = Address(server.sockets[0].getsockname()[1], token)
        write_file(_file(folder), msgspec.json.encode(address), permissions=0o600)
        yield
    finally:
        _file(folder).unlink(missing_ok=True)
        server.close()
        for task in clients:
            task.cancel()
        await asyncio.gather(*clients, return_exceptions=True)


async def _attend(
    reader: asyncio.StreamReader, writer: asyncio.StreamWriter, token: bytes, run: Runner, log: Log
) -> None:
    """Run one client's verb. A further line from the client ends the verb early, and hanging up cancels it."""
    should_end = asyncio.Event()
    next_progress = -math.inf

    def progress(*state: object) -> None:
        nonlocal next_progress
        if time.monotonic() >= next_progress and not writer.transport.get_write_buffer_size():
            next_progress = time.monotonic() + _PROGRESS_SECONDS
            _write(writer, "progress", state)

    async def answer(verb: Verb) -> None:
        try:
            _write(
                writer,
                "result",
                await run(verb, progress, lambda *entry: _write(writer, "log", entry), should_end.wait),
            )
        except (InputError, CheckError) as error:
            _write(writer, "input_error" if isinstance(error, InputError) else "check_error", str(error))
        except Exception as error:  # one client's verb must not end the service
            log("error", f"a client's command failed: {error!r}")
            _write(writer, "check_error", f"the service could not do that: {error!r}")
        await writer.drain()

    async def listen() -> None:
        while await reader.readline():
            should_end.set()

    try:
        with suppress(OSError, EOFError, ValueError):
            async with asyncio.timeout(_TOKEN_SECONDS):
                if not hmac.compare_digest(await reader.readexactly(_TOKEN_BYTES), token):
                    return
            await first_of(answer(msgspec.json.decode(await reader.readline(), type=RemoteVerb)), listen())
    finally:
        writer.close()


def address_of(folder: Path) -> Address | None:
    """Return where the folder's service listens. The file outlasts a service that was killed."""
    with suppress(FileNotFoundError, msgspec.DecodeError):
        return msgspec.json.decode(_file(folder).read_bytes(), type=Address)
    return None


def forget_address(folder: Path) -> None:
    _file(folder).unlink(missing_ok=True)


async def ask(address: Address, verb: Verb, progress: Progress, log: Log, until: Until) -> Any:
    """Have the service run a verb, and return its result."""

    async def read_result(reader: asyncio.StreamReader) -> Any:
        while line := await reader.readline():
            kind, content = msgspec.json.decode(line, type=tuple[str, msgspec.Raw])
            if kind == "result":
                return msgspec.json.decode(content, type=verb.returns)
            if kind in _ERRORS:
                raise _ERRORS[kind](msgspec.json.decode(content))
            if kind == "progress":
                progress(*msgspec.json.decode(content))
            elif kind == "log":
                log(*msgspec.json.decode(content))
        raise ConnectionResetError

    async def end_early(writer: asyncio.StreamWriter) -> None:
        await until()
        writer.write(b"\n")
        await for_ever()

    try:
        reader, writer = await asyncio.open_connection(_HOST, address.port, limit=_MAX_ANSWER_BYTES)
        try:
            writer.write(address.token + msgspec.json.encode(verb) + b"\n")
            return await first_of(read_result(reader), end_early(writer))
        finally:
            writer.close()
    except (ConnectionError, msgspec.DecodeError):
        raise CheckError("the folder's service has stopped, or is of another release: start it again first") from None
