import pytest

from analyzer.devices.settings import parse_assignments, spell
from analyzer.errors import InputError
from analyzer.formats.point_table import with_points
from tests.support import settings_of


def test_typed_spellings_give_the_json_types():
    typed = [
        "mode=Header_Tail",
        "fd=on",
        "can-id=0x7ff",
        "filter_ids=7ff, 0x0000abcd",
        "bitrate=250k",
        "tail=013",
    ]
    settings = settings_of("can316", parse_assignments(typed)).as_json()
    keys = ("mode", "fd", "can_id", "filter_ids", "bitrate", "tail")
    assert [settings[key] for key in keys] == ["header-tail", True, 2047, ["7FF", "0000ABCD"], 250_000, 13]


@pytest.mark.parametrize(
    "settings",
    [settings_of("usbcan", {"filter_id": 5}), settings_of("can316", {"filter_ids": ("123", "00000123")})],
)
def test_spelt_settings_read_back(settings):
    assert (
        settings.factory.replace(
            **with_points(parse_assignments(spell(k, v) for k, v in settings.as_json().items()))
        )
        == settings
    )


@pytest.mark.parametrize(
    "values",
    [
        {"packet_length": 511},
        {"id_offset": 8},
        {"mode": "transparent-id", "id_length": 3},
        {"filter_ids": ["800"]},
        {"filter_ids": ["12"]},
        {"filter_ids": [0x123]},
        {"filter_ids": [f"{n:03X}" for n in range(33)]},
        {"header": True},
    ],
    ids=str,
)
def test_values_outside_the_manuals_ranges_are_refused_by_name(values):
    with pytest.raises(InputError, match=list(values)[-1]):
        settings_of("can316", values)
