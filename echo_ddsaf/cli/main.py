"""The entry point: turns a user's fault into one line, and Ctrl-C into a quiet exit.

Ctrl-C prints a traceback until `main` runs, so this module imports almost nothing at its top.
"""

import io
import signal
import sys
import warnings
from _thread import interrupt_main
from collections.abc import Iterator
from contextlib import contextmanager
from threading import Timer

from echo_ddsaf._errors import EchoError
from echo_ddsaf._platform import require_64_bits

_INTERRUPTED = 128 + signal.SIGINT  # the status that shells and typer give Ctrl-C
_REPEAT_S = 0.05  # by then the finaliser or callback that swallowed Ctrl-C has returned


def main() -> None:
    with _quiet_ctrl_c():
        try:
            from echo_ddsaf.cli._app import app
            from echo_ddsaf.cli._common import tell
        except ModuleNotFoundError as error:
            sys.exit(f"error: the commands need {error.name}; install echo-ddsaf without --no-deps")

        if isinstance(sys.stdout, io.TextIOWrapper):
            # A pipe on Windows has a legacy code page, which lacks most of what a name can hold.
            sys.stdout.reconfigure(errors="backslashreplace")
        warnings.showwarning = lambda message, *_, **__: tell(f"warning: {message}")
        try:
            require_64_bits()
            app(prog_name="echo-ddsaf")
        except (EchoError, OSError) as error:
            tell(f"error: {error}")
            sys.exit(1)


@contextmanager
def _quiet_ctrl_c() -> Iterator[None]:
    """Exit with no traceback, whatever becomes of the `KeyboardInterrupt` on its way.

    A C extension that is loading turns it into an `ImportError`. A finaliser, or a callback from
    the compiler, cannot raise at all: Python would print the exception and carry on.
    """
    pressed = False
    repeats: list[Timer] = []
    handler, hook = signal.getsignal(signal.SIGINT), sys.unraisablehook

    def press(*_: object) -> None:
        nonlocal pressed
        pressed = True
        raise KeyboardInterrupt

    def press_again_if_swallowed(unraisable: "sys.UnraisableHookArgs") -> None:
        if not issubclass(unraisable.exc_type, KeyboardInterrupt):
            hook(unraisable)
            return
        repeats.append(Timer(_REPEAT_S, interrupt_main))
        repeats[-1].start()

    try:
        if handler is signal.default_int_handler:  # a shell's background job ignores Ctrl-C
            signal.signal(signal.SIGINT, press)
        sys.unraisablehook = press_again_if_swallowed
        yield
    except KeyboardInterrupt:
        sys.exit(_INTERRUPTED)
    except Exception:
        if not pressed:
            raise
        sys.exit(_INTERRUPTED)
    finally:
        for repeat in repeats:
            repeat.cancel()
        sys.unraisablehook = hook
        if signal.getsignal(signal.SIGINT) is press:
            signal.signal(signal.SIGINT, handler)


def __getattr__(name: str) -> object:
    if name == "app":
        from echo_ddsaf.cli._app import app

        return app
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
