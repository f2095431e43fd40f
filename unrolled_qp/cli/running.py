"""What surrounds every command: float64, messages in place of tracebacks, and the exit code."""

import contextlib
import enum
import importlib
import signal
import sys
import warnings
from collections.abc import Iterator
from typing import Any

from unrolled_qp.cli.output import say


class Exit(enum.IntEnum):
    DONE = 0
    BAD_INPUT = 1
    NO_SOLUTION = 3
    NO_CLAIM = 4


FAULTS = (ValueError, OSError, ImportError, MemoryError)  # those that a user's input can cause


def run(module: str, function: str, given: dict[str, Any]) -> None:
    with _interruptible(), warnings.catch_warnings():
        warnings.showwarning = lambda message, *_: say(f"warning: {message}")
        try:
            import jax

            work = getattr(importlib.import_module(f"unrolled_qp.cli.{module}"), function)
            with jax.enable_x64(True):
                code = work(**given)
        except BrokenPipeError:  # which Click ends quietly
            raise
        except FAULTS as fault:
            complain(fault)
            code = Exit.BAD_INPUT
    sys.exit(int(code))


def complain(fault: BaseException, name: str | None = None) -> None:
    """`name` goes before a message that does not start with it."""
    cause = str(fault) or type(fault).__name__
    if isinstance(fault, OSError) and fault.strerror:
        name, cause = name or fault.filename, f"{fault.strerror}."
    is_named = name is None or cause.startswith(f"{name}: ")
    say(f"error: {cause}" if is_named else f"error: {name}: {cause}")


@contextlib.contextmanager
def _interruptible() -> Iterator[None]:
    """Treats SIGTERM, with which schedulers end a job, like Ctrl-C."""
    received: list[int] = []

    def interrupt(number: int, frame: Any) -> None:
        received.append(number)
        raise KeyboardInterrupt

    def on_dropped(dropped: Any) -> None:
        # Python drops what is raised in a garbage-collection callback, and JAX has one.
        if received and dropped.exc_type is KeyboardInterrupt:
            sys.setprofile(interrupt_again)
        else:
            usual_hook(dropped)

    def interrupt_again(frame: Any, event: str, argument: Any) -> None:
        if event == "call":
            raise KeyboardInterrupt  # which also removes this hook

    usual = {number: signal.signal(number, interrupt) for number in (signal.SIGINT, signal.SIGTERM)}
    usual_hook, sys.unraisablehook = sys.unraisablehook, on_dropped
    try:
        yield
    except BaseException:  # compiled code may turn the interrupt into another error
        if not received:
            raise
        say("interrupted")
        sys.exit(128 + received[0])
    finally:
        sys.unraisablehook = usual_hook
        for number, handler in usual.items():
            signal.signal(number, handler)
