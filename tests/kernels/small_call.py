"""For `.ci/small` and `.ci/arm`: a voice agent's call, which needs nothing but NumPy."""

import sys

import numpy as np

from echo_ddsaf import DuplexCanceller

RATE, PLAYBACK_RATE, PACKET = 16_000, 24_000, 320
REPLY_S, CALL_S, DELAY = 4, 6, 1600
MIN_REMOVED_DB, MAX_LOST_DB = 40, 1


def voice(pitch_hz, seconds, rate):
    """Synthetic syllables on a wandering pitch, the same at any rate."""
    t = np.arange(seconds * rate) / rate
    phase = 2 * np.pi * pitch_hz * t + 9 * np.sin(4.1 * t) + 5 * np.sin(2.3 * t * t)
    return 4000 * np.sin(9 * t) ** 2 * sum(np.sin(k * phase) / k for k in range(1, 25))


def main():
    mic = np.random.default_rng(0).normal(0, 3, CALL_S * RATE)
    mic[DELAY : DELAY + REPLY_S * RATE] += 0.5 * voice(120, REPLY_S, RATE)
    mic[-RATE:] += voice(210, 1, RATE)
    aec = DuplexCanceller(RATE)
    reply = voice(120, REPLY_S, PLAYBACK_RATE).astype(np.int16)
    aec.playback(reply.tobytes(), sample_rate=PLAYBACK_RATE)
    packets = [aec.capture(p.tobytes()) for p in mic.astype(np.int16).reshape(-1, PACKET)]
    clean = np.frombuffer(b"".join(packets), np.int16)

    def drop_db(second):
        part = slice(second * RATE, (second + 1) * RATE)
        return 20 * np.log10(np.std(mic[part]) / max(np.std(clean[part]), 1e-3))

    removed_db, lost_db = drop_db(REPLY_S - 1), drop_db(CALL_S - 1)
    sys.stdout.write(f"The call lost {removed_db:.0f} dB of echo and {lost_db:.1f} dB of voice.\n")
    assert removed_db > MIN_REMOVED_DB
    assert abs(lost_db) < MAX_LOST_DB


if __name__ == "__main__":
    main()
