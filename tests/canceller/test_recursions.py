"""Each engine's recursion once more, in plain float64, as docs/how-it-works.md states it.

A canceller runs until it has settled. The plain version takes over its taps, and both go through
one more second, in which the room changes a little and a voice joins. Every constant is written
out here, so a change to an engine has to be made twice.
"""

from types import SimpleNamespace

import numpy as np
import pytest
from numpy.lib.stride_tricks import sliding_window_view
from scipy import linalg, signal

from echo_ddsaf import EchoCanceller
from echo_ddsaf.simulation import make_scene, sparse_room
from tests.support import far_speech, near_speech

SETTLED_S = 4  # the far end talks all through the next second
TAP_FIELDS = {"w": "weight", "q": "memory", "p": "uncertainty", "g": "recent_power"}
BAND_FIELDS = {"r": "noise_power", "floor": "noise_floor", "gain": "gain"}


def rough_sqrt(x):
    """Half the logarithm, where both it and the exponential are straight between powers of two."""
    mantissa, exponent = np.frexp(np.maximum(x, 2.0**-127))
    whole, fraction = np.divmod((exponent + 2 * mantissa - 2) / 2 - 0.0366459, 1)
    return 2**whole * (1 + fraction)


def shrink(w, pull, size):
    return w * np.maximum(1 - pull / np.maximum(size, 1e-30), 0)


