"""`cryptolib.aes` for CPython, as far as the firmware uses it."""

from types import SimpleNamespace

from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes

_ECB = 1


def aes(key: bytes, mode: int, iv: bytes = b"") -> SimpleNamespace:
    cipher = Cipher(algorithms.AES(key), modes.ECB() if mode == _ECB else modes.CBC(iv))
    return SimpleNamespace(encrypt=cipher.encryptor().update)
