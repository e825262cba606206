"""Real-time priority. The scheduler and rtkit are simulated, since few machines grant either."""

import gc
import os
import sys
import threading
import time
from types import SimpleNamespace

import pytest

from echo_ddsaf.live._stream import _priority
from echo_ddsaf.live._stream._priority import Priority
from tests.live.sound_server import wait_until

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="elsewhere PortAudio asks for it")


@pytest.fixture
def system(monkeypatch):
    import resource

    system = SimpleNamespace(allows=True, priorities=[], rtkit_us=None, requests=[], limits=[])

    def set_scheduler(_thread, _policy, parameters):
        if parameters.sched_priority and not system.allows:
            raise PermissionError
        system.priorities.append(parameters.sched_priority)

    def busctl(command, **_):
        system.requests.append(command[7:])
        if system.rtkit_us is None:
            raise FileNotFoundError
        return f"x {system.rtkit_us}\n" if "get-property" in command else ""

    monkeypatch.setattr(os, "sched_setscheduler", set_scheduler)
    monkeypatch.setattr(
        os, "sched_getscheduler", lambda _: os.SCHED_RR if system.priorities[-1] else os.SCHED_OTHER
    )
    monkeypatch.setattr(_priority.subprocess, "check_output", busctl)
    monkeypatch.setattr(_priority._thread, "start_new_thread", lambda call, given: call(*given))
    monkeypatch.setattr(resource, "setrlimit", lambda _, limits: system.limits.append(limits))
    system.priority = Priority(True)
    yield system
    system.priority.close()


def test_the_scheduler_is_asked_first_and_only_if_wanted(system):
    Priority(False).attend()
    assert system.priorities == []
    system.priority.attend()
    system.priority.attend()
    assert (system.priority.granted, system.priorities, system.requests) == (True, [4], [])


def test_rtkit_is_asked_next_under_the_limit_that_it_demands(system):
    system.allows, system.rtkit_us = False, 150_000
    system.priority.attend()
    assert wait_until(lambda: system.priority.granted, "rtkit")
    assert system.limits == [(150_000, 150_000)]
    ids = str(os.getpid()), str(threading.get_native_id())
    assert system.requests[-1] == ["MakeThreadRealtimeWithPID", "ttu", *ids, "4"]


@pytest.mark.parametrize("rtkit_us", [None, 20_000, "nonsense"])
def test_without_rtkit_or_with_a_limit_that_could_kill_it_goes_on_quietly(system, rtkit_us, capfd):
    system.allows, system.rtkit_us = False, rtkit_us
    system.priority.attend()
    assert (system.priority.granted, system.limits, len(system.requests)) == (False, [], 1)
    assert capfd.readouterr() == ("", "")


def test_a_full_collection_runs_at_ordinary_priority(system):
    system.priority.attend()
    gc.collect()
    system.priority.attend()
    assert system.priorities == [4, 0, 4]


def test_priority_that_a_suspend_took_is_asked_for_until_it_returns(system, monkeypatch):
    clock = SimpleNamespace(monotonic=lambda: now, thread_time=lambda: now / 10, sleep=time.sleep)
    monkeypatch.setattr(_priority, "time", clock)
    granted = {}
    for now in range(400):
        system.allows = not 10 <= now < 310  # as long as rtkit refuses
        if now == 10:
            system.priorities.append(0)
        system.priority.attend()
        granted[now] = system.priority.granted
    assert [granted[at] for at in (9, 11, 309, 341)] == [True, False, False, True]
    assert len(system.requests) == 10


@pytest.mark.parametrize(("share", "keeps_it"), [(0.5, True), (1, False)])
def test_a_thread_that_never_rests_gives_it_up(system, monkeypatch, share, keeps_it):
    clock = SimpleNamespace(
        monotonic=lambda: now, thread_time=lambda: share * now, sleep=time.sleep
    )
    monkeypatch.setattr(_priority, "time", clock)
    for block in range(500):
        now = block / 100
        system.priority.attend()
    assert system.priority.granted == keeps_it
    assert bool(system.priorities[-1]) == keeps_it
