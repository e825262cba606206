"""The demo: a conversation of bundled synthetic voices in a simulated room."""

from pathlib import Path

import numpy as np

from echo_ddsaf._scenes.demo_picture import draw_before_and_after
from echo_ddsaf._scenes.folder import prepare, write_signals
from echo_ddsaf._scenes.picture import save
from echo_ddsaf._scenes.run import SceneFigures, run_scene
from echo_ddsaf._settings import Settings
from echo_ddsaf.simulation import Scene, make_scene, sparse_room
from echo_ddsaf.simulation._recordings import recording

# Named apart from anything a user would record, since a second run replaces them.
FAR, BEFORE, AFTER, PICTURE = "demo-far.wav", "demo-before.wav", "demo-after.wav", "demo.png"

RATE_HZ = 16_000
DURATION_S = 19
# Each interruption and the second at which it starts.
INTERRUPTIONS = {"near-1": 5, "near-3": 12}
# Like a laptop: many reflections, a sound card's delay, a slightly overdriven loudspeaker.
ROOM_TAPS = 40
DELAY_MS = 80
DISTORTION = 0.5


def conversation() -> Scene:
    far = recording("far-1", RATE_HZ)[: DURATION_S * RATE_HZ]
    near = np.zeros_like(far)
    for name, start_s in INTERRUPTIONS.items():
        sentence = recording(name, RATE_HZ)
        near[start_s * RATE_HZ :][: len(sentence)] = sentence
    room = sparse_room(RATE_HZ, taps=ROOM_TAPS, delay_ms=DELAY_MS)
    # The level is taken over the whole of `near`; this makes the voice match the echo as it talks.
    level_db = 10 * np.log10(np.count_nonzero(near) / len(near))
    return make_scene(
        far, room, RATE_HZ, near=near, voice_to_echo_db=level_db, distortion=DISTORTION
    )


def demo_into(folder: Path, settings: Settings) -> SceneFigures:
    prepare(folder, [FAR, BEFORE, AFTER, PICTURE], inputs=[], force=True)
    scene = conversation()
    run = run_scene(scene, settings)
    write_signals(folder, {FAR: scene.far, BEFORE: scene.mic, AFTER: run.clean}, RATE_HZ, "PCM_16")
    save(draw_before_and_after(run), folder / PICTURE)
    return run.figures
