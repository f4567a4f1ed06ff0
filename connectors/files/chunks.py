"""An input's bytes as chunks of UTF-8, whether it is a file, a growing file or a pipe, gzipped or not."""

import codecs
import itertools
import os
import select
import stat
import sys
import threading
import zlib
from collections.abc import Callable, Iterator

from streambal.errors import ConfigError, InputError, shown

CHUNK_BYTES = 2 << 20
_PATIENCE = 0.02
_WITNESS_BYTES = 1 << 14
_GO_ON = "to go on with the new content, use --state, --next-input and a new --output"
_MARKS = (
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


class Stopped(Exception):
    """Reading was asked to stop. Unlike the end of the input, this leaves a partial last line unread."""


class Input:
    def __init__(self, path: str, *, follow: bool = False) -> None:
        self.name = "standard input" if path == "-" else path
        self.path = None if path == "-" else path
        self.file = open(os.dup(sys.stdin.fileno()) if path == "-" else path, "rb", buffering=0)  # noqa: SIM115
        self.identity = os.fstat(self.file.fileno())
        self.is_regular = stat.S_ISREG(self.identity.st_mode)
        self.is_live = follow or not self.is_regular
        self.had_mark = self.is_gzipped = False
        self.bytes_read = 0
        self._first, self._last = b"", b""  # of the bytes read from a followed file
        self.stopping = threading.Event()

    def chunks(self) -> Iterator[bytes]:
        head, rest = peek(self._raw_chunks(), lambda start: start != b"\x1f")
        self.is_gzipped = head.startswith(b"\x1f\x8b")
        return self._unzipped(rest) if self.is_gzipped else rest

    def progress(self) -> tuple[int, int] | None:
        return None if self.is_live else (self.bytes_read, self.identity.st_size)

    def as_utf8(self, chunks: Iterator[bytes], encoding: str | None) -> Iterator[bytes]:
        """Bytes that are wrong for the encoding stay wrong, so that they spoil only their own record."""
        head, chunks = peek(chunks, lambda start: len(start) >= 4 or b"\n" in start)
        marked = next((name for mark, name in _MARKS if head.startswith(mark)), None)
        self.had_mark = marked is not None
        if not (marked or encoding) and head[:4].count(0) == 2:
            encoding = "utf-16-be" if head[0] == 0 else "utf-16-le"
        if not (marked or encoding):
            return chunks
        try:
            "".encode(marked or encoding or "")
            decoder = codecs.getincrementaldecoder(marked or encoding or "")("surrogateescape")
        except LookupError:
            raise ConfigError(f"encoding: {shown(encoding)} is not a known text encoding") from None
        return self._transcoded(chunks, decoder)

    def _transcoded(self, chunks: Iterator[bytes], decoder: codecs.IncrementalDecoder) -> Iterator[bytes]:
        try:
            for chunk in itertools.chain(chunks, [b""]):
                if text := decoder.decode(chunk, final=not chunk):
                    yield text.encode("utf-8", "surrogateescape")
        except UnicodeError as error:
            raise InputError(f"{self.name}: {error}; name the right encoding with --encoding") from None

    def _unzipped(self, chunks: Iterator[bytes]) -> Iterator[bytes]:
        inflater = zlib.decompressobj(31)
        try:
            for chunk in chunks:
                data = b""
                while chunk or len(data) == CHUNK_BYTES:
                    if inflater.eof:
                        inflater = zlib.decompressobj(31) if chunk else inflater
                    data = inflater.decompress(chunk, CHUNK_BYTES)
                    chunk = inflater.unused_data.lstrip(b"\0") if inflater.eof else inflater.unconsumed_tail
                    if data:
                        yield data
        except zlib.error as error:
            raise InputError(f"{self.name}: the gzip data is damaged ({error})") from None
        if not inflater.eof:
            raise InputError(f"{self.name}: the gzip data is cut short")

    def _raw_chunks(self) -> Iterator[bytes]:
        while True:
            last_read = self.stopping.is_set()  # a pipe's buffer cannot be read again, so it is taken
            if last_read and self.is_regular:
                raise Stopped
            if self.is_regular or os.name != "posix" or select.select([self.file], [], [], _PATIENCE)[0]:
                if chunk := self.file.read(CHUNK_BYTES):
                    if self.is_live and self.is_regular:
                        self._require_same_content(len(chunk))
                        self._first += chunk[: _WITNESS_BYTES - len(self._first)]
                        self._last = (self._last + chunk[-_WITNESS_BYTES:])[-_WITNESS_BYTES:]
                    self.bytes_read += len(chunk)
                    yield chunk
                elif self.is_live and self.is_regular:
                    self._require_same_file()
                    self.stopping.wait(_PATIENCE)
                else:
                    return
            if last_read:
                raise Stopped

    def _require_same_file(self) -> None:
        now = os.stat(self.path) if self.path else os.fstat(self.file.fileno())
        if not os.path.samestat(now, self.identity) or now.st_size < self.bytes_read:
            raise InputError(f"{self.name} was replaced or truncated while it was being followed; {_GO_ON}")
        self._require_same_content(0)

    def _require_same_content(self, ahead: int) -> None:
        """A file that is written again in place keeps its name and may only grow, so its two ends are compared."""
        end = self.file.tell()
        for expected, back in ((self._first, self.bytes_read), (self._last, len(self._last))):
            self.file.seek(end - ahead - back)
            if self.file.read(len(expected)) != expected:
                raise InputError(f"{self.name} was overwritten while it was being followed; {_GO_ON}")
        self.file.seek(end)


def peek(chunks: Iterator[bytes], is_enough: Callable[[bytes], bool]) -> tuple[bytes, Iterator[bytes]]:
    """The start of the chunks, and the same chunks with nothing taken."""
    head = b""
    for chunk in chunks:
        head += chunk
        if is_enough(head):
            break
    return head, itertools.chain([head] if head else [], chunks)
