"""What is known of a whole call, and the warnings that follow. It looks once a second."""

from typing import Any

from echo_ddsaf._kernels import Record
from echo_ddsaf.canceller._advice import Advisor, Remedies
from echo_ddsaf.canceller._stats import Stats

Summary = dict[str, Any]

_SILENCE_S = 30  # an agent may wait for its user to speak first
_LEARNING_S = 2.0  # of echo; otherwise every call's worst second would be its first
_LEAST_ECHO_S = 0.3  # in a second that can be the worst
_REMEDIES = Remedies(
    no_playback="if the agent has spoken, send all of its audio through playback(),"
    " or through the transport or session that cancel_echo() was given",
    no_echo="the client may cancel its own; if you do hear one, check the playback's"
    " sample_rate and channels, or raise max_delay_ms",
    lookahead="lookahead_ms={}",
)


class Review:
    def __init__(self, rate_hz: int, settings: dict[str, Any]) -> None:
        self._rate_hz = rate_hz
        self._advisor = Advisor(
            rate_hz, _REMEDIES, lookahead_ms=settings.get("lookahead_ms", 0), silence_s=_SILENCE_S
        )
        self._expects_echo = settings.get("echo") == "likely"  # a headset is no mistake
        self._echo_s = 0.0
        self._worst: tuple[float, float] | None = None  # the echo removed, and when
        self.lost_frames = self.losses = 0

    def end_second(self, counts: Record, stats: Stats) -> list[str]:
        """Returns the warnings that are news."""
        now_s, played_s, echo_s = (
            int(counts[name]) / self._rate_hz for name in ("fed", "played_frames", "echo_frames")
        )
        if self._echo_s >= _LEARNING_S and echo_s - self._echo_s >= _LEAST_ECHO_S:
            second = stats.erle_db, now_s - 1
            self._worst = min(self._worst or second, second)
        self._echo_s = echo_s
        return self._advisor.review(now_s, played_s, played_s * self._expects_echo, stats)

    def summary(self, counts: Record, stats: Stats) -> Summary:
        def seconds(frames: int) -> float:
            return round(int(frames) / self._rate_hz, 3)

        worst_db, worst_s = self._worst or (None, None)
        return {
            "duration_s": seconds(counts["fed"]),
            "playback_s": seconds(counts["played_frames"]),
            "echo_s": seconds(counts["echo_frames"]),
            "double_talk_s": seconds(counts["double_talk_frames"]),
            "delay_ms": None if stats.delay_ms is None else round(stats.delay_ms, 1),
            "delay_jumps": int(counts["jumps"]),
            "lost_s": seconds(self.lost_frames),
            "losses": self.losses,
            "worst_erle_db": None if worst_db is None else round(worst_db, 1),
            "worst_at_s": worst_s,
        }
