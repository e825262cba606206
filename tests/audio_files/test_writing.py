import os
import struct
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest
import soundfile

from echo_ddsaf import EchoError
from echo_ddsaf._audio_files import AudioFile, AudioWriter, read_audio, write_audio, writing

RATE = 16_000
SOUND = np.random.default_rng(0).integers(-8000, 8000, (40_000, 2)) / 32768


@pytest.mark.parametrize(
    ("name", "wanted", "subtype"),
    [
        ("a.WAV", "PCM_24", "PCM_24"),
        ("a.wav", "ULAW", "ULAW"),
        ("a.wav", "PCM_S8", "PCM_U8"),
        ("a.wav", "MPEG_LAYER_III", "PCM_16"),
        ("a.wav", "IMA_ADPCM", "PCM_16"),
        ("a.flac", "FLOAT", "PCM_24"),
        ("a.flac", "ALAW", "PCM_16"),
        ("a.aiff", "PCM_32", "PCM_32"),
        ("a.ogg", "PCM_16", "VORBIS"),
        ("a.opus", "PCM_16", "OPUS"),
        ("a.mp3", "PCM_16", "MPEG_LAYER_III"),
    ],
)
def test_the_sample_format_is_kept_where_the_ending_allows(tmp_path, name, wanted, subtype):
    write_audio(tmp_path / name, SOUND, RATE, wanted)
    info = soundfile.info(tmp_path / name)
    assert (info.subtype, info.frames, info.channels) == (subtype, *SOUND.shape)


@pytest.mark.parametrize("subtype", ["PCM_U8", "PCM_16", "PCM_32", "ULAW", "ALAW"])
def test_too_loud_a_sample_is_limited_and_announced(tmp_path, subtype):
    with pytest.warns(UserWarning, match="2 samples passed full scale"):
        write_audio(tmp_path / "a.wav", [1.5, -1.5, 1.0, np.nan], RATE, subtype)
    np.testing.assert_allclose(read_audio(tmp_path / "a.wav")[0][:, 0], [1, -1, 1, 0], atol=0.03)


def test_samples_are_rounded_to_the_nearest_step(tmp_path):
    write_audio(tmp_path / "a.wav", np.array([0.6, -0.4, -0.6]) / 32768, RATE, "PCM_16")
    assert soundfile.read(tmp_path / "a.wav", dtype="int16")[0].tolist() == [1, 0, -1]


@pytest.mark.parametrize("frames", [len(SOUND), None])
def test_a_wav_past_its_limit_becomes_rf64(tmp_path, monkeypatch, frames):
    monkeypatch.setattr(writing, "MAX_RIFF_BYTES", 100_000)
    with AudioWriter(tmp_path / "a.wav", RATE, 2, "PCM_16", frames) as writer:
        writer.write(SOUND)
    assert soundfile.info(tmp_path / "a.wav").format == "RF64"
    np.testing.assert_array_equal(read_audio(tmp_path / "a.wav")[0], SOUND)
    assert len(list(tmp_path.iterdir())) == 1


def test_what_a_format_cannot_hold_is_refused_before_writing(tmp_path):
    with pytest.raises(EchoError, match="4 GiB"):
        AudioWriter(tmp_path / "a.aiff", RATE, 2, "PCM_16", frames=2**30)
    with pytest.raises(EchoError, match="no ending that can be written"):
        AudioWriter(tmp_path / "a.docx", RATE, 2)
    with pytest.raises(EchoError, match="96000 Hz"):
        write_audio(tmp_path / "a.mp3", SOUND, 96_000)
    assert not list(tmp_path.iterdir())


@contextmanager
def room_for(size):
    resource = pytest.importorskip("resource")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


@pytest.mark.parametrize("share", [0, 0.5, 0.999])
@pytest.mark.parametrize("name", ["a.wav", "a.flac", "a.ogg", "a.mp3", "a.m4a"])
def test_a_full_disk_harms_nothing(tmp_path, name, share):
    write_audio(tmp_path / name, SOUND, RATE)
    before = (tmp_path / name).read_bytes()
    with pytest.raises(EchoError, match="too large"), room_for(int(share * len(before))):
        write_audio(tmp_path / name, SOUND, RATE)
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [before]


def test_replacing_keeps_a_link_and_the_permissions(tmp_path):
    (tmp_path / "real.wav").touch(0o600)
    (tmp_path / "link.wav").symlink_to("real.wav")
    write_audio(tmp_path / "link.wav", SOUND, RATE)
    assert (tmp_path / "link.wav").is_symlink()
    assert (tmp_path / "real.wav").stat().st_mode & 0o777 == 0o600
    assert soundfile.info(tmp_path / "real.wav").frames == len(SOUND)


@pytest.mark.skipif(not Path("/proc/self/fd").is_dir(), reason="needs a list of open files")
@pytest.mark.parametrize("name", ["a.wav", "a.flac", "a.m4a"])
def test_no_file_is_open_when_it_is_renamed(tmp_path, monkeypatch, name):
    """Windows refuses that, and its libsndfile cannot be trusted to close a descriptor."""
    opening, renaming, renamed = soundfile.SoundFile._open, Path.replace, []

    def rename(source, target):
        links = [link for link in Path("/proc/self/fd").iterdir() if link.exists()]
        assert os.path.realpath(source) not in [os.path.realpath(link) for link in links]
        renamed.append(target)
        return renaming(source, target)

    monkeypatch.setattr(soundfile.SoundFile, "_open", lambda *a: opening(*a[:3], closefd=False))
    monkeypatch.setattr(Path, "replace", rename)
    monkeypatch.setattr(writing, "MAX_RIFF_BYTES", 100_000)  # so that the WAV is also copied
    with AudioWriter(tmp_path / name, RATE, 2) as writer:
        writer.write(SOUND)
    assert renamed[-1] == tmp_path / name


@pytest.mark.parametrize("ending", [".wav", ".rf64"])
def test_a_broadcast_wav_keeps_its_time_reference_and_its_notes(tmp_path, ending):
    write_audio(tmp_path / "take.wav", SOUND, RATE, "PCM_24")
    plain = (tmp_path / "take.wav").read_bytes()
    bext = b"Scene 4".ljust(338, b"\0") + struct.pack("<Q", 2**32 + 5) + bytes(256)
    chunks = b"bext" + struct.pack("<I", 602) + bext + b"iXML\x09\0\0\0<BWFXML/>\0"
    size = struct.pack("<I", len(plain) + len(chunks) - 8)
    (tmp_path / "take.wav").write_bytes(b"RIFF" + size + b"WAVE" + chunks + plain[12:])
    source, path = AudioFile(tmp_path / "take.wav"), tmp_path / f"clean{ending}"
    with AudioWriter(path, RATE, 1, "PCM_24", source=source) as writer:
        writer.write(SOUND[:-1, 0])  # an odd number of bytes
    assert chunks in path.read_bytes()
    assert AudioFile(path).tags["time_reference"] == str(2**32 + 5)
    np.testing.assert_array_equal(read_audio(path)[0], SOUND[:-1, :1])
