"""How a check reports a finding."""

import re

from codec.support.errors import FormatError


class Violation(Exception):  # noqa: N818  it reports a finding; nothing went wrong in the fuzzer
    pass


def require(holds: object, problem: str) -> None:
    if not holds:
        raise Violation(problem)


def refusal(error: FormatError) -> str:
    """The same for all inputs that break the same rule."""
    return re.sub(r"\d+", "", f"{error.field}: {error.problem}")
