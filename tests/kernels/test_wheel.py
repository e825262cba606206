"""A real wheel, built from the sdist: it starts without compiling, and never runs stale code."""

import os
import platform
import shutil
import subprocess
import sys
from pathlib import Path
from zipfile import ZipFile

import numba
import numpy as np
import pytest

from echo_ddsaf._kernels._targets import built_targets, host_target
from echo_ddsaf.simulation import make_scene, sparse_room
from tests.support import RATE, far_speech, near_speech, removed_db

ROOT = Path(__file__).parents[2]
# A wheel to test instead of building one, as the scripts in .ci give.
GIVEN_WHEEL = os.environ.get("ECHO_DDSAF_TEST_WHEEL")
BUILT = Path("echo_ddsaf", "_kernels", "_built")
on_linux = pytest.mark.skipif(sys.platform != "linux", reason="only Linux gets shared libraries")
pytestmark = [
    pytest.mark.xdist_group("wheel"),
    pytest.mark.skipif(
        host_target() not in built_targets(host_target().architecture),
        reason="a wheel has no code for this processor",
    ),
]

FIRST_BLOCK = """
import sys, numpy as np, echo_ddsaf
echo_ddsaf.EchoCanceller().process(mic=np.zeros(160), far=np.zeros(160))
print(*{"numba", "scipy", "matplotlib"} & set(sys.modules))
"""
OTHER_SETTINGS = """
import numpy as np
from echo_ddsaf import DuplexCanceller, EchoCanceller
for engine in ("subband", "fullband", "paper"):
    aec = EchoCanceller(
        44_100.0, engine=engine, suppress=False, tail_ms=300, max_delay_ms=0, lookahead_ms=12.5
    )
    DuplexCanceller(24_000, engine=engine).capture(bytes(960))
    aec.process(mic=np.zeros((9, 8), np.int16), far=np.zeros((9, 2)))
EchoCanceller(48_000, denoise=True)
DuplexCanceller(8000).capture(bytes(320))
"""
EVERY_ENTRY_POINT = """
import numpy as np
from echo_ddsaf import EchoCanceller
from echo_ddsaf.filters import DDSAF
mic, far = np.load("pair.npy")
engines = "subband", "fullband", "paper"
outputs = [EchoCanceller(engine=engine).process(mic=mic, far=far) for engine in engines]
np.save("outputs.npy", [*outputs, DDSAF(64, 0.01, 1e-6).process(far, mic)])
"""
# As systemd's MemoryDenyWriteExecute does: PR_SET_MDWE, PR_MDWE_REFUSE_EXEC_GAIN.
HARDEN = "import ctypes; assert ctypes.CDLL(None).prctl(65, 1, 0, 0, 0) == 0\n"
ONE_STEP = """
from echo_ddsaf.filters import LMS
lms = LMS(taps=1, mu=0.25)
lms.process([1.0], [1.0])
print(lms.weights[0])
"""


@pytest.fixture(scope="module")
def wheel(tmp_path_factory):
    if GIVEN_WHEEL:
        return Path(GIVEN_WHEEL)
    folder = tmp_path_factory.mktemp("dist")
    # None of these may reach the wheel.
    settings = {"ECHO_DDSAF_CHECK_BOUNDS": "1", "NUMBA_CPU_FEATURES": "-fma"}
    command = [sys.executable, "-m", "build", "--no-isolation", "--outdir", folder, ROOT]
    subprocess.run(command, env=os.environ | settings, check=True)
    (file,) = folder.glob("*.whl")
    return file


@pytest.fixture(scope="module")
def installed(wheel, tmp_path_factory):
    folder = tmp_path_factory.mktemp("site")
    with ZipFile(wheel) as archive:
        archive.extractall(folder)
    return folder


def python(site, folder, *arguments, status=0, **variables):
    usual = {k: v for k, v in os.environ.items() if not k.startswith(("NUMBA_", "ECHO_DDSAF_"))}
    variables |= {"PYTHONPATH": str(site), "NUMBA_CACHE_DIR": str(folder / "cache")}
    command = [sys.executable, *arguments]
    result = subprocess.run(
        command, cwd=folder, env=usual | variables, capture_output=True, text=True
    )
    assert result.returncode == status, result.stderr
    return result


def test_the_tag_names_this_platform_and_any_python(wheel, installed):
    tag = wheel.stem.split("-", 2)[2]
    assert tag.startswith("py3-none-")
    assert not tag.startswith("py3-none-linux")  # which PyPI refuses
    assert tag.endswith(platform.machine().lower())
    (description,) = installed.glob("*.dist-info/WHEEL")
    assert f"Root-Is-Purelib: false\nTag: {tag}\n" in description.read_text()


def test_the_weights_ship_with_their_credits_as_a_licence_file(installed):
    """The wheel is built from the sdist, so that holds them too."""
    folder = Path("echo_ddsaf", "canceller", "_suppressor")
    for name in ("suppressor.npz", "denoiser.npz", "CREDITS.md"):
        assert (installed / folder / name).read_bytes() == (ROOT / folder / name).read_bytes()
    (licences,) = installed.glob("*.dist-info/licenses")
    assert (licences / "LICENSE").exists()
    assert (licences / folder / "CREDITS.md").exists()


