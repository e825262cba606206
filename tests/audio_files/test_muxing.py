"""Writing a track into a container, and back into its video."""

import struct
import zlib

import av
import numpy as np
import pytest

from echo_ddsaf import EchoError
from echo_ddsaf._audio_files import AudioFile, read_audio, write_audio
from tests.audio_files.media import (
    Track,
    click_s,
    clicks,
    make,
    packets_of,
    played_click_s,
    probed,
    rewritten,
)

pytestmark = pytest.mark.filterwarnings("error")

RATE = 48_000
SOUND = clicks(3, RATE)
TAGS = {"title": "Épisode 会議", "artist": "Ann", "comment": "take 2"}


@pytest.mark.parametrize("ending", [".m4a", ".mp4", ".mov", ".3gp", ".mkv", ".mka", ".webm"])
def test_each_ending_keeps_the_length_and_the_timing(tmp_path, ending):
    write_audio(tmp_path / f"a{ending}", np.outer(SOUND[:-77], [1, 0.5]), RATE)
    samples, _ = read_audio(tmp_path / f"a{ending}")
    assert samples.shape == (len(SOUND) - 77, 2)
    assert click_s(samples, RATE, 2.1) == pytest.approx(2.1, abs=0.0002)
    assert probed(tmp_path / f"a{ending}")["streams"][0]["channels"] == 2


def test_a_rate_that_the_codec_lacks_is_changed_with_a_warning(tmp_path):
    with pytest.warns(UserWarning, match="cannot hold 44100 Hz, so it has 48000"):
        write_audio(tmp_path / "a.webm", clicks(3, 44_100), 44_100)
    assert click_s(*read_audio(tmp_path / "a.webm"), 2.1) == pytest.approx(2.1, abs=0.001)


@pytest.mark.parametrize("start_s", [0, 0.25])
@pytest.mark.parametrize(
    ("source", "output", "video", "codec"),
    [
        ("a.mp4", "b.mp4", "libx264", "aac"),
        ("a.mov", "b.mov", "mpeg4", "pcm_s16le"),
        ("a.mkv", "b.mkv", "libx264", "aac"),
        ("a.mkv", "b.mp4", "libx264", "aac"),
        ("a.mp4", "b.mkv", "libx264", "aac"),
        ("a.webm", "b.webm", "libvpx", "libopus"),
    ],
)
def test_a_video_keeps_all_but_the_one_track(tmp_path, source, output, video, codec, start_s):
    desktop = Track(SOUND, codec=codec)
    mic = Track(SOUND, codec=codec, start_s=start_s, tags={"language": "fra"})
    source = make(tmp_path / source, desktop, mic, video=video, tags=TAGS)
    output = rewritten(source, tmp_path / output, track=2)
    # Matroska has no negative times, so a copied AAC track's priming may move all streams alike.
    shift_ms = packets_of(output, 0)[0][0] - packets_of(source, 0)[0][0]
    assert shift_ms in ((0, 21) if (source.suffix, output.suffix) == (".mp4", ".mkv") else (0,))
    assert packets_of(output, 0) == [(ms + shift_ms, data) for ms, data in packets_of(source, 0)]
    kept, had = (b"".join(data for _, data in packets_of(file, 1)) for file in (output, source))
    assert kept == had
    for track, near_s in (0, 2.1), (1, 2.1 + start_s):
        was_s = played_click_s(source, track, near_s) + shift_ms / 1000
        assert played_click_s(output, track, near_s) == pytest.approx(was_s, abs=0.001)
    assert np.abs(next(AudioFile(output, 2).blocks())).max() == pytest.approx(0.35, abs=0.05)
    facts = probed(output)
    assert (
        TAGS.items() <= {key.lower(): tag for key, tag in facts["format"]["tags"].items()}.items()
    )
    assert facts["streams"][2]["tags"]["language"] == "fra"


def test_a_transport_stream_is_moved_to_start_at_zero(tmp_path):
    options = {"output_ts_offset": "900"}
    source = make(tmp_path / "a.ts", Track(SOUND), video="libx264", options=options)
    output = rewritten(source, tmp_path / "b.mp4")
    assert float(probed(output)["format"]["start_time"]) == pytest.approx(0, abs=0.001)
    was_s, is_s = (packets_of(file, 0)[0][0] / 1000 for file in (source, output))
    assert played_click_s(output, 0, 2.1) - is_s == pytest.approx(
        played_click_s(source, 0, was_s + 2.1) - was_s, abs=0.001
    )


def test_a_phones_video_stays_upright(tmp_path):
    source = make(tmp_path / "a.mp4", Track(SOUND), video="libx264", rotation=90)
    with av.open(str(rewritten(source, tmp_path / "b.mp4"))) as file:
        assert next(file.decode(video=0)).rotation == 90


