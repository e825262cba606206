"""Other hosts, with a stand-in for sounddevice that refuses what their host APIs refuse."""

import sys
import threading
from types import SimpleNamespace

import numpy as np
import pytest

from echo_ddsaf import EchoError
from echo_ddsaf._settings import Settings
from echo_ddsaf.live import LiveSession
from echo_ddsaf.live._run import Options, Run

ARRAY = "Microphone Array (Realtek High Definition Audio)"
SPEAKERS = "Speakers (Realtek High Definition Audio)"
HEADSET = "Headset Microphone (USB Audio)"
CABLE = "CABLE Output (VB-Audio Virtual Cable)", "CABLE Input (VB-Audio Virtual Cable)"
MME, WASAPI, CORE_AUDIO = "MME", "Windows WASAPI", "Core Audio"
WINDOWS = [  # the name, the direction and the mixer's rate; each direction's default first
    (ARRAY, "input", 48_000),
    (SPEAKERS, "output", 44_100),
    (HEADSET, "input", 16_000),
    (CABLE[0], "input", 48_000),
    (CABLE[1], "output", 48_000),
]
MAC = [("MacBook Pro Microphone", "input", 48_000), ("MacBook Pro Speakers", "output", 48_000)]


class Host:
    """Each stream runs only when a test calls its callback."""

    class PortAudioError(Exception):
        pass

    class CallbackAbort(Exception):
        pass

    WasapiSettings = SimpleNamespace

    def __init__(self, apis, devices):
        self.is_denied = False
        self._apis = [
            {"name": name, "default_input_device": at, "default_output_device": at + 1}
            for name, at in zip(apis, range(0, 99, len(devices)), strict=False)
        ]
        self._devices = [
            {
                "index": api * len(devices) + at,
                "name": name[:31] if apis[api] == MME else name,
                "hostapi": api,
                "default_samplerate": rate,
                **{f"max_{way}_channels": 2 * (way == direction) for way in ("input", "output")},
            }
            for api in range(len(apis))
            for at, (name, direction, rate) in enumerate(devices)
        ]
        self.default = SimpleNamespace(device={"input": 0, "output": 1})
        self.check_input_settings = self.check_output_settings = self._check
        self.Stream = self.InputStream = self.OutputStream = self._open

    def query_hostapis(self):
        return self._apis

    def query_devices(self):
        return self._devices

    def _check(self, device, _channels, _dtype, settings, rate):
        found = self._devices[device]
        is_wasapi = self._apis[found["hostapi"]]["name"] == WASAPI
        if settings and not is_wasapi:
            raise self.PortAudioError("Incompatible host API specific stream info")
        if is_wasapi and rate != found["default_samplerate"] and not settings:
            raise self.PortAudioError("Invalid sample rate")

    def _open(self, *, device, samplerate, extra_settings, latency, callback, **_):
        if len({self._devices[number]["hostapi"] for number in device}) > 1:
            raise self.PortAudioError("Illegal combination of I/O devices")
        if self.is_denied:
            raise self.PortAudioError("Unanticipated host error")
        pair = extra_settings if isinstance(extra_settings, list) else [extra_settings] * 2
        for number, settings in zip(device, pair, strict=True):
            self._check(number, 1, "float32", settings, samplerate)
        self.opened, self.latency_s, self._callback = device, latency, callback
        return SimpleNamespace(latency=(latency, latency), start=list, close=list)

    def run(self, *flags, level=0.0, frames=480):
        """One callback for each flag, in a thread as PortAudio's are."""

        def call():
            for flag in flags:
                mic = np.full((frames, 1), level, np.float32)
                self._callback(mic, np.empty_like(mic), frames, None, flag)

        thread = threading.Thread(target=call)
        thread.start()
        thread.join()


def simulate(monkeypatch, platform, *description):
    host = Host(*description)
    monkeypatch.setitem(sys.modules, "sounddevice", host)
    for module in "_devices._hosts", "_devices._follower", "_stream._priority":
        monkeypatch.setattr(f"echo_ddsaf.live.{module}.sys", SimpleNamespace(platform=platform))
    return host


@pytest.fixture
def windows(monkeypatch):
    return simulate(monkeypatch, "win32", [MME, WASAPI], WINDOWS)


@pytest.fixture
def mac(monkeypatch):
    return simulate(monkeypatch, "darwin", [CORE_AUDIO], MAC)


@pytest.mark.parametrize(
    ("mic", "speaker", "opened"),
    [
        (None, None, (0, 1)),
        ("headset", None, (2, 1)),  # each host API lists it, and that is no ambiguity
        (ARRAY, SPEAKERS, (0, 1)),  # longer than MME keeps
        (7, None, (7, 6)),
        (None, 6, (5, 6)),
        (7, 1, (7, 6)),
        ("headset", 6, (7, 6)),
    ],
)
def test_one_stream_gets_two_devices_of_one_host_api(windows, mic, speaker, opened):
    with LiveSession(input_device=mic, output_device=speaker):
        assert windows.opened == opened


def test_two_different_devices_are_still_ambiguous(windows):
    with pytest.raises(EchoError, match='several input devices match "microphone"'):
        LiveSession(input_device="microphone")


def test_wasapi_converts_between_two_mixers_at_different_rates(windows):
    with LiveSession(input_device=7, output_device=6) as session:
        assert session.device_rate == 48_000


def test_the_two_ends_of_one_cable_are_refused_as_a_loop(windows):
    options = Options(settings=Settings(), far_device=CABLE[0], clean_device=CABLE[1])
    with pytest.raises(EchoError, match="would loop"), Run(options):
        pass


def test_windows_refuses_a_denied_microphone_and_the_setting_is_named(windows):
    windows.is_denied = True
    with pytest.raises(EchoError, match="Privacy & security > Microphone"), LiveSession():
        pass


def test_macos_gives_a_denied_microphone_silence_and_the_setting_is_named_once(mac, recwarn):
    for level in 0.001, 0:
        with LiveSession() as session:
            mac.run(*[False] * 4, level=level, frames=48_000)
            session.read(160)
            session.read(160)
        assert len(recwarn) == (level == 0)
    assert "System Settings > Privacy & Security" in str(recwarn[0].message)


def test_core_audio_gets_a_short_buffer_and_its_run_of_flags_is_one_xrun(mac):
    with LiveSession() as session:
        session._streams[0]._longest_pause_s = np.inf  # this thread may be starved
        mac.run(True, False, True, True, True, False)
        assert (mac.latency_s, session.stats.xruns) == (0.02, 1)


@pytest.mark.parametrize(
    ("api", "speaker", "asks"),
    [
        ("ALSA", "USB Audio: - (hw:1,0)", True),
        ("ALSA", "pulse", False),
        ("JACK Audio Connection Kit", "system", False),
    ],
)
def test_only_sound_cards_get_a_real_time_portaudio_thread(monkeypatch, api, speaker, asks):
    devices = [("USB Audio: - (hw:1,0)", "input", 48_000), (speaker, "output", 48_000)]
    host = simulate(monkeypatch, "linux", [api], devices)
    monkeypatch.setattr("echo_ddsaf.live._stream._priority._set_scheduler", lambda _: True)
    with LiveSession(input_device=0, output_device=1) as session:
        host.run(False)
        assert session.stats.realtime == asks
