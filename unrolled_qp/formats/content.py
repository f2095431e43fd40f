"""An open problem file, unpacked and within the limit on size."""

import contextlib
import gzip
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from unrolled_qp.formats import limits

_GZIP_MAGIC = b"\x1f\x8b"
_CHUNK_BYTES = 2**20


class Content(NamedTuple):
    path: Path
    file: Any  # binary and seekable
    size: int  # in bytes, unpacked

    def head(self, size: int) -> bytes:
        self.file.seek(0)
        return self.file.read(size)

    def chunks(self) -> Iterator[bytes]:
        self.file.seek(0)
        while chunk := self.file.read(_CHUNK_BYTES):
            yield chunk


@contextlib.contextmanager
def opened(path: Path) -> Iterator[Content]:
    size = path.stat().st_size
    limits.check_bytes(size, "the file")
    with open(path, "rb") as file:
        # Browsers unpack a download and keep its name, so the suffix proves nothing.
        if not file.peek(2).startswith(_GZIP_MAGIC):
            yield Content(path, file, size)
        else:
            with gzip.GzipFile(fileobj=file) as packed:
                yield Content(path, packed, _unpacked_size(packed))


def _unpacked_size(packed: gzip.GzipFile) -> int:
    """This first pass keeps nothing, so that refusing a file takes no memory."""
    size = 0
    try:
        while chunk := packed.read(_CHUNK_BYTES):
            size += len(chunk)
            limits.check_bytes(size, "the unpacked file")
    except (gzip.BadGzipFile, zlib.error, EOFError) as error:
        raise ValueError(f"the gzip data is cut or damaged ({error}).") from error
    return size
