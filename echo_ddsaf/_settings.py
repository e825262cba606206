"""The canceller's settings and limits. Light to import, so commands check them before any work."""

from dataclasses import dataclass
from numbers import Real
from typing import Literal, get_args

from echo_ddsaf._errors import SettingError

Engine = Literal["subband", "fullband", "paper"]
ENGINES: tuple[Engine, ...] = get_args(Engine)
Echo = Literal["unknown", "likely", "unlikely"]

MIN_RATE_HZ = 8_000
MAX_RATE_HZ = 96_000
MAX_MIC_CHANNELS = 8
MAX_FAR_CHANNELS = 2
MIN_TAIL_MS = 16.0
MAX_TAIL_MS = 1_000.0
DEFAULT_MAX_DELAY_MS = 1_500.0
MAX_DELAY_MS = 5_000.0
MAX_LOOKAHEAD_MS = 500.0
MAX_REDUCTION_DB = 120.0


def check_range(name: str, value: object, low: float, high: float) -> None:
    """Refuse anything but a number from `low` to `high`. NaN fails the comparison too."""
    if isinstance(value, bool) or not isinstance(value, Real) or not low <= float(value) <= high:
        raise SettingError(f"{name} is {value!r}; use a number from {low:g} to {high:g}")


@dataclass(frozen=True)
class Settings:
    """`EchoCanceller`'s keyword arguments but the rate: `EchoCanceller(rate, **asdict(it))`."""

    engine: Engine = "subband"
    suppress: bool | None = None
    tail_ms: float | None = None
    max_delay_ms: float = DEFAULT_MAX_DELAY_MS
    lookahead_ms: float = 0.0
    denoise: bool = False
    echo: Echo = "unknown"
    max_reduction_db: float | None = None
    high_pass: bool = True

    def __post_init__(self) -> None:
        if self.engine not in ENGINES:
            raise SettingError(f"engine is {self.engine!r}; use one of {', '.join(ENGINES)}")
        if self.suppress not in (True, False, None):
            raise SettingError(f"suppress is {self.suppress!r}; use True or False")
        if self.tail_ms is not None:
            check_range("tail_ms", self.tail_ms, MIN_TAIL_MS, MAX_TAIL_MS)
        check_range("max_delay_ms", self.max_delay_ms, 0, MAX_DELAY_MS)
        check_range("lookahead_ms", self.lookahead_ms, 0, MAX_LOOKAHEAD_MS)
        if self.denoise not in (True, False):
            raise SettingError(f"denoise is {self.denoise!r}; use True or False")
        if self.echo not in get_args(Echo):
            raise SettingError(f"echo is {self.echo!r}; use one of {', '.join(get_args(Echo))}")
        if self.max_reduction_db is not None:
            check_range("max_reduction_db", self.max_reduction_db, 0, MAX_REDUCTION_DB)
        if self.high_pass not in (True, False):
            raise SettingError(f"high_pass is {self.high_pass!r}; use True or False")
        if self.denoise and (self.engine != "subband" or self.suppress not in (True, None)):
            raise SettingError(
                "denoising is the suppressor's work; use the subband engine with its suppressor on"
            )
