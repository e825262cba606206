"""A private sound server with no hardware, for the live tests and the live benchmark.

Its sink `room` is the loudspeaker and `room.monitor` the microphone, so all that is played comes
back as an echo. Another program playing into `room` is a near-end talker.
"""

import os
import shutil
import signal
import subprocess
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path

import numpy as np

PROGRAMS = {
    "pulseaudio": ["pulseaudio", "pactl", "pacat"],
    "pipewire": ["pipewire", "pipewire-pulse", "wireplumber", "pactl", "pacat"],
}
ARRAY_MAP = "front-left,front-right,rear-left,rear-right,front-center,lfe"  # ALSA's order
ODD_NAME = """Bob's "USB" $(mic) [bold]"""

# Replaces ALSA's whole configuration, so that PortAudio finds no real sound card.
ALSA_CONFIG = r"""
pcm.default { type pulse }
pcm.pulse { type pulse }
pcm.array { type pulse device array.monitor }
pcm."Bob's \"USB\" $(mic) [bold]" { type pulse }
"""
# WirePlumber's usual policy, without its search for hardware.
WIREPLUMBER_MAIN = """
load_module("metadata")
default_access.properties["enable-flatpak-portal"] = false
default_access.enable()
device_defaults.enable()
stream_defaults.enable()
load_script("suspend-node.lua")
"""
WIREPLUMBER_SCRIPTS = {
    "main.lua.d/90-enable-all.lua": WIREPLUMBER_MAIN,
    "bluetooth.lua.d/90-enable-all.lua": "",
    # Otherwise the streams that make up the room leave it with the default, if it ever is that.
    "policy.lua.d/50-stay.lua": 'default_policy.policy["follow"] = false',
}


def missing_programs(kind):
    return [name for name in PROGRAMS[kind] if shutil.which(name) is None]


def wait_until(condition, what, timeout_s=60):
    deadline = time.monotonic() + timeout_s
    while not (result := condition()):
        if time.monotonic() > deadline:
            raise TimeoutError(f"waited {timeout_s} s for {what}")
        time.sleep(0.05)
    return result


