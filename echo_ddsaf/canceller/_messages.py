"""What the stages tell each other. They import these, and never one another."""

from echo_ddsaf._kernels import COMPLEX, REAL, Record, fields, record, records

# A filter works if it removes 6 dB.
WORKING_RATIO = 4.0

# From the subband engine to the suppressor: one hop of one microphone's group of bins.
BAND_SIGNALS = fields(
    mic=COMPLEX,
    echo=COMPLEX,  # the estimate
    foreground_echo=COMPLEX,  # the foreground filter's alone
    misadjustment=REAL,  # sum(P |u|^2), the power of the echo that the filter expects to miss
    far_power=REAL,
    missing_echo=REAL,  # the expected power of the echo of holes in the reference
)


def make_energies(mics: int) -> Record:
    """From an engine to the alignment and the meter: each microphone's latest hop, in one unit."""
    return records(
        mics,
        mic=0.0,
        echo=0.0,
        error=0.0,
        foreground_error=0.0,  # what the path as learned would leave, with no guard
        clean=0.0,  # the output
        speech_probability=0.0,  # from the suppressor, where there is one
    )


def make_health(tail_hops: int) -> Record:
    """From the meter to the others: who is talking, and how the lead microphone's filter does."""
    return record(
        far_active=False,
        near_active=False,
        muted=False,
        converged=False,  # as in `Stats`
        is_at_best=False,  # in this hop, the weights are worth saving
        mic_energy=0.0,  # these three are smoothed while the far end plays
        echo_energy=0.0,
        error_energy=0.0,
        ratio=1.0,  # of the first to the last
        best_ratio=0.0,  # lately
        tail_hops=tail_hops,  # the filter's present length
    )


def make_status(echo_probability: float) -> Record:
    """From the alignment to the others: the belief, and what follows from it."""
    return record(
        echo_probability=echo_probability,
        confidence=0.0,  # the probability that the learned room is at the filter's delay
        elsewhere=0.0,  # the same for any other delay
        has_echo=echo_probability > 0.5,
        knows_room=False,
        rests=False,  # there has never been an echo, and surely is none: the filter need not run
        learning=1.0,  # scales the filter's step
        found=False,  # the filter has been placed at an echo
        jumps=0,  # of the delay, so far
        recent_jumps=0.0,  # in about the last 10 s of playback, that no silence explains
        lead_mic=0,  # the one that hears the echo most clearly, which all this is about
        reference_late_samples=0.0,  # by how much it trails its own echo
        wanted_ahead_samples=0,  # of far end, from a caller that has them queued
        gain=0.0,  # the echo's power over the far end's
        recent_far_power=0.0,  # until found: of the loudest frame whose echo may be to come
    )


def make_filter_changes() -> Record:
    """From the alignment to an engine: what to do to the filter before the next hop."""
    return record(
        restore=False,  # go back to the foreground filter's weights
        clear=False,  # set the weights to zero
        moved=False,  # the position changed: read the reference again
        tail_hops=0,  # grow to this length, if it is not zero
        shift_hops=0,  # tap l takes what tap l + shift_hops had learned
        raise_uncertainty=False,  # to match the status's gain
        path_hops=0,  # from this tap on
        replay_hops=0,  # learn from this much past audio
    )
