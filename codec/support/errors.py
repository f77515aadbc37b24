"""Three errors, told apart by whose fault it was."""


class InputError(ValueError):
    """The user's file or option cannot be used. The command line exits with 2."""


class FormatError(InputError):
    """Bytes that are not a valid label, address, frame or bundle."""

    def __init__(self, field: str, bit_offset: int, problem: str) -> None:
        super().__init__(field, bit_offset, problem)
        self.field, self.bit_offset, self.problem = field, bit_offset, problem

    def __str__(self) -> str:
        return f"{self.field} at bit {self.bit_offset}: {self.problem}"


class CheckError(Exception):
    """The input was fine, but a promise, a budget or a board failed. The command line exits with 1."""
