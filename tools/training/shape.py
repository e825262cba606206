"""The network that shares its weights across bands. model.py trains it, and kernels.py runs it.

The 96 bands up to 8 kHz form 16 groups of 6, one for each of a kernel's lanes. Every layer but the
mixing one treats all groups alike. The trunk runs at every second step:

    x = relu(E features of the group + W features of the whole + place of the group)
    for each block:
        n = norm(x)
        x += J [n, M relu(A n)]        across frequency: M is 16 x 16, and each channel has its own
        x += LSTM(norm(x))             across time, with a state for each group
    speech = sigmoid(s . x)

The head runs at every step, on each band's own fresh features, so an onset waits for no trunk:

    gain = sigmoid(u . relu(U features of the band + C x))

C has a part for each of a group's 6 bands. Above 8 kHz the head borrows the mean C x of 5.7 to
6.8 kHz: the same hiss, and below any codec's roll-off.
"""

from collections.abc import Collection

from echo_ddsaf._kernels import WIDTH
from tools.training.features import BAND_FEATURES, SPEECH_BANDS, WHOLE_FEATURES

GROUPS = WIDTH
GROUP_BANDS = SPEECH_BANDS // GROUPS
CHANNELS = 32
HEAD_UNITS = 16
TRUNK_STEPS = 2
LENDING_GROUP = 14
NORM_EPSILON = 1e-5


def blocks_in(weight_names: Collection[str]) -> int:
    return sum(name.endswith(".mix") for name in weight_names)


def products_per_step(blocks: int) -> int:
    """The multiplications by a weight in a mean step, up to 8 kHz."""
    block = (1 + 2 + 8) * CHANNELS + GROUPS  # A, J, the LSTM and M, for one channel of one group
    ends = GROUP_BANDS * (BAND_FEATURES + HEAD_UNITS) + 1  # E, C and s, likewise
    trunk = CHANNELS * (GROUPS * (blocks * block + ends) + WHOLE_FEATURES)
    return trunk // TRUNK_STEPS + SPEECH_BANDS * HEAD_UNITS * (BAND_FEATURES + 1)
