import pytest

from echo_ddsaf import EchoError
from echo_ddsaf.live._devices import Device, choose

DEVICES = [
    Device(0, "USB mic", "MME", "input", 1, 48_000, False),
    Device(1, "USB mic 2", "MME", "input", 1, 48_000, True),
    Device(4, "Array (2- Realtek)", "MME", "input", 2, 48_000, False),
    Device(7, "Array (2- Realtek)", "WASAPI", "input", 2, 48_000, False),
]


@pytest.mark.parametrize(
    ("wanted", "number"), [(None, 1), (0, 0), ("4", 4), ("usb MIC", 0), ("mic 2", 1), ("wasapi", 7)]
)
def test_by_number_whole_name_or_part(wanted, number):
    assert choose(wanted, DEVICES, "input").number == number


@pytest.mark.parametrize(
    ("wanted", "cause", "choices"),
    [
        ("usb", "several", 2),
        ("Array (2- Realtek)", "several", 2),
        (2, "no input", 4),
        (".*", "no", 4),
    ],
)
def test_a_wrong_or_ambiguous_one_lists_the_choices(wanted, cause, choices):
    with pytest.raises(EchoError, match=f"^{cause}") as caught:
        choose(wanted, DEVICES, "input")
    assert sum(str(device) in str(caught.value) for device in DEVICES) == choices
