"""Whether the error rises and falls with the far end.

Echo that no linear filter fits, from a codec, a moving device or a device's own echo control, still
has the far end's envelope. These are correlations between log powers, less their recent means.
"""

import math

from echo_ddsaf._kernels import (
    REAL,
    WIDTH,
    Lanes,
    Table,
    View,
    clip,
    fields,
    inline_kernel,
    kernel,
    rough_sqrt,
    splat,
    total,
)

# Per step: the means span 0.1 s, and the correlation over time 0.2 s.
_MEAN_DECAY = 0.92
_SUM_DECAY = 0.96
# In log2 squared. Powers that move by less than 3 dB say nothing.
_STEADY = 1.0
# The mean is pulled to within 21 dB, so that a start from digital silence does not outweigh all.
_LARGEST_DEVIATION = 7.0

LIKENESS = fields(
    error=REAL,  # these three are the log powers less their means
    far=REAL,
    echo=REAL,
    error_mean=REAL,
    far_mean=REAL,
    echo_mean=REAL,
    product=REAL,  # these three are decaying means, of error and far
    error_square=REAL,
    far_square=REAL,
)


@inline_kernel
def _about_mean(log_power: Lanes, mean: Lanes) -> tuple[Lanes, Lanes]:
    """The power less its mean, and the next mean."""
    deviation = clip(log_power - mean, -_LARGEST_DEVIATION, _LARGEST_DEVIATION)
    return deviation, log_power - _MEAN_DECAY * deviation


@inline_kernel
def over_time(band: View, log_error: Lanes, log_far: Lanes, log_echo: Lanes) -> Lanes:
    """Take in one step, and return each band's recent correlation of error and far end."""
    error, band.error_mean = _about_mean(log_error, band.error_mean)
    far, band.far_mean = _about_mean(log_far, band.far_mean)
    band.echo, band.echo_mean = _about_mean(log_echo, band.echo_mean)
    band.error, band.far = error, far
    band.product += (1 - _SUM_DECAY) * (error * far - band.product)
    band.error_square += (1 - _SUM_DECAY) * (error * error - band.error_square)
    band.far_square += (1 - _SUM_DECAY) * (far * far - band.far_square)
    return band.product / rough_sqrt((band.error_square + _STEADY) * (band.far_square + _STEADY))


@kernel
def over_bands(bands: Table, first_group: int, end_group: int, with_echo: bool) -> float:
    """The present correlation of the error with the far end, or with the echo estimate."""
    x = y = xx = yy = xy = splat(0)
    for group in range(first_group, end_group):
        a, b = bands[group].error, bands[group].echo if with_echo else bands[group].far
        x, y, xx, yy, xy = x + a, y + b, xx + a * a, yy + b * b, xy + a * b
    count = (end_group - first_group) * WIDTH
    x_mean, y_mean = total(x) / count, total(y) / count
    x_spread, y_spread = total(xx) / count - x_mean**2, total(yy) / count - y_mean**2
    covariance = total(xy) / count - x_mean * y_mean
    return covariance / math.sqrt((x_spread + _STEADY) * (y_spread + _STEADY))