def plain_subband(s, mic, far, first, rate):
    """Taps are (loudspeakers, ages, bands)."""
    frame, hop = rate // 50, rate // 250
    n, k = np.arange(frame), np.arange(frame // 2) + 0.5
    window = np.kaiser(frame + 2, 5.5)[1:-1] * 320 / frame
    transform = window[:, None] * np.exp(-2j * np.pi * np.outer(n, k) / frame)

    def bands(samples):
        """A band sample for each hop, and the same less what the one before it predicts."""
        frames = sliding_window_view(samples, frame, axis=-1)[..., ::hop, :]
        x = frames @ transform
        return x, x - 0.55 * np.exp(2j * np.pi * k * hop / frame) * np.roll(x, 1, axis=-2)

    (far_bands, whitened_far), (_, whitened_mic) = bands(far), bands(mic)
    for now in range((first + hop - frame) // hop, len(whitened_mic)):
        ages = now - np.arange(s.w.shape[1])
        u, y = whitened_far[:, ages], np.sum(s.w * far_bands[:, ages], axis=(0, 1))

        # Groups of 16 bands take turns at the slow terms. One whose echo must lie under its noise
        # is filtered only in its turn.
        s.hops += 1
        is_due = (s.hops + np.arange(len(k)) // 16) % 4 == 0
        is_heard = s.gain * np.sum(abs(far_bands[:, now]) ** 2, axis=0) > 0.05 * s.floor
        s.quiet_hops = np.where(is_heard.reshape(-1, 16).any(axis=1), 0, s.quiet_hops + 1)
        is_filtered = is_due | np.repeat(s.quiet_hops <= len(ages), 16)

        e = whitened_mic[now] - is_filtered * np.sum(s.w * u, axis=(0, 1))
        s.r = 0.88 * s.r + 0.12 * abs(e) ** 2
        s.floor = np.minimum(1.003 * s.floor + 1e-4 * s.r, s.r)
        norm = is_filtered / (np.sum(s.p * abs(u) ** 2, axis=(0, 1)) + s.r)
        step = s.p * norm * e * u.conj()
        s.w, s.q = s.w + step, np.where(is_filtered, 0.97 * s.q + step, s.q)
        s.p = s.p * (1 - 0.75 * s.p * norm * abs(u) ** 2)

        # The foreground filter follows while the band is cancelled about as well as at its best.
        usual_r = s.leak * abs(y) ** 2
        s.leak = np.clip(s.leak * np.where(usual_r > s.r, 0.97, 1.0004) ** is_filtered, 1e-5, 1)
        cleanness = np.minimum(1.5 * usual_r / s.r, 1)

        hops, w = 4 * is_due, s.w
        size, spread = rough_sqrt(abs(w) ** 2), rough_sqrt(s.p)
        weight = 1 / (1 + (size + 4 * rough_sqrt(abs(s.q) ** 2)) / spread)
        s.w = shrink(w, hops * 0.2 * s.p * norm * abs(u) ** 2 * s.p / spread * weight, size)
        s.g = np.where(is_due, np.maximum(0.9998**4 * s.g, abs(w) ** 2), s.g)
        s.p = s.p + hops * (3e-4 * abs(w) ** 2 + 0.05 * abs(s.q) ** 2 + 1e-4 * s.g)
        s.v = s.v + hops * 0.012 * cleanness * (s.w - s.v)
        s.gain = np.where(is_due, np.sum(abs(w) ** 2 + s.p, axis=(0, 1)), s.gain)


def plain_fullband(s, mic, far, first, rate):
    """Taps are (loudspeakers, ages)."""
    hop, ages = rate // 250, np.arange(s.w.shape[1])
    for start in range(first, len(mic), hop):
        r0, r1, r2 = s.correlation
        predictor = linalg.solve_toeplitz([1.001 * r0, r1], [r1, r2])
        whitened_mic, whitened_far = (
            signal.lfilter([1, *-predictor], 1, x[..., start - len(ages) - 1 : start + hop])
            for x in (mic, far)
        )
        for now in range(-hop, 0):
            u = whitened_far[:, now - ages]
            e = whitened_mic[now] - np.sum(s.w * u)
            s.r += (e**2 - s.r) / (0.008 * rate)
            mu = s.p / (np.sum(s.p * u**2) + s.r)
            s.q = (1 - 1 / (0.125 * rate)) * s.q + mu * e * u
            w = s.w + mu * e * u
            spread = rough_sqrt(s.p)
            weight = 1 / (1 + (abs(w) + 4 * abs(s.q)) / spread)
            s.w = shrink(w, 0.1 * mu * u**2 * s.p / spread * weight, abs(w))
            s.g = np.maximum((1 - 1 / (20 * rate)) * s.g, w**2)
            s.p = s.p * (1 - 0.5 * mu * u**2) + (0.016 * w**2 + 2.4 * s.q**2 + 0.008 * s.g) / rate
        newest = np.arange(start, start + hop)
        products = [np.sum(far[:, newest] * far[:, newest - lag]) for lag in range(3)]
        s.correlation = 0.992 * s.correlation + products


def plain_paper(s, mic, far, first, _):
    """Algorithm 1."""
    mu, ages = 10 / s.w.size, np.arange(s.w.shape[1])
    for now in range(first, len(mic)):
        x = far[:, now - ages]
        e = mic[now] - np.sum(s.w * x)
        weight = 1 / (1 + 50 * abs(s.w) + 2 * abs(s.q))
        s.w, s.q = s.w + mu * e * x - 1e-6 * mu * weight * np.sign(s.w), 0.97 * s.q + e * x


def state_of(aec, engine):
    """The one place that knows how the kernels lay their state out."""
    stage, names = aec._stream.engine, TAP_FIELDS | {"v": "foreground"}
    taps = {name: stage.taps.values.read(field)[0] for name, field in names.items()}
    if engine == "subband":  # (groups, loudspeakers, ages and lanes)
        groups, speakers, _ = taps["w"].shape
        taps = {n: np.dstack(x.reshape(groups, speakers, -1, 16)) for n, x in taps.items()}
        rest = {name: stage.live.mic.read(field)[0] for name, field in BAND_FIELDS.items()}
        rest |= {"leak": stage.leak.read()[0], "quiet_hops": stage.live.quiet_hops[0]}
        rest["hops"] = np.array(stage.live.state["hops"])
    else:  # the oldest tap comes first
        taps = {name: x[0, :, ::-1] for name, x in taps.items()}
        rest = {"r": stage.live.noise_power[0], "correlation": stage.correlation}
    wide = {name: x.astype(np.result_type(x, float)) for name, x in (taps | rest).items()}
    return SimpleNamespace(
        **wide, delay_samples=float(aec._stream.alignment.placement.state["position"])
    )


@pytest.mark.parametrize("loudspeakers", [1, 2])
@pytest.mark.parametrize(
    ("engine", "plain", "rate", "tolerances"),
    [
        # Of the change in that second. These are three to twenty times what float32 costs.
        ("subband", plain_subband, 16000, dict.fromkeys("wqpgv", 3e-4)),
        ("fullband", plain_fullband, 8000, dict.fromkeys("wqp", 5e-4) | {"g": 3e-3}),
        ("paper", plain_paper, 8000, dict.fromkeys("wq", 2e-3)),
    ],
    ids=["subband", "fullband", "paper"],
)
def test_the_kernel_follows_the_plain_recursion(engine, plain, rate, tolerances, loudspeakers):
    def room(seed):
        shape = {"taps": 6, "length_ms": 20, "delay_ms": 60}
        paths = [sparse_room(rate, seed=seed + n, **shape) for n in range(loudspeakers)]
        return np.column_stack(paths)

    far = np.column_stack([far_speech(SETTLED_S + 1, rate, 1 + n) for n in range(loudspeakers)])
    scene = make_scene(
        far,
        room(0),
        rate,
        changes={SETTLED_S + 0.1: 0.9 * room(0) + 0.2 * room(5)},
        near=near_speech(1, rate),
        near_start_s=SETTLED_S + 0.5,
        voice_to_echo_db=-10,
    )
    aec, first = EchoCanceller(rate, engine=engine, suppress=False, tail_ms=48), SETTLED_S * rate
    aec.process(mic=scene.mic[:first], far=scene.far[:first])
    before, expected = state_of(aec, engine), state_of(aec, engine)
    aec.process(mic=scene.mic[first:], far=scene.far[first:])
    after = state_of(aec, engine)
    assert after.delay_samples == before.delay_samples > 0, "the filter must stay where it is"

    high_pass = signal.butter(2, 55, "highpass", fs=rate)
    mic, far = (signal.lfilter(*high_pass, x.T) for x in (scene.mic, scene.far))
    plain(expected, mic, np.roll(far, round(before.delay_samples), axis=1), first, rate)
    for name, tolerance in tolerances.items():
        start, end, plain_end = (getattr(state, name) for state in (before, after, expected))
        error = np.linalg.norm(end - plain_end) / np.linalg.norm(plain_end - start)
        assert error < tolerance, f"{name} is off by {error:.1e} of its change"


def test_the_rough_square_root_is_within_four_percent():
    x = np.geomspace(1e-20, 1e10, 10_000)
    assert np.abs(rough_sqrt(x) / np.sqrt(x) - 1).max() < 0.04
