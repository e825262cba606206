"""Making and inspecting audio and video containers."""

import json
import shutil
import subprocess
from dataclasses import dataclass, field
from fractions import Fraction

import av
import numpy as np
import pytest

from echo_ddsaf._audio_files import AudioFile, AudioWriter

FRAMES_PER_S = 5
_LAYOUTS = {1: "mono", 2: "stereo", 6: "5.1", 8: "7.1"}


def clicks(seconds, rate):
    """A short burst 0.1 s into each second, over a faint hum."""
    time = np.arange(round(seconds * rate)) / rate
    burst = np.exp(-(((time % 1 - 0.1) / 0.0005) ** 2)) * np.cos(2 * np.pi * 1000 * (time - 0.1))
    return 0.7 * burst + 0.01 * np.sin(2 * np.pi * 200 * time)


def click_s(samples, rate, near_s):
    first = max(round((near_s - 0.4) * rate), 0)
    return (first + np.abs(samples[first : round((near_s + 0.4) * rate), 0]).argmax()) / rate


@dataclass
class Track:
    samples: np.ndarray
    rate: int = 48_000
    codec: str = "aac"
    start_s: float = 0
    tags: dict = field(default_factory=dict)
    lost_s: tuple = (0, 0)  # the packets of this span are left out
    jitter_s: float = 0  # of the timestamps


def make(path, *tracks, video=None, video_s=3, tags=None, options=None, rotation=0):
    with av.open(str(path), "w", container_options=options or {}) as file:
        file.metadata.update(tags or {})
        picture = video and file.add_stream(video, FRAMES_PER_S)
        if picture:
            picture.codec_context.width, picture.codec_context.height = 64, 48
        if rotation:
            picture.set_display_rotation(rotation)
        streams = [_add_track(file, track) for track in tracks]
        file.start_encoding()
        packets = [p for pair in zip(streams, tracks, strict=True) for p in _sound(*pair)]
        packets += _pictures(picture, video_s) if video else []
        file.mux(sorted(packets, key=lambda packet: packet.dts * packet.time_base))
    return path


def _add_track(file, track):
    channels = 1 if track.samples.ndim == 1 else track.samples.shape[1]
    options = {"aac_coder": "fast"} if track.codec == "aac" else {}
    stream = file.add_stream(track.codec, track.rate, options)
    stream.codec_context.layout = _LAYOUTS[channels]
    stream.codec_context.bit_rate = channels * min(128_000, 4 * track.rate)
    stream.metadata.update(track.tags)
    return stream


def _sound(stream, track):
    samples, packets = np.ascontiguousarray(track.samples, np.float32), []
    for start in range(0, len(samples), 4800):
        block = samples[start : start + 4800].reshape(1, -1)
        frame = av.AudioFrame.from_ndarray(block, "flt", stream.codec_context.layout.name)
        frame.rate, frame.time_base = track.rate, Fraction(1, track.rate)
        frame.pts = round(track.start_s * track.rate) + start
        packets += stream.encode(frame)
    rng = np.random.default_rng(0)
    for number, packet in enumerate(packets + stream.encode(None)):
        if number > 1 and track.jitter_s:
            packet.pts = packet.dts = packet.pts + round(rng.random() * track.jitter_s * track.rate)
        if not track.lost_s[0] <= packet.pts * packet.time_base < track.lost_s[1]:
            yield packet


def _pictures(stream, seconds):
    packets = []
    for number in range(round(seconds * FRAMES_PER_S)):
        frame = av.VideoFrame.from_ndarray(np.full((48, 64, 3), 9 * number % 256, np.uint8))
        frame.pts, frame.time_base = number, Fraction(1, FRAMES_PER_S)
        packets += stream.encode(frame)
    return packets + stream.encode(None)


def packets_of(path, index):
    """Each packet's time, in milliseconds, and its bytes."""
    with av.open(str(path)) as file:
        packets = file.demux(file.streams[index])
        return [(round(1000 * p.pts * p.time_base), bytes(p)) for p in packets if p.size]


def played_click_s(path, track, near_s):
    """When a player would sound the click, from each frame's own timestamp."""
    with av.open(str(path)) as file:
        frames = [f for f in file.decode(audio=track) if abs(f.time - near_s) < 0.4]
    levels = [np.abs(frame.to_ndarray()[0].astype(float)) for frame in frames]
    loudest = int(np.argmax([level.max() for level in levels]))
    return frames[loudest].time + levels[loudest].argmax() / frames[loudest].rate


def ffmpeg(*words):
    """The output of the `ffmpeg` program, which is a second opinion beside PyAV."""
    if shutil.which("ffmpeg") is None:
        pytest.skip("ffmpeg is not installed")
    return subprocess.run(["ffmpeg", "-v", "error", *words], capture_output=True, check=True).stdout


def rewritten(source, path, track=1):
    """The track at half its level."""
    file = AudioFile(source, track)
    with AudioWriter(path, file.rate, file.channels, file.subtype, source=file) as writer:
        for block in file.blocks(1600):
            writer.write(block / 2)
    return path


def probed(path):
    """What ffprobe says after decoding all of it. It must have no complaint."""
    if shutil.which("ffprobe") is None:
        pytest.skip("ffprobe is not installed")
    line = "ffprobe -v error -count_frames -show_streams -show_format -show_chapters -of json"
    done = subprocess.run([*line.split(), path], capture_output=True, check=True)
    assert not done.stderr
    return json.loads(done.stdout)
