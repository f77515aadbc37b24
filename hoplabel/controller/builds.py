"""The builds that the host knows, and which of them a gateway serves."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from functools import cache
from itertools import chain, islice
from pathlib import Path

from codec.bundle import Bundle, load
from codec.support.errors import InputError

_MAX_FILES = 16


class Builds:
    def __init__(self, known: Iterable[Bundle], files: Callable[[], Iterable[Path]] = tuple) -> None:
        """`files` lists further bundles, which are read only if a board has one that is not `known`."""
        self._known = {bundle.digest[:8]: bundle for bundle in known}
        self._files = files
        self.file_of: dict[str, Path] = {}  # by the digest of a bundle that was found in a file
        self.find = cache(self._find)

    def add(self, bundle: Bundle) -> None:
        self._known[bundle.digest[:8]] = bundle
        self.find.cache_clear()

    def keep_only(self, digests: Iterable[str]) -> None:
        """Forget the other builds, so that a service does not grow with each update."""
        self._known = {digest[:8]: self._known[digest[:8]] for digest in digests if digest[:8] in self._known}
        self.find.cache_clear()

    def _find(self, digest: str, build_id: str = "") -> Bundle | None:
        """Return the bundle whose digest begins so, which may be a known one under this other build id."""
        if digest[:8] in self._known:
            return self._known[digest[:8]]
        for bundle, path in self._candidates():
            for variant in [bundle.with_build_id(build_id)] if build_id else bundle.usual_variants():
                if variant.digest.startswith(digest):
                    self._known[digest[:8]] = variant
                    if path:
                        self.file_of[variant.digest] = path
                    return variant
        return None

    def leaves_among(self, running: Mapping[str, str]) -> set[str]:
        """Return the boards that sleep, given the digest of what each runs."""
        bundles = [bundle for digest in set(running.values()) if (bundle := self.find(digest))]
        leaves = ((bundle.names[node], bundle.digest) for bundle in bundles for node in bundle.leaves.tolist())
        return {name for name, digest in leaves if running.get(name) == digest}

    def leaves_of_any(self) -> set[str]:
        """Return the boards that sleep in some build. This reads the files."""
        return {bundle.names[node] for bundle, _ in self._candidates() for node in bundle.leaves.tolist()}

    def digests(self) -> Iterator[str]:
        """Yield the digests that a gateway may well serve."""
        for bundle, _ in self._candidates():
            yield from (variant.digest for variant in islice(bundle.usual_variants(), 2))

    def _candidates(self) -> Iterator[tuple[Bundle, Path | None]]:
        return chain([(bundle, None) for bundle in self._known.values()], self._read_files())

    def _read_files(self) -> Iterator[tuple[Bundle, Path]]:
        newest = sorted(filter(Path.is_file, self._files()), key=lambda path: -path.stat().st_mtime)
        for path in newest[:_MAX_FILES]:
            with suppress(InputError):
                yield load(path), path
