"""Results as a table, JSON or CSV. Names come from users' files, so they are escaped."""

import csv
import io
import json
import math
import sys
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import click
from tqdm import tqdm

Row = Mapping[str, Any]

_FORMULA_STARTS = ("=", "+", "-", "@")


def shows_progress() -> bool:
    return sys.stderr.isatty()


def say(message: str) -> None:
    """One line on standard error, above any progress bar."""
    tqdm.write(printable(message), sys.stderr)


def printable(text: str) -> str:
    """Line breaks, terminal codes and bytes that are no text become their escapes."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def show(rows: Sequence[Row], form: str | None) -> None:
    if form == "json":
        click.echo("".join(f"{as_json(row)}\n" for row in rows), nl=False)
    elif rows and form == "csv":
        click.echo(as_csv([rows[0].keys(), *(row.values() for row in rows)]), nl=False)
    elif rows:
        from unrolled_qp.learn.evaluation.table import aligned  # `learn` imports JAX

        cells = [[_cell(value) for value in row.values()] for row in rows]
        labels = sum(isinstance(value, str) for value in rows[0].values())
        click.echo(aligned([[key.replace("_", " ") for key in rows[0]], *cells], labels))


def as_json(value: Any) -> str:
    return json.dumps(_finite(value), allow_nan=False)


def as_csv(rows: Iterable[Iterable[Any]]) -> str:
    """Text is quoted and numbers are not. An apostrophe keeps a spreadsheet from running a name."""

    def field(value: Any) -> Any:
        if not isinstance(value, str):
            return _finite(value)
        text = printable(value)
        return f"'{text}" if text.lstrip().startswith(_FORMULA_STARTS) else text

    buffer = io.StringIO()
    writer = csv.writer(buffer, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")
    writer.writerows(map(field, row) for row in rows)
    return buffer.getvalue()


def _cell(value: Any) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        return f"{value:.10g}"
    return "-" if value is None else printable(str(value))


def _finite(value: Any) -> Any:
    """JSON has no NaN or infinity, so those become None."""
    if isinstance(value, Mapping):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list):
        return list(map(_finite, value))
    return None if isinstance(value, float) and not math.isfinite(value) else value
