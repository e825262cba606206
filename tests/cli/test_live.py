"""The `live` command on a private sound server, directly and through real PortAudio."""

import json
import os
import re
import signal
import subprocess
import sys
from contextlib import suppress

import numpy as np
import pytest
import soundfile
import soxr

from echo_ddsaf.cli.live._meter import meter
from echo_ddsaf.cli.main import main
from echo_ddsaf.live import LiveStats
from echo_ddsaf.live._run import Levels
from tests.live import harness
from tests.live.harness import Tap, from_manual, live
from tests.live.sound_server import ODD_NAME, wait_until
from tests.manual.commands import value_of
from tests.manual.examples import one
from tests.support import RATE, far_speech, level_db, removed_db, span

pytestmark = harness.real_time

CHECK = one(r"^echo-ddsaf check")
PLAY = one(r"^echo-ddsaf live --play ")
LOOPBACKS = one(r"^echo-ddsaf live --far-device ")
DUMP = one(r"^echo-ddsaf live .*--dump ")
REPLAY = one(r"^echo-ddsaf cancel .*problem/")


def speech_file(folder):
    soundfile.write(folder / "speech.wav", 0.5 * far_speech(4), RATE)
    return folder / "speech.wav"


def recorded_s(path):
    return soundfile.info(path).duration


def recording(server, path, *arguments, **options):
    """A run that has half a second in `path`."""
    command = live(server, "-o", path, *arguments, **options).wait_for()
    wait_until(lambda: recorded_s(path) >= 0.5, "the recording")
    return command


@harness.side_by_side()
def test_it_removes_the_echo_of_a_file_and_dumps_the_run(server):
    folder = server.folder
    far = speech_file(folder)

    def run():
        with harness.room_noise(server):
            command = from_manual(server, PLAY, "--dump", "dump", "--force", "--json")
            result = command.result()
        return result["xruns"], (result, command.stderr)

    result, log = harness.undisturbed(run)
    output, rate = soundfile.read(folder / value_of("-o", PLAY))
    played, mic, clean = (
        soundfile.read(folder / f"dump/{name}.wav")[0] for name in ("far", "mic", "clean")
    )
    assert level_db(mic[span(2, 4)]) > -40
    harness.report(echo_removed_db=removed_db(mic[span(2, 4)], output[span(2, 4)]))
    assert removed_db(mic[span(2, 4)], output[span(2, 4)]) >= 41.5
    harness.report(erle_db=result["erle_db"])
    assert result["erle_db"] > 25
    lag = np.correlate(mic[span(1, 3)], played[span(1, 2)]).argmax()
    assert result["delay_ms"] == pytest.approx(1000 * lag / RATE, abs=5)
    assert (rate, result["problems"]) == (RATE, [])
    assert len(output) == len(played) == len(mic) == round(result["duration_s"] * RATE)
    np.testing.assert_array_equal(played[span(0, 4)], soundfile.read(far)[0])
    np.testing.assert_allclose(output, clean, atol=2**-15)
    assert re.search(r"^\d s: far .* dBFS; echo removed .* delay \d+ ms, .* xruns \d+$", log, re.M)


@harness.side_by_side()
def test_cancel_replays_a_dump(server):
    dump = server.folder / value_of("--dump", DUMP)
    command = from_manual(server, DUMP).wait_for()
    server.play(0.5 * far_speech(3), RATE, "echo_ddsaf_speaker").wait()
    command.process.send_signal(signal.SIGINT)
    command.result_text()
    harness.Command(server, *REPLAY.arguments, cwd=server.folder).result_text()
    mic, clean = (soundfile.read(dump / f"{name}.wav")[0] for name in ("mic", "clean"))
    assert removed_db(mic, clean) > 3, "there was an echo to cancel"
    np.testing.assert_array_equal(soundfile.read(server.folder / value_of("-o", REPLAY))[0], clean)


@harness.side_by_side()
def test_check_says_that_the_room_works_and_draws_it(server):
    def run():
        with harness.room_noise(server):
            command = from_manual(server, CHECK, "--report", "a.png", "--force")
            status = command.finish()
        return "Dropouts      none" not in command.stdout, (status, command.stdout)

    status, text = harness.undisturbed(run)
    assert (status, text.splitlines()[-2:]) == (0, ["This set-up works.", "Change nothing."])
    assert float(re.search(r"Echo removed +(\d+) dB", text)[1]) >= 38
    assert float(re.search(r"Delay +(\d+) ms", text)[1]) == pytest.approx(210, abs=50)
    assert (server.folder / "a.png").read_bytes().startswith(b"\x89PNG")


