"""Reading what phones, browsers, meetings and screen recorders write."""

import socket
import subprocess
import sys

import av
import numpy as np
import pytest

from echo_ddsaf import EchoError
from echo_ddsaf._audio_files import AudioFile, read_audio, write_audio
from tests.audio_files.media import Track, click_s, clicks, make, played_click_s

pytestmark = pytest.mark.filterwarnings("error")

RATE = 48_000
SOUND = clicks(3, RATE)


def track_of(path, number):
    file = AudioFile(path, number)
    return np.concatenate(list(file.blocks())), file.rate


@pytest.mark.parametrize(
    ("name", "codec", "video", "options", "rate"),
    [
        ("memo.m4a", "aac", None, {}, 44_100),
        ("lossless.m4a", "alac", None, {}, 44_100),
        ("meeting.mp4", "aac", "libx264", {}, 32_000),
        ("camera.mov", "pcm_s24le", "mpeg4", {}, RATE),
        ("screen.mkv", "aac", "libx264", {}, RATE),
        ("browser.webm", "libopus", None, {"live": "1"}, RATE),
        ("call.webm", "libopus", "libvpx", {}, RATE),
        ("phone.3gp", "aac", None, {}, 8_000),
        ("song.wv", "wavpack", None, {}, 44_100),
        ("old.avi", "pcm_u8", "mpeg4", {}, 22_050),
    ],
)
def test_each_container_has_its_length_and_timing(tmp_path, name, codec, video, options, rate):
    path = make(tmp_path / name, Track(clicks(3, rate), rate, codec), video=video, options=options)
    samples, found_rate = read_audio(path.rename(tmp_path / "named: wrongly.wav"))
    assert found_rate == rate
    padding = 1024 if name == "screen.mkv" else rate // 1000  # nothing marks the end of AAC there
    assert 0 <= len(samples) - 3 * rate <= padding
    assert click_s(samples, rate, 2.1) == pytest.approx(2.1, abs=0.001)
    assert np.abs(samples).max() == pytest.approx(0.7, abs=0.1)


@pytest.mark.parametrize(("name", "codec"), [("a.wma", "wmav2"), ("a.aac", "aac"), ("a.ts", "mp2")])
def test_formats_that_do_not_state_their_codecs_delay_are_right_to_a_frame(tmp_path, name, codec):
    samples, rate = read_audio(make(tmp_path / name, Track(SOUND, codec=codec)))
    assert len(samples) / rate == pytest.approx(3, abs=0.08)
    first_s, last_s = (click_s(samples, rate, near_s) for near_s in (0.1, 2.1))
    assert first_s == pytest.approx(0.1, abs=0.05)
    assert last_s - first_s == pytest.approx(2, abs=0.001)


def test_amr_is_read(tmp_path):
    # PyAV has no AMR encoder, but any 31 bytes are a frame of 20 ms at 12.2 kbit/s.
    frames = [b"\x3c" + np.random.default_rng(seed).bytes(31) for seed in range(100)]
    (tmp_path / "memo.amr").write_bytes(b"#!AMR\n" + b"".join(frames))
    samples, rate = read_audio(tmp_path / "memo.amr")
    assert (rate, len(samples), samples.any()) == (8000, 16_000, True)


@pytest.mark.parametrize("name", ["a.mkv", "a.mp4", "a.ts", "a.flv"])
def test_a_track_that_starts_late_stays_in_step(tmp_path, name):
    tracks = (
        [Track(SOUND, start_s=0.25)]
        if name == "a.flv"
        else [Track(SOUND), Track(SOUND, start_s=0.25)]
    )
    path = make(tmp_path / name, *tracks, video="libx264")
    with av.open(str(path)) as file:
        start_s = max(file.start_time / av.time_base, 0)
    played_s = played_click_s(path, len(tracks) - 1, start_s + 1.35) - start_s
    assert played_s == pytest.approx(1.35, abs=0.03)
    assert click_s(*track_of(path, len(tracks)), 1.35) == pytest.approx(played_s, abs=0.001)


def test_an_edit_list_that_cuts_the_start_is_honoured(tmp_path):
    samples, rate = read_audio(make(tmp_path / "trimmed.m4a", Track(SOUND, start_s=-0.7)))
    assert len(samples) / rate == pytest.approx(2.3, abs=0.001)
    assert click_s(samples, rate, 0.4) == pytest.approx(0.4, abs=0.001)


@pytest.mark.parametrize("lost_s", [0.02, 0.3])
def test_lost_packets_become_silence(tmp_path, lost_s):
    path = make(tmp_path / "a.webm", Track(SOUND, codec="libopus", lost_s=(1.3, 1.3 + lost_s)))
    assert click_s(*read_audio(path), 2.1) == pytest.approx(2.1, abs=0.001)


def test_a_long_gap_is_announced(tmp_path):
    path = make(tmp_path / "a.webm", Track(SOUND, codec="libopus", lost_s=(1, 1.8)))
    with pytest.warns(UserWarning, match="gaps of 0.8 s"):
        read_audio(path)


