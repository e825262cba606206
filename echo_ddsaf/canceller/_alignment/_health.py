"""How well the filter is doing, judged from the energies of its signals while the far end plays."""

from echo_ddsaf._kernels import Record, kernel, record
from echo_ddsaf.canceller._alignment._whitening import STEP_HOPS

_ENERGY_DECAY = 0.98  # per hop: 0.2 s
# A filter that removes 6 dB, and is within 20 dB of its recent best, is right whatever the
# correlator says.
_CONVERGED_RATIO = 4.0
_CONVERGED_SHARE_OF_BEST = 0.01
# Its weights are worth saving when within 6 dB of that best, which fades by 2 dB a second.
_REVIEW_HOPS = 8 * STEP_HOPS
_BEST_DECAY = 0.94
# The filter has diverged when the path as learned would add this much power. That is remembered
# for 2 s.
_DIVERGED_RATIO = 1.2
_DIVERGENCE_MEMORY_HOPS = 500
# A filter can fit a little of any voice. After this much far end with no sign of an echo, and
# under 3 dB removed, its estimate is no longer subtracted.
_PATIENCE_HOPS = 300
_PATIENCE_ONCE_FOUND_HOPS = 2000
_USEFUL_RATIO = 2.0
_TINY = 1e-20


def make_health() -> Record:
    return record(
        echo_energy=0.0,  # smoothed, like the two in the status
        foreground_error_energy=0.0,
        best_ratio=0.0,  # of the microphone's energy to the error's
        divergence_hops=0,  # for which the last divergence is still remembered
    )


@kernel
def is_useful(health: Record) -> bool:
    """Whether the filter has removed 3 dB of late."""
    return bool(health.best_ratio > _USEFUL_RATIO)


@kernel
def forget(health: Record, status: Record) -> None:
    status.mic_energy = status.error_energy = health.best_ratio = 0.0
    health.echo_energy = health.foreground_error_energy = 0.0
    status.converged = status.diverged = False


@kernel
def take_in(health: Record, status: Record, energies: Record) -> None:
    # A muted microphone says nothing against an echo that is known.
    status.hops_without_echo += status.far_active and not (status.muted and status.found)
    if status.far_active and not (status.muted or status.holds_learning):
        status.mic_energy = _ENERGY_DECAY * status.mic_energy + energies.mic
        status.error_energy = _ENERGY_DECAY * status.error_energy + energies.error
        health.echo_energy = _ENERGY_DECAY * health.echo_energy + energies.echo
        health.foreground_error_energy = (
            _ENERGY_DECAY * health.foreground_error_energy + energies.foreground_error
        )
    health.divergence_hops = max(health.divergence_hops - 1, 0)


@kernel
def judge(health: Record, status: Record, hop_count: int) -> bool:
    """Update the verdicts, and say whether to save the weights now."""
    ratio = status.mic_energy / (status.error_energy + _TINY)
    status.converged = ratio > max(_CONVERGED_RATIO, _CONVERGED_SHARE_OF_BEST * health.best_ratio)
    status.diverged = health.foreground_error_energy > _DIVERGED_RATIO * status.mic_energy
    if status.diverged:
        health.divergence_hops = _DIVERGENCE_MEMORY_HOPS
    is_patient = status.hops_without_echo < (
        _PATIENCE_ONCE_FOUND_HOPS if status.found else _PATIENCE_HOPS
    )
    status.has_echo = is_patient or ratio > (_USEFUL_RATIO if status.has_echo else _CONVERGED_RATIO)
    status.has_echo &= not status.reference_copies_mic
    if hop_count % _REVIEW_HOPS or not status.far_active or status.muted:
        return False
    health.best_ratio = max(_BEST_DECAY * health.best_ratio, ratio)
    return bool(ratio > max(health.best_ratio / _CONVERGED_RATIO, _USEFUL_RATIO))
