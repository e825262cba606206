import os
import shlex
import struct

import numpy as np
import pytest
import soundfile

from echo_ddsaf import EchoError
from echo_ddsaf._audio_files import AudioFile, RawForm, read_audio
from echo_ddsaf._audio_files.headerless import ENCODINGS
from tests.audio_files.media import Track, click_s, clicks, make
from tests.support import far_speech

RATE = 16_000
SOUND = np.random.default_rng(0).integers(-8000, 8000, (40_000, 2)) / 32768


def encoded(tmp_path, samples=SOUND, rate=RATE, **form):
    soundfile.write(tmp_path / "whole", samples, rate, **{"format": "WAV", **form})
    return bytearray((tmp_path / "whole").read_bytes())


def saved(tmp_path, data, name="sound.wav"):
    (tmp_path / name).write_bytes(data)
    return tmp_path / name


def assert_holds(path, samples):
    np.testing.assert_array_equal(read_audio(path)[0], samples)
    assert AudioFile(path).frames == len(samples)


@pytest.mark.parametrize("written_down", [0, 1000])
@pytest.mark.parametrize(
    ("form", "subtype", "endian"),
    [
        ("WAV", "PCM_16", "FILE"),
        ("WAV", "FLOAT", "FILE"),
        ("WAV", "PCM_24", "BIG"),
        ("WAVEX", "PCM_24", "FILE"),
        ("RF64", "PCM_16", "FILE"),
        ("AIFF", "PCM_16", "FILE"),
        ("AIFF", "PCM_16", "LITTLE"),
    ],
)
def test_a_dead_recorder_loses_nothing(tmp_path, form, subtype, endian, written_down):
    form = {"format": form, "subtype": subtype, "endian": endian}
    stale, whole = encoded(tmp_path, SOUND[:written_down], **form), encoded(tmp_path, **form)
    assert_holds(saved(tmp_path, stale + whole[len(stale) :]), SOUND)


@pytest.mark.parametrize("size", [0, 0x7FFFFFFF, 0xFFFFFFFF])
def test_placeholder_lengths(tmp_path, size):
    data = encoded(tmp_path)
    data[4:8] = data[40:44] = struct.pack("<I", size)
    assert_holds(saved(tmp_path, data), SOUND)


@pytest.mark.parametrize("trailer", [b"LIST\x04\0\0\0INFO", b"TAG" + bytes(125)])
def test_metadata_after_the_audio_is_not_audio(tmp_path, trailer):
    assert_holds(saved(tmp_path, encoded(tmp_path) + trailer), SOUND)


@pytest.mark.filterwarnings("ignore:.*cut short")
@pytest.mark.parametrize("claimed", [0, 2**36 - 1])
def test_a_flac_is_as_long_as_its_audio(tmp_path, claimed):
    data = encoded(tmp_path, format="FLAC")
    data[21:26] = ((data[21] >> 4 << 36) | claimed).to_bytes(5, "big")
    assert_holds(saved(tmp_path, data), SOUND)


