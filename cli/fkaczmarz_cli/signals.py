"""Ending a command on SIGINT, on SIGTERM or at its time limit, wherever that finds it.

The handler raises, so that every ``finally`` removes its partial files. Python drops an exception that is
raised in a finalizer or a weakref callback, and a library may catch or replace it. So the signal is repeated
on a timer until the command has ended.
"""

import logging
import os
import signal
import sys
import threading
from collections.abc import Callable
from types import FrameType

import fkaczmarz as fk
from fkaczmarz_cli.wording import warn

_SIGNALS = (signal.SIGINT, signal.SIGTERM)
_REPEAT_SECONDS = 0.005
#: Their code runs between taking a resource and the block that gives it back.
_LOCKING = ("threading", "concurrent", "queue", "contextlib")


class _Interrupted(BaseException):
    """Passes through ``except Exception``, and means nothing to click."""


def run_until_signalled(command: Callable[[], object]) -> None:
    """Run ``command``. If a signal cuts it short, exit with 128 plus the signal's number."""
    try:
        _run(command)
    except SystemExit as end:
        if any(thread.name.startswith("fkaczmarz-lapack") for thread in threading.enumerate()):
            # Python would wait for the abandoned factorization. Everything else is closed by now.
            sys.stdout.flush()
            sys.stderr.flush()
            os._exit(int(end.code or 0))
        raise


def _run(command: Callable[[], object]) -> None:
    listener = _Listener()
    try:
        try:
            listener.start()
            command()
        finally:
            listener.active = False
    except BaseException as error:
        if listener.number is None:
            if not isinstance(error, fk.ConvergenceWarning):
                raise
            # The time limit came before there was a result to report.
            warn(str(error))
            sys.exit(3)
        # asyncio would log each read that was abandoned.
        logging.disable()
        sys.exit(128 + listener.number)
    finally:
        listener.stop()


class _Listener:
    def __init__(self) -> None:
        self.active = True
        #: The first signal that arrived.
        self.number: int | None = None

    def start(self) -> None:
        sys.unraisablehook = self.report_dropped
        signal.signal(signal.SIGALRM, self._repeat)
        for number in _SIGNALS:
            signal.signal(number, self._receive)

    def stop(self) -> None:
        signal.setitimer(signal.ITIMER_REAL, 0)
        # Nothing is left to clean up, so a later signal may end the process at once.
        for number in _SIGNALS:
            signal.signal(number, signal.SIG_DFL)

    def report_dropped(self, event: "sys.UnraisableHookArgs") -> None:
        """After a signal, what Python drops is the interruption, or the error of a half-built object."""
        if self.number is None:
            sys.__unraisablehook__(event)

    def _receive(self, number: int, frame: FrameType | None) -> None:
        if not self.active:
            return
        if self.number is None:
            self.number = number
            signal.setitimer(signal.ITIMER_REAL, _REPEAT_SECONDS, _REPEAT_SECONDS)
        if not _cleaning_up() and not _delicate(frame):
            raise _Interrupted

    def _repeat(self, _: int, frame: FrameType | None) -> None:
        # A solve may have taken the signal over in the meantime, to save its checkpoint first.
        if self.number is not None and callable(handler := signal.getsignal(self.number)):
            handler(self.number, frame)


def _cleaning_up() -> bool:
    """Whether an earlier interruption is on its way out, through code that another would cut short."""
    error = sys.exception()
    while error is not None and not isinstance(error, _Interrupted):
        error = error.__context__
    return error is not None


def _delicate(frame: FrameType | None) -> bool:
    """Whether an exception here could leave a lock held or a module half loaded, or would be printed."""
    if frame is None:
        return False
    package = frame.f_globals.get("__name__", "").partition(".")[0]
    if package in _LOCKING and frame.f_code is not threading.Condition.wait.__code__:
        return True
    while frame is not None and frame.f_code is not run_until_signalled.__code__:
        code = frame.f_code
        if code.co_filename.startswith("<frozen importlib") or code is _Listener.report_dropped.__code__:
            return True
        frame = frame.f_back
    return False