def test_jittering_timestamps_are_no_gaps(tmp_path):
    steady, shaky = (
        read_audio(make(tmp_path / "a.webm", Track(SOUND, codec="libopus", jitter_s=jitter_s)))[0]
        for jitter_s in (0, 0.018)
    )
    np.testing.assert_array_equal(shaky[: len(steady)], steady)


@pytest.mark.parametrize("name", ["a.webm", "a.ts"])
def test_joined_recordings_are_read_whole(tmp_path, name):
    path = make(tmp_path / name, Track(SOUND, codec="libopus" if name == "a.webm" else "mp2"))
    path.write_bytes(2 * path.read_bytes())
    assert AudioFile(path).frames / RATE == pytest.approx(6, abs=0.06)


def test_tracks_are_listed_with_their_titles(tmp_path):
    tracks = Track(SOUND, tags={"title": "Mic/Aux"}), Track(SOUND, tags={"title": "桌面"})
    with pytest.raises(EchoError, match=r'no audio track 3; it has 1: "Mic/Aux" .* 2: "桌面"'):
        AudioFile(make(tmp_path / "a.mkv", *tracks), 3)


def test_a_recording_that_was_cut_says_how_much_was_read(tmp_path):
    path = make(tmp_path / "a.mkv", Track(SOUND, codec="pcm_s16le"))
    path.write_bytes(path.read_bytes()[:150_000])
    with pytest.warns(UserWarning, match=r"cut short; using the 1\.[0-6] s"):
        read_audio(path)


def spoiled(path, start, end):
    data = bytearray(path.read_bytes())
    first, last = int(start * len(data)), int(end * len(data))
    data[first:last] = bytes(last - first)
    path.write_bytes(data)
    return path


def test_a_few_bad_packets_are_announced_and_keep_the_timing(tmp_path):
    path = spoiled(make(tmp_path / "a.m4a", Track(SOUND)), 0.45, 0.5)
    with pytest.warns(UserWarning, match=r"damaged; 0\.\d+ s"):
        assert click_s(*read_audio(path), 2.1) == pytest.approx(2.1, abs=0.001)


def test_packets_that_the_demuxer_skips_count_as_damage(tmp_path):
    path = spoiled(make(tmp_path / "a.flv", Track(SOUND)), 0.45, 0.55)
    with pytest.warns(UserWarning, match=r"damaged; 0\.[2-4]\d s"):
        assert click_s(*read_audio(path), 2.1) == pytest.approx(2.1, abs=0.03)


ENCRYPTED = {
    "encryption_scheme": "cenc-aes-ctr",
    "encryption_key": 32 * "1",
    "encryption_kid": 32 * "2",
}


@pytest.mark.parametrize(
    ("make_it", "cause"),
    [
        (lambda path: make(path, video="mpeg4"), "no audio track"),
        (lambda path: make(path, Track(SOUND), options=ENCRYPTED), "is encrypted"),
        (lambda path: spoiled(make(path, Track(SOUND)), 0.2, 0.75), "is damaged"),
        (
            lambda path: spoiled(make(path, Track(SOUND)), 0.6, 1),
            "unfinished: .* without the index",
        ),
    ],
)
def test_a_useless_file_gets_one_line_with_the_cause(tmp_path, make_it, cause):
    with pytest.raises(EchoError, match=cause) as refusal:
        read_audio(make_it(tmp_path / "a.mp4"))
    assert str(refusal.value).startswith(str(tmp_path / "a.mp4"))
    assert "\n" not in str(refusal.value)


@pytest.mark.parametrize("padding", ["", "\n#\x01"], ids=["text", "not plain text"])
def test_no_playlist_and_no_address_is_followed(tmp_path, padding):
    make(tmp_path / "real.ts", Track(SOUND))
    with socket.create_server(("127.0.0.1", 0)) as server:
        address = f"http://127.0.0.1:{server.getsockname()[1]}/real.ts"
        playlist = "#EXTM3U\n#EXT-X-TARGETDURATION:3\n#EXTINF:3,\n{}\n#EXT-X-ENDLIST"
        lists = {
            "far.m3u8": playlist.format(address),
            "near.m3u8": playlist.format("real.ts"),
            "list.mp4": "ffconcat version 1.0\nfile real.ts",
        }
        for name, text in lists.items():
            (tmp_path / name).write_text(text + padding)
            with pytest.raises(EchoError, match=r"never followed|cannot be read"):
                AudioFile(tmp_path / name)
        with pytest.raises(EchoError, match="is an address"):
            AudioFile(address)
        server.setblocking(False)
        with pytest.raises(BlockingIOError):
            server.accept()


def test_pyav_is_not_loaded_for_a_wav(tmp_path):
    write_audio(tmp_path / "a.wav", SOUND, RATE)
    script = (
        "import sys; from echo_ddsaf._audio_files import *; file = AudioFile(sys.argv[1]);"
        "AudioWriter('b.flac', 8000, 1, source=file);"
        "sys.exit(not file.frames or 'av' in sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script, tmp_path / "a.wav"], check=True)