def test_a_flac_that_is_cut_short_is_read_up_to_the_cut(tmp_path):
    data = encoded(tmp_path, format="FLAC")
    with pytest.warns(UserWarning, match="cut short"):
        samples, _ = read_audio(saved(tmp_path, data[: len(data) * 3 // 4]))
    assert len(samples) > 0.7 * len(SOUND)
    np.testing.assert_array_equal(samples, SOUND[: len(samples)])


def test_damage_in_the_middle_is_refused(tmp_path):
    data = encoded(tmp_path, format="FLAC")
    data[30_000:31_000] = bytes(1000)
    with pytest.raises(EchoError, match=r"sound\.wav is damaged"):
        read_audio(saved(tmp_path, data))


def test_an_mp3_that_states_no_length_is_read_to_its_end(tmp_path):
    loud_then_quiet = np.concatenate([SOUND, np.zeros((200_000, 2))])
    data = encoded(tmp_path, loud_then_quiet, 44_100, format="MP3")
    without_length = data[data.index(b"\xff\xfb", 4) :]
    assert AudioFile(saved(tmp_path, without_length)).frames >= len(loud_then_quiet)


def test_an_mp3_reads_alike_in_any_blocks_and_behind_a_padded_tag(tmp_path):
    data = encoded(tmp_path, format="MP3")
    whole, _ = soundfile.read(tmp_path / "whole")
    tag = b"ID3\3\0\0\0\0\1\0" + bytes(128 + 500)
    blocks = AudioFile(saved(tmp_path, tag + data)).blocks(1000)
    np.testing.assert_allclose(np.concatenate(list(blocks)), whole, atol=1e-4)


def patched(data, position, layout, *values):
    struct.pack_into(layout, data, position, *values)
    return data


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda data: b"", "empty"),
        (lambda data: b"Notes from the meeting\n", "is text"),
        (lambda data: data[:44], "0 frames"),
        (lambda data: data[:30], "ends before its audio"),
        (lambda data: bytes(range(256)), "cannot be read as audio"),
        (lambda data: patched(data, 32, "<HH", 16, 64), "64-bit integers"),
        (lambda data: patched(data, 22, "<H", 65535), "65535 channels"),
        (lambda data: patched(data, 22, "<H", 0), "0 channels"),
        (lambda data: patched(data, 24, "<I", 0), "0 Hz"),
        (lambda data: patched(data, 24, "<I", 2_000_000_000), "2000000000 Hz"),
        (lambda data: patched(data, 24, "<I", 2**32 - 1), "4294967295 Hz"),
    ],
)
def test_a_refusal_is_one_line_with_the_name_and_the_cause(tmp_path, spoil, cause):
    path = saved(tmp_path, spoil(encoded(tmp_path)))
    with pytest.raises(EchoError, match=cause) as refusal:
        AudioFile(path)
    assert str(path) in str(refusal.value)
    assert "\n" not in str(refusal.value)


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="Windows has no named pipes among its files")
def test_what_is_not_a_file_is_refused(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    for name, cause in [("gone.wav", "does not exist"), (".", "is a folder"), ("pipe", "a pipe")]:
        with pytest.raises(EchoError, match=cause):
            AudioFile(tmp_path / name)


def test_an_ffmpeg_line_is_read_back_by_a_shell(tmp_path):
    path = saved(tmp_path, patched(encoded(tmp_path), 32, "<HH", 16, 64), "Ann's $call.wav")
    with pytest.raises(EchoError) as refusal:
        AudioFile(path)
    command = shlex.split(str(refusal.value).partition("convert it with: ")[2])
    assert command == ["ffmpeg", "-i", str(path), str(tmp_path / "Ann's $call-converted.wav")]


@pytest.mark.parametrize("form", ["WAV", "AIFF", "RF64", "MP3"])
def test_a_file_that_is_cut_short_says_how_much_was_read(tmp_path, form):
    data = encoded(tmp_path, format=form)
    with pytest.warns(UserWarning, match=r"cut short; using the 1\.[1-3] s"):
        read_audio(saved(tmp_path, data[: len(data) // 2]))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("form", "subtype"),
    [
        *[("MP3", None), ("OGG", "VORBIS"), ("OGG", "OPUS")],
        *[("FLAC", None), ("WAV", None), ("AIFF", None)],
    ],
)
@pytest.mark.parametrize("later_rate", [48_000, 24_000])
def test_files_joined_end_to_end_are_read_whole_and_without_a_gap(
    tmp_path, form, subtype, later_rate
):
    # A short last part hardly changes the stated length. FFmpeg needs two pages of Vorbis.
    later_s = 4 if subtype == "VORBIS" else 0.2
    parts = [(clicks(4, 48_000), 48_000), (clicks(later_s, later_rate), later_rate)]
    data = b"".join(encoded(tmp_path, *part, format=form, subtype=subtype) for part in parts)
    samples, rate = read_audio(saved(tmp_path, data))
    assert len(samples) / rate == pytest.approx(4 + later_s, abs=0.001)
    assert click_s(samples, rate, 4.1) == pytest.approx(4.1, abs=0.001)


def test_mp3_files_with_tags_between_them_and_no_lengths_are_read_whole(tmp_path):
    data = encoded(tmp_path, clicks(2, 44_100), 44_100, format="MP3")
    tagged = b"ID3\3\0\0\0\0\1\0" + bytes(128) + data[data.index(b"\xff\xfb", 4) :]
    assert AudioFile(saved(tmp_path, (tagged + b"TAG" + bytes(125)) * 3)).frames >= 6 * 44_100


@pytest.mark.parametrize("encoding", ENCODINGS)
def test_headerless_audio_is_read_as_described(tmp_path, encoding):
    subtype, endian = ENCODINGS[encoding]
    sound = np.vstack([np.full((9, 2), -1 / 32768), SOUND])  # starts like an MPEG frame
    data = encoded(tmp_path, sound, format="RAW", subtype=subtype, endian=endian)
    file = AudioFile(saved(tmp_path, data, "dump.bin"), raw=RawForm(8000, encoding, 2))
    assert file.rate == 8000
    np.testing.assert_allclose(np.concatenate(list(file.blocks())), sound, atol=0.01)


@pytest.mark.parametrize("name", ["call.pcm", "call.ul", "call.bin", "call.wav"])
@pytest.mark.parametrize("subtype", ["PCM_16", "ULAW", "ALAW"])
def test_a_headerless_form_is_never_guessed(tmp_path, name, subtype):
    sound = np.append(np.full(400, -1 / 32768), far_speech(3))
    path = saved(tmp_path, encoded(tmp_path, sound, format="RAW", subtype=subtype), name)
    for raw in (None, RawForm(rate=8000), RawForm(encoding="mulaw")):
        with pytest.raises(EchoError, match="--raw-rate and --raw-encoding"):
            AudioFile(path, raw=raw)


def test_a_header_overrules_the_raw_form(tmp_path):
    file = AudioFile(saved(tmp_path, encoded(tmp_path), "a.raw"), raw=RawForm(8000, "mulaw"))
    assert (file.rate, file.frames) == (RATE, len(SOUND))


@pytest.mark.parametrize(
    ("name", "codec"), [("a.eac3", "eac3"), ("a.tta", "tta"), ("a.nut", "flac")]
)
def test_the_other_sides_raw_form_is_not_forced_on_a_rare_format(tmp_path, name, codec):
    path = make(tmp_path / name, Track(clicks(1, 48_000), codec=codec))
    assert AudioFile(path, raw=RawForm(8000, "mulaw")).rate == 48_000


@pytest.mark.parametrize("name", ["a.gsm", "a.g722"])
@pytest.mark.parametrize("raw", [None, RawForm(8000, "s16le")])
def test_a_headerless_telephone_codec_is_not_read_as_pcm(tmp_path, raw, name):
    (tmp_path / name).write_bytes(bytes(range(256)))
    with pytest.raises(EchoError, match=r"neither PCM nor G\.711; convert it with: ffmpeg"):
        AudioFile(tmp_path / name, raw=raw)
