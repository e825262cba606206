"""The folders that `simulate` and `demo` write."""

from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

from numpy.typing import ArrayLike

from echo_ddsaf._audio_files import check_output, write_audio
from echo_ddsaf._errors import EchoError
from echo_ddsaf._scenes.inputs import SceneOptions, scene_from
from echo_ddsaf._scenes.picture import draw_report, save
from echo_ddsaf._scenes.run import SceneFigures, run_scene
from echo_ddsaf._settings import Settings

REPORT = "report.png"
CLEAN = "clean.wav"
ROOMS = ("room.wav", "room-changed.wav")


def simulate_into(
    folder: Path, options: SceneOptions, settings: Settings, *, force: bool
) -> SceneFigures:
    scene = scene_from(options)
    signals: dict[str, ArrayLike] = {
        "far.wav": scene.far,
        "mic.wav": scene.mic,
        "echo.wav": scene.echo,
        "near.wav": scene.near,
        **dict(zip(ROOMS, scene.rooms.values(), strict=False)),
    }
    prepare(folder, [*signals, CLEAN, REPORT], inputs=options.files, force=force)
    run = run_scene(scene, settings)
    write_signals(folder, {**signals, CLEAN: run.clean}, scene.sample_rate, "FLOAT")
    save(draw_report(run), folder / REPORT)
    return run.figures


def prepare(folder: Path, names: Iterable[str], *, inputs: Sequence[Path], force: bool) -> None:
    """Make the folder and check every file that will be written, before the work starts."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise EchoError(f"{folder} cannot be a folder: {error.strerror}; change -o") from error
    for name in names:
        check_output(folder / name, inputs=inputs, force=force)


def write_signals(folder: Path, signals: Mapping[str, ArrayLike], rate: int, subtype: str) -> None:
    for name, samples in signals.items():
        write_audio(folder / name, samples, rate, subtype)