@harness.side_by_side()
def test_check_fails_on_a_silent_microphone_and_still_draws_it(server):
    server.add_sink("muted")
    flags = "--input-device", "muted", "--report", server.folder / "a.png", "--json"
    command = harness.Command(server, "check", *flags)
    assert command.finish() == 1
    result = json.loads(command.stdout)
    assert (result["works"], result["problem"]) == (False, "silent_microphone")
    assert (result["microphone"], result["loudspeaker"]) == ("muted.monitor", "room")
    assert (server.folder / "a.png").exists()


@harness.side_by_side()
def test_loopback_devices_carry_the_far_end_out_and_the_clean_microphone_in(server):
    for name in "cable_a", "cable_b":
        server.add_sink(name)
    devices = {
        "far": "cable_a.monitor",
        "clean": "cable_b",
        "input": "room.monitor",
        "output": "room",
    }
    with (server.folder / "alsa.conf").open("a") as config:
        for role, device in devices.items():
            name = value_of(f"--{role}-device", LOOPBACKS)
            config.write(f'pcm."{name}" {{ type pulse device {device} }}\n')
    far, talker = 0.5 * far_speech(1), harness.talker()[:RATE]

    def energy_db(samples):
        return level_db(samples) + 10 * np.log10(len(samples))

    def call():
        command = from_manual(server, LOOPBACKS, "--json").wait_for()
        heard = []
        for sound, sink, source in (talker, "room", "cable_b"), (far, "cable_a", "room"):
            tap = Tap(server, f"{source}.monitor")
            server.play(sound, RATE, sink).wait()
            tap.wait_for(tap.seconds + 1)
            heard.append(energy_db(tap.stop()))
        command.process.terminate()
        return command.result()["xruns"], heard

    assert harness.undisturbed(call) == pytest.approx([energy_db(talker), energy_db(far)], abs=1)
    assert "would loop" in live(server, "--far-device", "default").error()


def assert_one_line_and_a_valid_file(server, fault):
    folder = server.folder
    ways = {folder / "direct.wav": [], folder / "portaudio.wav": ["--input-device", "pulse"]}
    commands = {path: live(server, "-o", path, *flags) for path, flags in ways.items()}
    for path, command in commands.items():
        command.wait_for()
        wait_until(lambda path=path: recorded_s(path) >= 0.5, "the recording")
    server.daemons[0].send_signal(fault)
    for path, command in commands.items():
        line = command.error(harness.FAULT_S)
        assert re.search("(stopped|no audio).*sound server is running", line)
        assert len(soundfile.read(path)[0]) >= 0.5 * 48_000


@harness.side_by_side()
def test_a_dead_server_gives_one_line_and_a_valid_file(server):
    assert_one_line_and_a_valid_file(server, signal.SIGKILL)


@harness.side_by_side()
def test_a_frozen_server_gives_one_line_and_a_valid_file(server):
    assert_one_line_and_a_valid_file(server, signal.SIGSTOP)


@harness.side_by_side()
def test_a_file_that_cannot_grow_gives_one_line_and_stays_valid(server):
    import resource

    folder = server.folder
    command = recording(server, folder / "out.wav")
    limit = (folder / "out.wav").stat().st_size + 48_001
    resource.prlimit(command.process.pid, resource.RLIMIT_FSIZE, (limit, limit))
    assert "out.wav: File too large; free some space" in command.error(harness.FAULT_S)
    assert limit - 10_000 < 2 * len(soundfile.read(folder / "out.wav")[0]) < limit


