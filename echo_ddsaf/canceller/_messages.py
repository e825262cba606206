"""What the stages tell each other. They import these, and never one another."""

from echo_ddsaf._kernels import COMPLEX, REAL, Record, fields, record, records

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


def make_status(tail_hops: int) -> Record:
    """From the alignment to the others: what is known of the echo and of the filter."""
    return record(
        far_active=False,  # filled in by the meter
        near_active=False,  # likewise
        tail_hops=tail_hops,  # the filter's present length, filled in by the loop
        lead_mic=0,  # the one that hears the echo most clearly; what follows is about it
        muted=False,
        awaits_reply=False,  # the far end has begun again, and its delay may have changed
        holds_learning=False,  # meanwhile, unless the microphone has long held something else
        rests_on_tone=False,  # the far end is a tone that the filter fits, which teaches nothing
        mutes_new_sound=False,  # and whatever begins is most likely its echo
        reference_late_samples=0.0,  # by how much it trails its own echo
        reference_copies_mic=False,  # it holds the user's voice, and no echo has been found
        found=False,  # the delay is known
        significance=0.0,  # of the correlation's strongest peak, over chance
        gain=0.0,  # the echo's power over the far end's
        recent_far_power=0.0,  # until found: of the loudest frame whose echo may be to come
        hops_without_echo=0,  # of far end, since the correlator last saw its echo
        has_echo=True,  # false with a headset
        converged=False,
        diverged=False,
        mic_energy=0.0,  # both are smoothed while the far end plays
        error_energy=0.0,
    )


def make_filter_changes() -> Record:
    """From the alignment to an engine: what to do to the filter before the next hop."""
    return record(
        save=False,  # the weights are good: copy them to the foreground filter
        restore=False,  # go back to the foreground filter's weights
        clear=False,  # set the weights to zero
        moved=False,  # the position changed: read the reference again
        shift_hops=0,  # tap l takes what tap l + shift_hops had learned
        raise_uncertainty=False,  # to match the status's gain
        replay_hops=0,  # learn from this much past audio
    )
