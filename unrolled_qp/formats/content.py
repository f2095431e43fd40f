"""The bytes of a file, unpacked and within the limit on size."""

import gzip
import zlib
from pathlib import Path

from unrolled_qp.formats import limits

_GZIP_MAGIC = b"\x1f\x8b"
_CHUNK_BYTES = 2**20


def read_content(path: Path) -> bytes:
    size = path.stat().st_size
    limits.check_bytes(size, "the file")
    with open(path, "rb") as file:
        # Browsers unpack a download and keep its name, so the suffix proves nothing.
        if not file.peek(2).startswith(_GZIP_MAGIC):
            return file.read(size)
        try:
            with gzip.GzipFile(fileobj=file) as packed:
                return _unpack(packed)
        except (gzip.BadGzipFile, zlib.error, EOFError) as error:
            raise ValueError(f"the gzip data is cut or damaged ({error}).") from error


def _unpack(packed: gzip.GzipFile) -> bytes:
    # A first pass keeps nothing, so that refusing a file takes no memory.
    size = 0
    while chunk := packed.read(_CHUNK_BYTES):
        size += len(chunk)
        limits.check_bytes(size, "the unpacked file")
    packed.seek(0)
    return packed.read(size)
