"""Someone else's decoder, as a program that answers lines. docs/manual/fuzzing.md has the protocol."""

import os
import signal
import subprocess
import tempfile
import time
from contextlib import suppress
from queue import Empty, SimpleQueue
from random import Random
from threading import Thread
from typing import IO, Any

from codec.bits import BitStream
from codec.frame import decode_frame
from codec.label import ADDRESS, decode_label, encode_address
from codec.support.errors import FormatError, InputError
from codec.support.shell import own_process_group, split
from hoplabel.fuzzing import generators, samples
from hoplabel.fuzzing.targets import reference
from hoplabel.fuzzing.targets.reached import Reached
from hoplabel.fuzzing.targets.skips import Skips
from hoplabel.fuzzing.targets.violation import Violation, refusal

TARGETS = ("label", "address", "packet")
SKIPPED = "skipped"  # what a check returns if the decoder answered none of its questions

_ANSWER_SECONDS, _START_SECONDS = 2, 10
_DIGITS_PER_SECOND = 20_000  # a long question gets more time
_PIPE_BYTES = 4096  # any pipe takes this much without waiting for its reader
_LONGEST_ANSWER = 200
_MAX_UNASKED = 100  # lines
_ERROR_BYTES = 600
_ROUTES_PER_LABEL = 6
_QUOTED_DIGITS = 1000


