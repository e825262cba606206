"""`--make-default` must not overwrite a choice that the user makes while it looks at the server."""

import pytest

from echo_ddsaf.live._devices import Device
from echo_ddsaf.live._virtual import MIC, SPEAKER
from echo_ddsaf.live._virtual._devices import VirtualDevices

NAMES = {"input": ["desk_mic", MIC], "output": ["desk", "hall", SPEAKER, "echo_ddsaf_clean"]}


class Server:
    """The user chooses the hall just before the listing with this number."""

    is_pipewire = False

    def __init__(self):
        self.defaults = {"input": "desk_mic", "output": "desk"}
        self.listings_left = -1

    def devices(self, direction):
        if self.listings_left == 0:
            self.defaults["output"] = "hall"
        self.listings_left -= 1
        return [
            Device(0, name, name, direction, 1, 48_000, name in self.defaults.values())
            for name in NAMES[direction]
        ]

    def current(self, device):
        return device

    def set_level(self, device, level):
        return device

    def clients(self, direction):
        return []

    def modules(self):
        return dict(enumerate(f"sink_name={name}" for name in (*NAMES["output"], MIC)))

    def set_default(self, direction, name):
        self.defaults[direction] = name


@pytest.mark.parametrize("listing", range(8))
def test_a_new_default_is_followed_whenever_it_is_chosen(listing, tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path))
    server, devices = Server(), VirtualDevices(None, None, make_default=True, wait=False)
    devices._is_cleared, devices._rate = True, 48_000
    assert devices._maintain(server).speaker.name == "desk"
    server.listings_left = listing
    routes = [devices._maintain(server) for _ in range(3)]
    assert routes[-1].speaker.name == "hall"
    assert server.defaults == {"input": MIC, "output": SPEAKER}
