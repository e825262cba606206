import wave
from contextlib import closing

import numpy as np
import soundfile

from echo_ddsaf.live._run import _wav
from echo_ddsaf.live._run._wav import GrowingWav

SAMPLES = np.random.default_rng(0).uniform(-2, 2, (300, 2)).astype(np.float32)


def test_it_is_valid_after_every_write_and_turns_into_rf64(tmp_path, monkeypatch):
    monkeypatch.setattr(_wav, "MAX_RIFF_BYTES", 2_000)
    path = tmp_path / "a.wav"
    with closing(GrowingWav(path, 8_000, 2, as_float=True)) as file:
        assert soundfile.info(path).frames == 0
        for end, form in (100, "WAV"), (200, "WAV"), (300, "RF64"):
            file.write(SAMPLES[end - 100 : end])
            assert soundfile.info(path).format == form
            np.testing.assert_array_equal(soundfile.read(path)[0], SAMPLES[:end])


def test_16_bit_limits_rather_than_wraps(tmp_path):
    with closing(GrowingWav(tmp_path / "a.wav", 8_000, 2, as_float=False)) as file:
        file.write(SAMPLES)
    with wave.open(str(tmp_path / "a.wav")) as file:
        assert file.getparams()[:4] == (2, 2, 8_000, 300)
        samples = np.frombuffer(file.readframes(300), "<i2").reshape(-1, 2)
    np.testing.assert_allclose(samples / 2**15, SAMPLES.clip(-1, 1), atol=2**-15)
