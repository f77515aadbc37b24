"""6,000 executions find a too-narrow integer or a too-small array, wherever it is planted in the C router.

The fuzzer's questions depend only on its seed and on the answers so far. So it runs once, against the sound router,
and each copy with a bug gets the same questions. The first answer that differs would have been the fuzzer's finding.
"""

import json
import re
import subprocess
from contextlib import chdir
from functools import partial
from pathlib import Path
from typing import NamedTuple

import pytest
from harness.support import HANG_SECONDS, ROOT, tool

from codec.support.progress import silent
from hoplabel.fuzzing import campaign
from hoplabel.fuzzing.targets import foreign
from hoplabel.fuzzing.vectors import write_vectors

pytestmark = pytest.mark.slow

SEED, EXECUTIONS = 0, 6000
FLAGS = "-std=c99 -D_POSIX_C_SOURCE=200809L -Werror=incompatible-pointer-types".split()  # noqa: SIM905
FLAGS += ["-fsanitize=bounds", "-fsanitize-undefined-trap-on-error"]  # the full sanitizers are far slower
# Each question gets a second of processor time, so that a hang ends sooner than the fuzzer would end it.
WATCHDOG = "setitimer(ITIMER_VIRTUAL, &(struct itimerval){.it_value.tv_sec = 1}, NULL);"

UNSIGNED = ["size_t", "uint32_t", "uint16_t", "uint8_t", "bool"]
SIGNED = ["long", "int32_t", "int16_t", "int8_t", "bool"]
NARROWER = {name: types[at + 1 :] for types in (UNSIGNED, SIGNED) for at, name in enumerate(types[:-1])}
NARROWER |= {"int": NARROWER["int32_t"], "char": NARROWER["int8_t"]}
INTEGER = "|".join(NARROWER)

# Where a narrower type changes no answer: the narrowest such type, and the reason. The next narrower must be found.
_LENGTH = "uint32_t", "no label has 2^32 bytes: 2^24 neighbours and as many zones take less than 2^29"
WIDE_ENOUGH = {
    "hoplabel_router: size_t length": _LENGTH,
    "reader: size_t length": _LENGTH,
    "crc32: size_t length": _LENGTH,
    "hoplabel_open: size_t length": _LENGTH,
    "bytes: size_t length": _LENGTH,
    "from_hex: size_t length": _LENGTH,
    "from_hex: size_t at": _LENGTH,
    "crc32: int bit": ("int8_t", "it counts to 8"),
    "read_address: uint32_t kind": ("uint8_t", "the field has 4 bits"),
    "hoplabel_target: size_t length": ("uint8_t", "an address of kind 3 or 4 has at most 7 bytes"),
    "take: (uint32_t)in": ("uint8_t", "it widens a byte"),
    "golomb: UINT32_C(1) << order": ("uint8_t", "no code in a table of zones has an order above 4"),
    "answer: (long)hop": ("int32_t", "that is the type of hop"),
    "main: int main": ("bool", "the exit status is no answer"),
}
# Where no other type compiles.
FIXED_TYPES = {
    "answer: char number": "snprintf takes a pointer to it",
    "main: size_t capacity": "getline takes a pointer to it",
}

# A loop gets an array with an item for each pass, as a port that stores the list would have.
ARRAY_ITEMS = 1024
# Where the format allows no more passes than that: how many, and the reason. One item fewer must be found.
MOST_PASSES = {
    "take: width": (28, "a code has at most 28 bits after its leading 1"),
    "golomb: in->is_sound && !take(in, 1)": (29, "the 29th zero is refused"),
    "crc32: bit < 8": (8, "a byte has 8 bits"),
    "largest_zone_end: low != start": (24, "an island of 2^24 ids is halved 24 times"),
    "read_table: halvings && in->is_sound": (25, "the 25th halving is refused"),
    "read_table: UINT32_C(1) << index_bits < count": (29, "a count is below 2^29"),
}

# Where `<` for `<=`, or the reverse, changes no answer.
SAME_IF_EQUAL = {
    "hoplabel_open: (length < CRC_BYTES": "a checksum alone is refused either way",
    "main: stdin) > 0": "getline never returns 0",
}