def test_an_audio_ending_takes_the_track_alone(tmp_path):
    source = make(tmp_path / "a.mkv", Track(SOUND), Track(SOUND), video="mpeg4")
    with av.open(str(rewritten(source, tmp_path / "b.m4a"))) as file:
        assert [stream.type for stream in file.streams] == ["audio"]


def test_a_picture_that_the_ending_cannot_hold_is_refused_and_nothing_is_left(tmp_path):
    source = make(tmp_path / "a.mp4", Track(SOUND), video="libx264")
    with pytest.raises(EchoError, match=r"cannot hold the video stream 0 \(h264\).*\.mkv"):
        rewritten(source, tmp_path / "b.webm")
    assert list(tmp_path.iterdir()) == [source]


def test_a_picture_that_no_ending_can_hold_is_not_sent_in_a_circle(tmp_path):
    source = make(tmp_path / "a.wmv", Track(SOUND, codec="wmav2"), video="wmv2")
    with pytest.raises(EchoError, match=r"\(wmv2\).*give -o an audio ending"):
        rewritten(source, tmp_path / "b.mkv")


def test_lossless_stays_lossless(tmp_path):
    source = make(tmp_path / "a.m4a", Track(SOUND, codec="alac"))
    samples, _ = read_audio(rewritten(source, tmp_path / "b.m4a"))
    np.testing.assert_allclose(samples, read_audio(source)[0] / 2, atol=2**-23)


@pytest.mark.parametrize(
    ("source", "codec", "output"),
    [
        ("a.m4a", "aac", "b.m4a"),
        ("a.m4a", "aac", "b.wav"),
        ("a.m4a", "aac", "b.ogg"),
        ("a.mp3", "libmp3lame", "b.mp3"),
        ("a.flac", "flac", "b.flac"),
        ("a.opus", "libopus", "b.opus"),
        ("a.wav", "pcm_s16le", "b.wav"),
        ("a.wav", "pcm_s16le", "b.flac"),
    ],
)
def test_tags_are_kept(tmp_path, source, codec, output):
    source = make(tmp_path / source, Track(SOUND, codec=codec), tags=TAGS)
    output = rewritten(source, tmp_path / output)
    tags = {key.lower(): tag for key, tag in AudioFile(output).tags.items()}
    assert TAGS.items() <= tags.items()
    samples, rate = read_audio(output)
    assert len(samples) == len(SOUND)
    assert click_s(samples, rate, 2.1) == pytest.approx(2.1, abs=0.001)


def test_tags_that_are_not_utf_8_are_kept_as_far_as_they_can_be_read(tmp_path):
    source = make(tmp_path / "a.m4a", Track(SOUND), tags={"title": "caf? noir"})
    source.write_bytes(source.read_bytes().replace(b"caf? noir", b"caf\xe9 noir"))
    for name in ("b.wav", "b.m4a"):
        assert AudioFile(rewritten(source, tmp_path / name)).tags["title"] == "caf\ufffd noir"


def png_chunk(body):
    return struct.pack(">I", len(body) - 4) + body + struct.pack(">I", zlib.crc32(body))


COVER = b"\x89PNG\r\n\x1a\n" + b"".join(
    map(
        png_chunk,
        [b"IHDR" + struct.pack(">IIB4x", 1, 1, 8), b"IDAT" + zlib.compress(b"\0\x80"), b"IEND"],
    )
)


@pytest.fixture
def with_cover(tmp_path):
    with av.open(str(tmp_path / "a.mka"), "w") as file:
        track = file.add_stream("flac", RATE)
        file.add_attachment("cover.png", "image/png", COVER)
        frame = av.AudioFrame.from_ndarray(np.ones((1, RATE), np.int16), "s16", "stereo")
        frame.rate, frame.pts = RATE, 0
        file.mux(track.encode(frame) + track.encode(None))
    return tmp_path / "a.mka"


def test_a_cover_survives_a_trip_through_every_format_that_has_a_place_for_it(with_cover):
    path = with_cover
    for number, ending in enumerate(["m4a", "m4b", "mp3", "opus", "flac", "mp4", "mkv", "mka"]):
        path = rewritten(path, path.with_name(f"{number}.{ending}"))
        with av.open(str(path)) as file:
            (picture,) = file.streams.video
            assert picture.disposition & av.stream.Disposition.attached_pic, ending
            assert bytes(next(file.demux(picture))) == COVER, ending
    assert path.with_name("0.m4a").read_bytes()[4:12] == b"ftypM4A "


@pytest.mark.parametrize("ending", [".wav", ".ogg", ".mov", ".webm"])
def test_a_cover_is_not_left_out_in_silence(with_cover, ending):
    with pytest.warns(UserWarning, match="cannot hold the cover picture"):
        rewritten(with_cover, with_cover.with_suffix(ending))
