"""Writes the kernel's generated headers into the folder that is given."""

import sys
from pathlib import Path

from unrolled_qp.definitions.headers import headers

if __name__ == "__main__":
    for name, text in headers().items():
        path = Path(sys.argv[1], name)
        if not path.exists() or path.read_text() != text:  # a new date would rebuild the kernel
            path.write_text(text)