def test_a_first_block_imports_no_compiler_and_no_large_library(installed, tmp_path):
    result = python(installed, tmp_path, "-c", FIRST_BLOCK)
    assert (result.stdout.strip(), result.stderr) == ("", "")


def test_no_setting_compiles(installed, tmp_path):
    assert python(installed, tmp_path, "-c", OTHER_SETTINGS).stderr == ""


def test_demo_and_cancel_do_not_compile(installed, tmp_path):
    cancel = "cancel --far demo-output/demo-far.wav --mic demo-output/demo-before.wav -o clean.wav"
    for command in ("demo", cancel):
        result = python(installed, tmp_path, "-m", "echo_ddsaf", *command.split())
        assert "Compiling" not in result.stderr


def test_built_and_freshly_compiled_code_agree(installed, tmp_path, monkeypatch):
    scene = make_scene(far_speech(2), sparse_room(RATE, delay_ms=30), RATE)
    np.save(tmp_path / "pair.npy", [scene.mic + 0.1 * near_speech(2), scene.far])
    monkeypatch.chdir(tmp_path)
    exec(EVERY_ENTRY_POINT, {})
    fresh = np.load("outputs.npy")

    def built(**variables):
        assert python(installed, tmp_path, "-c", EVERY_ENTRY_POINT, **variables).stderr == ""
        return np.load("outputs.npy")

    if (installed / BUILT / "compiler").read_text() == f"numba {numba.__version__}":
        assert np.array_equal(built(), fresh)
    # Another LLVM may round differently, and so does SSE, which has no fused multiply-add.
    targets = built_targets(host_target().architecture)
    for target in targets[: targets.index(host_target()) + 1]:
        for expected, found in zip(fresh, built(NUMBA_CPU_NAME=target.cpu), strict=True):
            assert removed_db(expected, found - expected) > 80


@pytest.fixture
def edited(installed, tmp_path):
    site = shutil.copytree(installed, tmp_path / "site")
    source = site / "echo_ddsaf" / "filters" / "_kernels.py"
    source.write_text(source.read_text().replace("+ mu * gradient", "+ 2 * mu * gradient"))
    return site


def test_an_edited_source_refuses_the_built_code(edited, tmp_path):
    result = python(edited, tmp_path, "-c", ONE_STEP)
    assert float(result.stdout) == 0.5
    (line,) = result.stderr.splitlines()
    assert "built code does not fit" in line


def refusal(site, folder, *arguments):
    line = python(site, folder, *arguments, status=1).stderr.splitlines()[-1]
    assert line.startswith("echo_ddsaf._errors.EchoError: ")
    return line


def with_numpy(site, folder):
    """A path for `python -S`, which sees no other package."""
    (folder / "numpy-alone").mkdir()
    (folder / "numpy-alone" / "numpy").symlink_to(Path(np.__file__).parent)
    return f"{site}{os.pathsep}{folder / 'numpy-alone'}"


@on_linux
def test_the_streaming_classes_and_the_filters_need_only_numpy(installed, tmp_path):
    dump = "DuplexCanceller(dump='dump').capture(bytes(640))\n"
    program = f"{OTHER_SETTINGS}{dump}{ONE_STEP}import echo_ddsaf.integrations._link"
    result = python(with_numpy(installed, tmp_path), tmp_path, "-S", "-c", program)
    assert (float(result.stdout), result.stderr) == (0.25, "")


@on_linux
def test_code_that_does_not_fit_names_the_missing_compiler(edited, tmp_path):
    line = refusal(with_numpy(edited, tmp_path), tmp_path, "-S", "-c", ONE_STEP)
    assert "does not fit" in line
    assert "llvmlite is missing" in line


def test_an_install_of_bytecode_alone_finds_its_code(installed, tmp_path):
    """As a bundler leaves it."""
    site = shutil.copytree(installed, tmp_path / "site")
    python(site, tmp_path, "-m", "compileall", "-qb", site)
    for source in list(site.rglob("*.py")):
        source.unlink()
    result = python(site, tmp_path, "-c", FIRST_BLOCK + ONE_STEP)
    assert (float(result.stdout), result.stderr) == (0.25, "")


@on_linux
def test_a_damaged_library_is_named(installed, tmp_path):
    site = shutil.copytree(installed, tmp_path / "site")
    for library in (site / BUILT).glob("*.so"):
        library.write_bytes(b"")
    assert "install echo-ddsaf again" in refusal(site, tmp_path, "-c", ONE_STEP)


@pytest.fixture(scope="module")
def can_harden():
    if subprocess.run([sys.executable, "-c", HARDEN], capture_output=True).returncode:
        pytest.skip("this needs Linux 6.3 or newer")


def test_a_hardened_process_runs_the_built_code(can_harden, installed, tmp_path):
    result = python(installed, tmp_path, "-c", HARDEN + OTHER_SETTINGS + ONE_STEP)
    assert (float(result.stdout), result.stderr) == (0.25, "")


@pytest.mark.parametrize("is_cached", [False, True])
def test_a_hardened_process_refuses_to_make_code(can_harden, edited, tmp_path, is_cached):
    if is_cached:
        python(edited, tmp_path, "-c", ONE_STEP)
    assert "MemoryDenyWriteExecute" in refusal(edited, tmp_path, "-c", HARDEN + ONE_STEP)