@harness.side_by_side()
def test_the_meter_on_a_terminal_and_ctrl_c(server):
    folder = server.folder
    screen, terminal = os.openpty()
    server.variables |= {"TERM": "xterm", "COLUMNS": "200"}
    arguments = "-o", folder / "out.wav", "--input-device", ODD_NAME[:13], "--rate", RATE
    command = live(server, *arguments, stderr=terminal)
    os.close(terminal)
    shown = b""
    while b"the microphone is silent" not in shown or b"nothing is being played" not in shown:
        shown += os.read(screen, 4096)
    command.process.send_signal(signal.SIGINT)
    with suppress(OSError), os.fdopen(screen, "rb", 0) as rest:
        while more := rest.read(4096):
            shown += more
    result = command.result()
    assert sorted(result["problems"]) == ["silent_microphone", "silent_reference"]
    assert recorded_s(folder / "out.wav") == pytest.approx(result["duration_s"])
    for text in ODD_NAME, "clean ", "\x1b[?25h", "Stopped after":
        assert text.encode() in shown


@harness.side_by_side()
def test_a_wrong_device_lists_the_choices_and_spares_the_file(server):
    far = speech_file(server.folder)
    before = far.read_bytes()
    line = live(server, "--output-device", "no such", "-o", far, "--force").error()
    assert 'no output device matches "no such"; choose one of' in line
    assert ODD_NAME in line
    assert "room" in line
    assert far.read_bytes() == before


@harness.side_by_side()
def test_duration_ends_a_run_of_a_stereo_file_at_another_rate_with_lookahead(server):
    folder = server.folder
    stereo = np.stack([far_speech(30, 22_050, talker) for talker in (1, 2)], axis=1) / 2
    soundfile.write(folder / "two.flac", stereo, 22_050)
    flags = "--play", folder / "two.flac", "--rate", RATE, "--duration", 1, "--lookahead-ms", 250
    files = "--dump", folder, "-o", folder / "out.wav"
    assert live(server, *flags, *files).result()["duration_s"] == 1
    assert (recorded_s(folder / "out.wav"), recorded_s(folder / "far.wav")) == (1, 1.25)
    played = soundfile.read(folder / "far.wav", RATE)[0]
    np.testing.assert_allclose(played, soxr.resample(stereo, 22_050, RATE)[:RATE], atol=1e-3)


def test_it_starts_without_the_libraries_that_take_seconds_to_load():
    program = "import sys, echo_ddsaf.cli._app, echo_ddsaf.cli.live._meter; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", program], text=True).split()
    assert "echo_ddsaf.live._run" in loaded
    assert not {"scipy.signal", "matplotlib"} & set(loaded)


def test_the_plain_meter_warns_once_of_each_problem_whatever_its_figures(capsys):
    stats = LiveStats(xruns=0, dropped_frames=0, callback_load=0)
    with meter() as show:
        for problems in {"a": "60 ms late"}, {}, {"a": "61 ms late", "b": "silent"}:
            show(0, Levels(0, 0, 0), stats, problems)
    assert capsys.readouterr().err == "warning: 60 ms late\nwarning: silent\n"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--play missing.wav", "does not exist"),
        ("--play speech.wav -o speech.wav --force", "is the same file"),
        ("-o speech.wav", "replace it with --force"),
        ("-o out.mp3", "end its name in .wav"),
        ("-o mic.wav --dump .", "one of the files of --dump"),
        ("--dump speech.wav", "is not a folder"),
        ("--duration 0", "--duration is 0"),
        ("--duration nan", "--duration is nan"),
        ("--rate 100", "--rate is 100"),
        ("--buffer-ms 1", "--buffer-ms is 1"),
        ("--lookahead-ms 501", "--lookahead-ms is 501"),
        ("--make-default", "add --virtual"),
        ("--wait", "add --virtual"),
        ("--far-monitor", "add --virtual"),
        ("--virtual --far-monitor --far-channel 2", "two references"),
        ("--mic-channel 2 --far-channel 2", "named twice"),
        ("--max-reduction-db -1", "is -1"),
        ("--denoise --no-suppress", "with its suppressor on"),
        ("--virtual --play speech.wav", "--play cannot go with"),
        ("--virtual --far-device 1", "makes its own devices"),
    ],
)
def test_bad_flags_are_refused_before_any_device(arguments, message, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(speech_file(tmp_path).parent)
    monkeypatch.setattr("echo_ddsaf.live._run.Run.__enter__", lambda _: pytest.fail("it started"))
    monkeypatch.setattr(sys, "argv", ["echo-ddsaf", "live", *arguments.split()])
    with pytest.raises(SystemExit, match="1"):
        main()
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
