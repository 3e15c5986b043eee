import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from unlag.errors import InputError
from unlag.quantity import format_quantity, parse_quantity


@pytest.mark.parametrize(
    ("text", "unit", "value"),
    [
        ("1ms", "s", 1e-3),
        ("300us", "s", 3e-4),
        ("300 µs", "s", 3e-4),
        ("300μs", "s", 3e-4),
        (" 1e-3 ", "s", 1e-3),
        (".5", "s", 0.5),
        ("2min", "s", 120),
        ("1.5 h", "s", 5400),
        ("100k", "Hz", 1e5),
        ("100kHz", "Hz", 1e5),
        ("100 kS/s", "Hz", 1e5),
        ("1MHz", "Hz", 1e6),
        ("1mHz", "Hz", 1e-3),
        ("5mV", "V", 5e-3),
        ("−1.5V", "V", -1.5),
        (0.25, "", 0.25),
    ],
)
def test_quantities_as_people_write_them(text, unit, value):
    assert parse_quantity(text, unit, "--flag") == value


@pytest.mark.parametrize(
    "text", ["", "fast", "1 kHz", "5V", "nan", "inf", "1e999", "1ms 2ms", "1,5ms", "1..2"]
)
def test_what_is_not_a_time_is_refused_by_name(text):
    with pytest.raises(InputError, match=r"--tau.*not a time") as refusal:
        parse_quantity(text, "s", "--tau")
    assert ("comma" in refusal.value.remedy) == ("," in text)


@pytest.mark.parametrize(
    ("value", "unit", "text"),
    [
        (3e-4, "s", "300 µs"),
        (0.99999, "s", "1 s"),
        (2000, "s", "2000 s"),
        (0.5, "S/s", "0.5 S/s"),
        (125e3, "Hz", "125 kHz"),
        (-0.005, "V", "-5 mV"),
        (0, "V", "0 V"),
    ],
)
def test_formatting(value, unit, text):
    assert format_quantity(value, unit) == text


@settings(derandomize=True, deadline=None)
@given(st.floats(1e-15, 1e15), st.sampled_from(["s", "Hz", "V"]))
def test_what_is_printed_can_be_typed(value, unit):
    assert parse_quantity(format_quantity(value, unit), unit, "") == pytest.approx(value, rel=6e-4, abs=0)