class SoundServer:
    """Programs reach it, and no other server, with `environment()`."""

    def __init__(self, folder):
        self.folder = folder
        self.processes = []
        self.variables = {
            "HOME": str(folder),
            "XDG_CACHE_HOME": os.environ.get("XDG_CACHE_HOME") or str(Path.home() / ".cache"),
            "XDG_RUNTIME_DIR": str(folder),
            "XDG_CONFIG_HOME": str(folder / "config"),
            "XDG_STATE_HOME": str(folder / "state"),
            "PULSE_RUNTIME_PATH": str(folder / "pulse"),
            "PULSE_SERVER": f"unix:{folder}/pulse/native",
            "PULSE_COOKIE": str(folder / "cookie"),
            "PIPEWIRE_RUNTIME_DIR": str(folder),
            "PIPEWIRE_REMOTE": "pipewire-0",
            "ALSA_CONFIG_PATH": str(folder / "alsa.conf"),
            "JACK_DEFAULT_SERVER": folder.name,
            "DBUS_SESSION_BUS_ADDRESS": "disabled:",
            "DBUS_SYSTEM_BUS_ADDRESS": "disabled:",
        }
        (folder / "alsa.conf").write_text(ALSA_CONFIG)

    def environment(self):
        outer = {key: value for key, value in os.environ.items() if not key.startswith("PULSE_")}
        return outer | self.variables

    def spawn(self, *command, **options):
        """Start a program that ends with the server at the latest."""
        process = subprocess.Popen(list(map(str, command)), env=self.environment(), **options)
        self.processes.append(process)
        return process

    def start(self, kind, rate):
        self.kind, self._rate = kind, rate
        self.launch()
        for role, name in ("sink", "room"), ("source", "room.monitor"):
            wait_until(lambda role=role, name=name: self.set_default(role, name), "the default")

    def launch(self):
        """Start the daemons, for the first time or after `crash`, and plug in the room."""
        quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        if self.kind == "pulseaudio":
            options = "-n", "--daemonize=no", "--exit-idle-time=-1", "--disable-shm"
            modules = "-L", "module-native-protocol-unix", "-L", "module-stream-restore"
            self.daemons = [self.spawn("pulseaudio", *options, *modules, **quiet)]
        else:
            config = self.folder / "config/wireplumber"
            for name, script in WIREPLUMBER_SCRIPTS.items():
                (config / name).parent.mkdir(parents=True, exist_ok=True)
                (config / name).write_text(script)
            (self.folder / "pipewire-0").unlink(missing_ok=True)
            self.daemons = [self.spawn("pipewire", **quiet)]
            wait_until((self.folder / "pipewire-0").exists, "PipeWire")
            self.daemons += [
                self.spawn(name, **quiet) for name in ("wireplumber", "pipewire-pulse")
            ]
        wait_until(lambda: self.pactl("info", check=False), "the sound server")
        self.add_sink("room", self._rate)

    def crash(self):
        for daemon in self.daemons:
            daemon.kill()
            daemon.wait()

    def defaults(self):
        """The names of the default source and sink."""
        return tuple(self.pactl(f"get-default-{role}").strip() for role in ("source", "sink"))

    def set_default(self, role, name):
        self.pactl(f"set-default-{role}", name, check=False)
        return self.pactl(f"get-default-{role}", check=False).strip() == name

    def add_sink(self, name, rate=48_000):
        """Returns the number of its module."""
        options = f"sink_name={name}", f"rate={rate}", "channels=1", "norewinds=1"
        return self.pactl("load-module", "module-null-sink", *options).strip()

    def add_array(self):
        """A six-channel microphone, `array.monitor`. It hears what `play_array` plays."""
        options = "sink_name=array", "rate=16000", "channels=6", f"channel_map={ARRAY_MAP}"
        self.pactl("load-module", "module-null-sink", *options, "norewinds=1")
        wait_until(lambda: "array.monitor" in self.pactl("list", "short", "sources"), "the array")

    def play_array(self, frames):
        (path := self.folder / "array.raw").write_bytes(np.asarray(frames, "<f4").tobytes())
        layout = "--channels=6", f"--channel-map={ARRAY_MAP}"
        return self.spawn("paplay", *_raw("array", 16_000, latency_ms=300), *layout, path)

    def plug(self, role, name):
        """A "source" that hears the room or a "sink" that plays into it. Returns its module."""
        master = "room.monitor" if role == "source" else "room"
        options = f"{role}_name={name}", f"master={master}", "channels=1"
        module = self.pactl("load-module", f"module-remap-{role}", *options).strip()
        listing = "list", "short", f"{role}s"
        wait_until(lambda: name.strip('"') in self.pactl(*listing), name)
        return module

    def pactl(self, *arguments, check=True):
        return subprocess.run(
            ["pactl", *arguments],
            env=self.environment(),
            capture_output=True,
            text=True,
            timeout=30,
            check=check,
        ).stdout

    def play(self, samples, rate, sink="room"):
        """Start playing mono audio from another program."""
        with tempfile.NamedTemporaryFile(dir=self.folder, delete=False) as file:
            file.write(np.asarray(samples, "<f4").tobytes())
        return self.spawn(
            "paplay", *_raw(sink, rate, latency_ms=300), file.name, stderr=subprocess.DEVNULL
        )

    def record(self, source, rate, latency_ms=100, **options):
        """Start recording mono float32 to the program's standard output."""
        return self.spawn("parec", *_raw(source, rate, latency_ms), **options)

    def stop(self):
        for process in reversed(self.processes):
            process.send_signal(signal.SIGKILL)
            with process:  # waits, and closes its pipes
                pass


def _raw(device, rate, latency_ms):
    layout = "--raw", "--format=float32le", "--channels=1", f"--rate={rate}"
    return *layout, f"--device={device}", f"--latency-msec={latency_ms}"


@contextmanager
def sound_server(kind="pulseaudio", rate=48_000):
    # Not under pytest's folder, whose path can be too long for a socket.
    with tempfile.TemporaryDirectory(prefix="sound-") as folder:
        server = SoundServer(Path(folder))
        try:
            server.start(kind, rate)
            yield server
        finally:
            server.stop()
