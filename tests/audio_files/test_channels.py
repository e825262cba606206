"""Each channel comes back whole and in its place, and so does a stream that changes its form."""

import numpy as np
import pytest

from echo_ddsaf import EchoError
from echo_ddsaf._audio_files import AudioFile, read_audio, write_audio
from tests.audio_files.media import Track, ffmpeg, make, probed, rewritten

pytestmark = pytest.mark.filterwarnings("error")

RATE = 48_000


def tones(channels, seconds=0.5, rate=RATE):
    """1 kHz in the first channel, 2 kHz in the second, and so on."""
    time_s = np.arange(round(seconds * rate)) / rate
    return 0.2 * np.sin(2 * np.pi * 1000 * np.outer(time_s, np.arange(1, channels + 1)))


def khz_of(samples):
    """Each channel's tone, or 0 if it has lost over 3 dB."""
    spectra = np.abs(np.fft.rfft(samples[4800:14_400], axis=0)) / 4800
    return (spectra.argmax(axis=0) // 200 * (spectra.max(axis=0) > 0.14)).tolist()


@pytest.mark.parametrize("channels", range(3, 9))
@pytest.mark.parametrize("ending", ["m4a", "opus", "ogg", "webm", "mka"])
def test_each_channel_comes_back_in_its_place(tmp_path, ending, channels):
    write_audio(path := tmp_path / f"a.{ending}", tones(channels), RATE)
    assert khz_of(read_audio(path)[0]) == [*range(1, channels + 1)]
    if channels in (5, 6, 7):
        played = np.frombuffer(ffmpeg("-i", path, "-f", "f32le", "-"), np.float32)
        assert khz_of(played.reshape(-1, channels)) == [*range(1, channels + 1)]


@pytest.mark.parametrize(("ending", "codec"), [("m4a", "aac"), ("opus", "opus")])
def test_true_surround_sound_keeps_its_loudspeakers(tmp_path, ending, codec):
    source = make(tmp_path / "a.mkv", Track(2 * tones(6), codec="ac3"))
    output = rewritten(source, tmp_path / f"b.{ending}")
    (stream,) = probed(output)["streams"]
    assert (stream["codec_name"], stream["channel_layout"]) == (codec, "5.1")
    assert khz_of(read_audio(output)[0]) == [1, 2, 3, 0, 5, 6]


@pytest.mark.parametrize(("name", "channels"), [("a.3gp", 6), ("a.mp3", 3), ("a.m4a", 9)])
def test_channels_that_would_be_harmed_are_refused(tmp_path, name, channels):
    with pytest.raises(EchoError, match=rf"cannot hold {channels} channel.*use \.wav"):
        write_audio(tmp_path / name, tones(channels), RATE)


def joined(path, codec, *forms):
    tracks = [
        Track(tones(channels, seconds, rate), rate, codec) for channels, seconds, rate in forms
    ]
    path.write_bytes(b"".join(make(path, track).read_bytes() for track in tracks))
    return path


@pytest.mark.parametrize(
    ("name", "codec"),
    [
        *[("a.aac", "aac"), ("a.ts", "aac"), ("a.ts", "mp2"), ("a.ac3", "ac3")],
        *[("a.flv", "aac"), ("a.m4a", "aac")],
    ],
)
def test_a_stream_is_read_in_the_richest_form_that_it_takes(tmp_path, name, codec):
    path = joined(tmp_path / name, codec, (1, 1, 32_000), (2, 1, RATE), (1, 1, 32_000))
    samples, rate = read_audio(path)
    assert rate == RATE
    assert len(samples) / rate == pytest.approx(3, abs=0.2)
    assert [khz_of(samples[round(s * rate) :]) for s in (0, 1.2, 2.3)] == [[1, 1], [1, 2], [1, 1]]


def test_stereo_stays_stereo_in_a_broadcast_that_turns_to_surround(tmp_path):
    samples, _ = read_audio(joined(tmp_path / "a.ac3", "ac3", (2, 1, RATE), (6, 1, RATE)))
    assert khz_of(samples) == [1, 2, 0, 0, 0, 0]
    assert khz_of(samples[-RATE // 2 :]) == [1, 2, 3, 0, 5, 6]


def test_a_change_too_brief_to_be_foreseen_is_announced(tmp_path):
    path = joined(tmp_path / "a.aac", "aac", (1, 2, 16_000), (2, 0.05, RATE), (1, 1, 16_000))
    with pytest.warns(UserWarning, match="changes midway to 48000 Hz and 2 channel"):
        assert AudioFile(path).frames > 3 * 16_000
