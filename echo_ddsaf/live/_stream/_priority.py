"""Real-time priority for an audio thread on Linux, from the scheduler or else from rtkit.

On macOS and Windows PortAudio raises its own threads. A refusal is no fault: the thread goes on as
it was.
"""

import _thread
import gc
import math
import os
import subprocess
import sys
import threading
import time
from contextlib import suppress

_PRIORITY = 4  # just under PulseAudio's own threads, which feed ours
_NICE = -11  # what the sound servers give their own main threads
_RTKIT = "org.freedesktop.RealtimeKit1", "/org/freedesktop/RealtimeKit1"
_RTKIT_S = 5.0  # it may have to be started, and to ask polkit
# rtkit serves only a process that the kernel will kill if a real-time thread of it computes for
# this long without sleeping. The rest and the collector's hook below keep ours far from that.
_RTKIT_LIMIT_US = 200_000
_REST_EVERY_S = 0.03  # of CPU time
_REST_S = 0.0001
# A thread that cannot keep up would take a whole core from every other program.
_OVERLOAD_SHARE = 0.9
_OVERLOAD_RESTS = 30  # about a second
_FULL_COLLECTION = 2  # the collector's oldest generation
# After a suspend rtkit takes back all that it has given, and refuses for five minutes.
_ASK_AGAIN_S = 30.0


class Priority:
    """The audio thread calls `attend` after each block. Call `close` when it has ended."""

    def __init__(self, wanted: bool) -> None:
        self.granted = False
        self._wanted = wanted and sys.platform == "linux"
        self._thread_id: int | None = None
        self._favoured: list[int] = []
        self._ask_again_at = math.inf
        self._overloads = 0
        self._cpu_at_rest_s = self._rested_at = 0.0

    def attend(self) -> None:
        if not self._wanted:
            return
        if (thread_id := threading.get_native_id()) != self._thread_id:  # a restart makes a new one
            self._thread_id, self._cpu_at_rest_s = thread_id, time.thread_time()
            if self._before_collection not in gc.callbacks:
                gc.callbacks.append(self._before_collection)
            self._ask(thread_id)
        elif not self.granted:
            if time.monotonic() >= self._ask_again_at:
                self._ask_again_at = time.monotonic() + _ASK_AGAIN_S
                self._ask(thread_id)
                self._favour()
        elif (cpu_s := time.thread_time() - self._cpu_at_rest_s) > _REST_EVERY_S:
            overloaded = cpu_s > _OVERLOAD_SHARE * (time.monotonic() - self._rested_at)
            self._overloads = self._overloads + 1 if overloaded else 0
            if self._overloads >= _OVERLOAD_RESTS:
                self._wanted = self.granted = not _set_scheduler(0)
            elif not _is_real_time():
                self.granted, self._ask_again_at = False, 0.0
            time.sleep(_REST_S)
            self._cpu_at_rest_s, self._rested_at = time.thread_time(), time.monotonic()

    def favour_other_threads(self) -> None:
        """Lower their niceness, in a process that is all ours. Call it from one of them.

        If other programs keep one from a core while it holds the GIL, the audio thread waits too.
        """
        others = {thread.native_id for thread in threading.enumerate()} - {self._thread_id}
        self._favoured = list(filter(None, others))
        self._favour()

    def close(self) -> None:
        self._wanted = False
        with suppress(ValueError):
            gc.callbacks.remove(self._before_collection)

    def _ask(self, thread_id: int) -> None:
        self.granted = _set_scheduler(_PRIORITY)
        if not self.granted:
            _thread.start_new_thread(self._ask_rtkit, (thread_id,))  # unlike Thread, no wait

    def _favour(self) -> None:
        for thread_id in self._favoured:
            if self._wanted and not _set_niceness(thread_id):
                request = "MakeThreadHighPriorityWithPID", "tti", os.getpid(), thread_id, _NICE
                _thread.start_new_thread(_call_rtkit, ("call", *request))

    def _before_collection(self, phase: str, details: dict[str, int]) -> None:
        """Any thread can be the one that collects, and in a large program that takes too long."""
        is_ours = self.granted and threading.get_native_id() == self._thread_id
        if is_ours and phase == "start" and details["generation"] == _FULL_COLLECTION:
            _set_scheduler(0)
            self.granted, self._thread_id = False, None  # so `attend` asks again

    def _ask_rtkit(self, thread_id: int) -> None:
        import resource

        allowed_us = _call_rtkit("get-property", "RTTimeUSecMax")
        if allowed_us is None:
            return
        with suppress(OSError, ValueError, IndexError):
            limits = [_RTKIT_LIMIT_US, int(allowed_us.split()[1])]
            hard_us = resource.getrlimit(resource.RLIMIT_RTTIME)[1]
            limit_us = min(limits if hard_us == resource.RLIM_INFINITY else [*limits, hard_us])
            if limit_us < _RTKIT_LIMIT_US / 2:  # one slow block could end the program
                return
            resource.setrlimit(resource.RLIMIT_RTTIME, (limit_us, limit_us))
            request = "MakeThreadRealtimeWithPID", "ttu", os.getpid(), thread_id, _PRIORITY
            if _call_rtkit("call", *request) is not None and thread_id == self._thread_id:
                self.granted = True


def _set_niceness(thread_id: int) -> bool:
    try:
        os.setpriority(os.PRIO_PROCESS, thread_id, _NICE)
    except OSError:
        return False
    return True


def _is_real_time() -> bool:
    return os.sched_getscheduler(0) & ~os.SCHED_RESET_ON_FORK == os.SCHED_RR


def _set_scheduler(priority: int) -> bool:
    """For the calling thread. A priority of 0 is the ordinary scheduler."""
    policy = (os.SCHED_RR if priority else os.SCHED_OTHER) | os.SCHED_RESET_ON_FORK
    try:
        os.sched_setscheduler(0, policy, os.sched_param(priority))
    except OSError:
        return False
    return True


def _call_rtkit(verb: str, *arguments: object) -> str | None:
    """Its answer as systemd's `busctl` prints it, or None if there was none."""
    command = ["busctl", "--system", "--", verb, *_RTKIT, _RTKIT[0], *map(str, arguments)]
    try:
        return subprocess.check_output(
            command,
            stdin=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            timeout=_RTKIT_S,
            text=True,
        )
    except (OSError, subprocess.SubprocessError):
        return None