def one_file():
    """Return the router as one file, without comments, and without the prototypes that would repeat each type."""
    names = ("hoplabel.h", "hoplabel.c", "decoder.c")
    text = "".join((ROOT / "examples/c_router" / name).read_text() for name in names)
    text = re.sub(r'/\*.*?\*/|#include "hoplabel.h"', "", text, flags=re.S)
    return re.sub(r"^\w+ \w+\(.*\);$", "", text, flags=re.M)


SOURCE = one_file()


class Place(NamedTuple):
    start: int
    end: int
    words: str

    @property
    def name(self):
        """The enclosing function, struct or macro, and the words at this place."""
        line_end = SOURCE.index("\n", self.start)
        opening = list(re.finditer(r"^(typedef struct|#define \w+|\w.*?\w+(?=\())", SOURCE[:line_end], re.M))[-1]
        if opening[0] == "typedef struct":
            opening = re.search(r"^} \w+", SOURCE[self.start :], re.M)
        scope = re.split(r"[ *]", opening[0])[-1]
        return f"{scope}: {self.words}"

    def holding(self, text):
        return SOURCE[: self.start] + text + SOURCE[self.end :]


def integers():
    """Yield each place of an integer type, its type, and its text with `{}` for a narrower type."""
    for found in re.finditer(rf"\b({INTEGER}) \w+", SOURCE):  # variables, parameters, members and results
        yield Place(*found.span(1), found[0]), found[1], "{}"
    for found in re.finditer(rf"(\(({INTEGER})\))\(?[\w.]+", SOURCE):
        yield Place(*found.span(1), found[0]), found[2], found[1] + "({})"
    for found in re.finditer(r"\b(U?INT32)_(C\(\w+\)( << [\w>-]+)?|MAX)", SOURCE):  # as if int had fewer bits
        yield Place(*found.span(), found[0]), f"{found[1].lower()}_t", f"(({{}})({found[0]}))"


def loops():
    """Yield the place of each loop's head, and its text with `{}` for the size of its array."""
    heads = r"\b(for \([^;]*; )([^;]*)", r"\b(while \()((?:[^()]|\([^()]*\))*)"
    for found in (found for head in heads for found in re.finditer(head, SOURCE)):
        start, condition = found.groups()
        text = f"char planted[{{}}]; size_t passes = 0; {start}({condition}) && (planted[passes++] = 1)"
        yield Place(*found.span(), condition), text


def arrays():
    """Yield the place of each array's size, and that size."""
    for found in re.finditer(rf"\b(?:{INTEGER}) \w+\[(\d+)\]", SOURCE):
        yield Place(*found.span(1), found[0]), int(found[1])


def comparisons():
    """Yield the place of each comparison, and the operator that is off by one."""
    others = {"<": "<=", "<=": "<", ">": ">=", ">=": ">"}
    for found in re.finditer(r"\S+ ([<>]=?) (?=(\w+))", SOURCE):
        yield Place(*found.span(1), found[0] + found[2]), others[found[1]]


def compiled(source, *flags):
    """Compile the source to ./program, and return whether that worked."""
    command = [tool("cc"), *FLAGS, *flags, "-o", "program", "-xc", "-"]
    return subprocess.run(command, input=source, text=True, capture_output=True).returncode == 0


def fuzzed(seed):
    """Fuzz the sound router, and return each question with its answer."""
    exchanges = []
    ask = foreign.Program.ask

    def recording(program, question):
        exchanges.append((question, ask(program, question)))
        return exchanges[-1][1]

    assert compiled(SOURCE)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(foreign.Program, "ask", recording)
        patch.setattr(foreign, "_ANSWER_SECONDS", HANG_SECONDS)
        patch.setattr(foreign, "_START_SECONDS", HANG_SECONDS)
        limit = campaign.Limit(None, EXECUTIONS)
        totals = campaign.fuzz(Path("corpus"), [], limit, seed, False, "./program", None, silent)
    assert (totals.executions, totals.details) == (EXECUTIONS, [])
    return exchanges


def in_the_vectors():
    """Return the vectors for `zones` labels, as questions with their answers."""
    write_vectors(Path("vectors.json"), SEED)
    vectors = json.loads(Path("vectors.json").read_text())
    exchanges = [(f"label {each['hex']}", "ok" if each["valid"] else "refuse") for each in vectors["labels"]]
    route = "route {label} {address}".format_map
    exchanges += [(route(each), "refuse") for each in vectors["routes"] if not each["valid"]]
    exchanges += [(route(each), "none" if each["hop"] < 0 else str(each["hop"])) for each in vectors["steps"]]
    return [(question, answer) for question, answer in exchanges if re.match(r"\w+ .[34]", question)]