class Program:
    """A decoder's process. It is started when it is first asked, and again after any fault."""

    def __init__(self, command: str) -> None:
        try:
            self._words = split(command)
        except ValueError as error:
            raise InputError(f"--decoder {command!r} is no command: {error}") from None
        if not self._words:
            raise InputError("--decoder needs a command")
        self._process: subprocess.Popen[bytes] | None = None
        self._has_answered = False
        self._start_seconds = float(_START_SECONDS)

    def _start(self) -> "subprocess.Popen[bytes]":
        self._errors = tempfile.TemporaryFile()  # noqa: SIM115
        self._answers = SimpleQueue[bytes]()
        pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": self._errors}
        try:
            process = subprocess.Popen(self._words, **own_process_group(), **pipes)
        except OSError as error:
            self._errors.close()
            raise InputError(f"cannot run the decoder {self._words[0]!r}: {error.strerror}") from None
        Thread(target=_listen, args=(process.stdout, self._answers), daemon=True).start()
        self._process = process
        self._has_answered = False
        return process

    def ask(self, line: str) -> str:
        asked = time.monotonic()
        process = self._process or self._start()
        assert process.stdin
        if self._has_answered and not self._answers.empty():
            extra = self._answers.get()
            if extra:
                raise self.fault("the decoder prints more than one line for a question", extra)
        if len(line) < _PIPE_BYTES:
            _send(process.stdin, line)
        else:  # a decoder that has stopped reading must not hang the fuzzer
            Thread(target=_send, args=(process.stdin, line), daemon=True).start()
        seconds = _ANSWER_SECONDS if self._has_answered else self._start_seconds
        try:
            answer = self._answers.get(timeout=seconds + len(line) // _DIGITS_PER_SECOND)
        except Empty:
            self._start_seconds = min(self._start_seconds, 2 * _ANSWER_SECONDS)  # or shrinking would take minutes
            raise self.fault("the decoder has hung, or does not flush its output") from None
        if not answer:
            self._errors.seek(0)
            raise self.fault("the decoder crashes", self._errors.read(_ERROR_BYTES))
        if not self._has_answered:
            self._has_answered = True
            self._start_seconds = _ANSWER_SECONDS + 2 * (time.monotonic() - asked)
        self._errors.seek(0)
        self._errors.truncate()
        return answer.decode(errors="replace").strip()

    def fault(self, problem: str, printed: bytes = b"") -> Violation:
        self.close()
        return Violation(problem, printed.decode(errors="replace").strip())

    def close(self) -> None:
        process, self._process = self._process, None
        if process and process.stdin:
            with suppress(OSError):
                if os.name == "posix":
                    os.killpg(process.pid, signal.SIGKILL)
                else:
                    process.kill()
            with suppress(OSError):
                process.stdin.close()
            process.wait()
            self._errors.close()


def _send(questions: IO[bytes], line: str) -> None:
    with suppress(OSError, ValueError):  # then the decoder has ended, which shows in its answers
        questions.write(line.encode() + b"\n")
        questions.flush()


def _listen(output: IO[bytes], answers: "SimpleQueue[bytes]") -> None:
    with output:
        while answers.qsize() < _MAX_UNASKED:
            line = output.readline(_LONGEST_ANSWER)
            if not line:
                break
            answers.put(line)
    answers.put(b"")


class ForeignChecks:
    """The checks of a program against the codec. No question has an empty argument, or bytes after an address."""

    def __init__(self, command: str) -> None:
        self._program = Program(command)
        self.answers = dict.fromkeys(("ok", "refuse", "hop", "arrived", "none", "skip"), 0)
        self.reached = Reached()
        self.skips = Skips()

    def close(self) -> None:
        self._program.close()

    def has_questions(self, target: str, data: bytes) -> bool:
        """Return whether the decoder would be asked anything about this input."""
        if target == "label":
            return self.skips.allows("label", data) or self.skips.allows("route", data)
        if target == "address":
            return bool(data) and self.skips.allows("route", samples.reader_of(data))
        return self.skips.allows("frame", data)

    def _expect(self, expected: str, why: str, verb: str, *arguments: bytes) -> bool:
        """Ask a question, and return whether it was answered. `why` gives the reason for an expected refusal."""
        if not (all(arguments) and self.skips.allows(verb, arguments[0])):
            return False
        line = " ".join([verb, *(argument.hex() for argument in arguments)])
        try:
            answer = self._program.ask(line)
            if answer != "skip" and not _is_answer(verb, answer):
                raise self._program.fault("the decoder prints what is no answer", answer.encode())
            self.answers["hop" if answer.isdigit() else answer] += 1
            self.skips.note(verb, arguments[0], is_skipped=answer == "skip", is_valid=not why)
            if answer in (expected, "skip"):
                return answer == expected
            if answer == "refuse":
                wrong = "refuses a sound"
            elif why:
                wrong = "takes a bad"
            else:
                wrong = "gives a wrong"
            reason = f" ({why})" if why else ""
            raise Violation(f"the decoder {wrong} {verb}{reason}", answer)
        except Violation as violation:
            quoted = " ".join(map(_shortened, line.split()))
            printed = f"; it printed: {violation.detail}" if violation.detail else ""
            raise Violation(violation.problem, f"`{quoted}` should get `{expected}`{printed}") from None

    def _expect_route(self, label: bytes, fields: Any, address: Any) -> bool:
        data = encode_address(address)
        is_answered = self._expect(_route(fields, address), "", "route", label, data)
        if is_answered:
            self.reached.add_address(address, len(data))
        return is_answered

    def label(self, data: bytes) -> str:
        try:
            label = decode_label(data)
        except FormatError as error:
            self._expect("refuse", refusal(error), "label", data)
            self._expect("refuse", refusal(error), "route", data, _address_in(data) or b"")
            return refusal(error)
        answered = [self._expect("ok", "", "label", data)]
        for address in generators.targets(label, Random(data), _ROUTES_PER_LABEL):
            answered.append(self._expect_route(data, label, address))
        if not any(answered):
            return SKIPPED
        self.reached.add_label(label, len(data))
        return f"kind {label.address.kind}, {len(data).bit_length()}"

    def address(self, data: bytes) -> str:
        label = samples.reader_of(data)
        stream = BitStream(data)
        try:
            address = ADDRESS.parse_stream(stream)
        except FormatError as error:
            self._expect("refuse", refusal(error), "route", label, data)
            return refusal(error)
        is_ours = samples.shares_build(address, label)
        if is_ours:
            self._expect_route(label, generators.decoded(label), address)
        else:
            self._expect("refuse", "an address of another build", "route", label, data[: stream.offset // 8])
        return f"kind {address.kind}, {is_ours}, {len(data).bit_length()}"

    def packet(self, data: bytes) -> str:
        try:
            frame = decode_frame(data)
        except FormatError as error:
            self._expect("refuse", refusal(error), "frame", data)
            return refusal(error)
        if not self._expect("ok", "", "frame", data):
            return SKIPPED
        self.reached.add_frame(frame, len(data))
        return f"version {frame.version}, type {frame.type}"


def _shortened(word: str) -> str:
    return word if len(word) <= _QUOTED_DIGITS else f"{word[:_QUOTED_DIGITS]}... ({len(word) // 2:,} bytes)"


def _is_answer(verb: str, text: str) -> bool:
    if verb == "route":
        return text in ("refuse", "arrived", "none") or (text.isascii() and text.isdigit())
    return text in ("refuse", "ok")


def _address_in(label: bytes) -> bytes | None:
    with suppress(FormatError):
        return encode_address(ADDRESS.parse_stream(BitStream(label)))
    return None


def _route(label: Any, address: Any) -> str:
    if address.node == label.address.node:
        return "arrived"
    hop = reference.expected_step(label, address)[0]
    return "none" if hop < 0 else str(hop)