class Transcript:
    """Questions with their right answers."""

    def __init__(self, folder, get_exchanges):
        self.folder = folder
        with chdir(folder):
            questions, self.answers = zip(*get_exchanges(), strict=True)
        (folder / "questions").write_text("\n".join(questions) + "\n")
        assert not self.finds(SOURCE)

    def finds(self, source, *flags):
        """Return whether this router gives a wrong answer, crashes or hangs."""
        with chdir(self.folder), Path("questions").open() as questions:
            assert compiled("#include <sys/time.h>\n" + source.replace("puts(", WATCHDOG + "puts("), *flags)
            with subprocess.Popen("./program", stdin=questions, stdout=subprocess.PIPE, text=True) as program:
                differs = any(program.stdout.readline().strip() != answer for answer in self.answers)
                program.kill()
        return differs


@pytest.fixture(scope="module")
def finds(tmp_path_factory):
    return Transcript(tmp_path_factory.mktemp("fuzzed"), partial(fuzzed, SEED)).finds


@pytest.fixture(scope="module")
def vectors_find(tmp_path_factory):
    return Transcript(tmp_path_factory.mktemp("vectors"), in_the_vectors).finds


def test_the_patterns_miss_no_integer_no_loop_and_no_array():
    declared = re.findall(r"\b(?:u?int\d+_t|size_t|int|long|short|char|unsigned|U?INT\d+_\w+)\b(?! \*)", SOURCE)
    assert len(list(integers())) == len(declared) > 60
    assert len(list(loops())) == len(re.findall(r"\b(for|while|do)\b", SOURCE))
    assert len(list(arrays())) == len(re.findall(r"\b(?!return)\w+ \w+\[", SOURCE))
    outside_brackets = re.sub(r"\((?:[^()]|\([^()]*\))*\)", "", re.sub(r"for \(", "", SOURCE))
    assert re.findall(rf"\b(?:{INTEGER}) [^;{{\n]*,.*", outside_brackets) == [], "declare one integer at a time"


def test_a_too_narrow_integer_is_found(finds, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    passed = {}
    for place, declared, text in integers():
        for narrower in NARROWER[declared]:
            source = place.holding(text.format(narrower))
            if place.name in FIXED_TYPES:
                assert not compiled(source)
                break
            if finds(source):
                break
            passed[place.name] = narrower
    assert passed == {name: narrowest for name, (narrowest, _) in WIDE_ENOUGH.items()}


def test_a_too_small_array_is_found(finds):
    assert [place.name for place, size in arrays() if not finds(place.holding(str(size // 2)))] == []
    missed = []
    for place, text in loops():
        most, _ = MOST_PASSES.get(place.name, (None, ""))
        assert not (most and finds(place.holding(text.format(most)))), place.name
        if not finds(place.holding(text.format(most - 1 if most else ARRAY_ITEMS))):
            missed.append(place.name)
    assert missed == []


def test_a_comparison_that_is_off_by_one_is_found_by_the_fuzzer_and_by_the_vectors(finds, vectors_find):
    sources = [(place.name, place.holding(other)) for place, other in comparisons()]
    assert len(sources) > 15
    for find in (finds, vectors_find):  # some of these read one byte too far, which only AddressSanitizer always sees
        assert {name for name, source in sources if not find(source, "-fsanitize=address")} == set(SAME_IF_EQUAL)


@pytest.mark.parametrize(
    ("sound", "limited"),
    [
        ("length < CRC_BYTES", "length < CRC_BYTES || length > 64"),
        ("if (height == 1)", "require(in, ++zones <= 32); if (height == 1)"),
    ],
)
def test_a_limit_that_a_town_exceeds_is_found_by_the_fuzzer_and_by_the_vectors(finds, vectors_find, sound, limited):
    source = SOURCE.replace(sound, limited).replace("height = 0;", "height = 0, zones = 0;")
    assert (finds(source), vectors_find(source)) == (True, True)
