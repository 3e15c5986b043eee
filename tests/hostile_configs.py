"""Configs that a board must refuse: damaged in passing, or wrong on purpose with a good checksum."""

import base64
import struct
from dataclasses import replace
from zlib import crc32

import numpy as np
import pytest

from unlag.link.repl import RemoteError
from unlag.resources import config_format

CANARY = "canary"
_PAYLOAD = f"__import__('builtins').{CANARY} = 1".encode()
_WRONG_TYPES = [
    "None",
    "1.5",
    "[1, 2]",
    "{'gain': 1}",
    "'not base64!'",
    "'é'",
    "object()",
    "b'\\xff' * 9",
    "''",
]


def sealed(body):
    return body + struct.pack("<I", crc32(body))


def hostile_arguments(config, count, seed):
    """Yields Python expressions for `apply`'s first argument. None of them is a config that may run."""
    rng = np.random.default_rng(seed)
    good = config.pack()
    makers = [
        _truncated,
        _flipped,
        _huge,
        _out_of_range,
        _text_for_a_number,
        _wrong_answer,
        _wrong_stage,
        _wrong_table,
        _other_data,
    ]
    for index in range(count):
        if index % 20 == 19:
            yield _WRONG_TYPES[index // 20 % len(_WRONG_TYPES)]
        else:
            yield repr(base64.b64encode(makers[index % len(makers)](config, good, rng)).decode())


def _truncated(config, good, rng):
    cut = good[: rng.integers(len(good) - 4)]
    return sealed(cut) if rng.random() < 0.5 else cut


def _flipped(config, good, rng):
    damaged = bytearray(good)
    for bit in rng.choice(8 * len(good), rng.integers(1, 4), replace=False):
        damaged[bit // 8] ^= 1 << bit % 8
    return bytes(damaged)


def _with_word(good, index, raw):
    return sealed(good[: 8 + 4 * index] + raw + good[12 + 4 * index : -4])


def _huge(config, good, rng):
    fields, parts = config_format.LAYOUTS[config.version]
    names = [name for name, _, _ in fields + parts]
    name = rng.choice([*names[len(fields) :], "block", "ticks", "delay", "samples"])
    size = int(rng.choice([2**31 - 1, 2**30, 2**24 + 1, -1, -(2**31)]))
    if name == "delay":
        return replace(config, stages=((0, size, *config.stages[0][2:]),)).pack()
    if name == "samples":
        return replace(config, vector=struct.pack("<4i", size, 0, 0, 0)).pack()
    return _with_word(good, names.index(name), struct.pack("<i", size))


def _out_of_range(config, good, rng):
    index = int(rng.integers(len(config_format.LAYOUTS[config.version][0])))
    _, least, greatest = config_format.FIELDS[index]
    beyond = int(rng.integers(1, 1000))
    return _with_word(
        good, index, struct.pack("<i", least - beyond if rng.random() < 0.5 else greatest + beyond)
    )


def _text_for_a_number(config, good, rng):
    at = 8 + 4 * int(rng.integers(len(config_format.LAYOUTS[config.version][0]) - 1))
    return sealed(good[:at] + _PAYLOAD + good[at + len(_PAYLOAD) : -4])


def _wrong_answer(config, good, rng):
    """Well formed, but not what the host proved and tested."""
    changes = [
        {"gain": config.gain * 2},
        {"invert": 1},
        {"expected_crc": config.expected_crc ^ 1},
        {"offset": config.offset + 999},
    ]
    changes += [{"chip": 2}, {"output_pin": config.input_pin}, {"high": config.levels + 1}, {"vector": b""}]
    # Only some reach the self-test, which is slow.
    return replace(config, **changes[rng.integers(4) if rng.random() < 0.1 else rng.integers(4, 8)]).pack()


def _wrong_stage(config, good, rng):
    kind, m, a, b, c, shift = config.stages[0]
    stages = [
        [(7, m, a, b, c, shift)],
        [(kind, 0, a, b, c, shift)],
        [(kind, m, 2**31 - 1, b, c, shift)],
        [(kind, m, a, b, c, 31)],
        [(kind, m, a, b, c, -1)],
        [(config_format.SMOOTH, 0, 1, 0, 4, 0)],
        [(config_format.SMOOTH, 0, 1, 0, 4, 0), config.stages[0]],
        [config.stages[0]] * 13,
        [(kind, 4000, a, b, c, shift)] * 2,
        [],
    ]
    return replace(config, stages=tuple(stages[rng.integers(len(stages))])).pack()


def _wrong_table(config, good, rng):
    """Each would have the board read or write outside a table."""
    changes = [{"widths": (row,)} for row in [(4096, 1, 1), (-1, 1, 1), (0, 0, 1), (0, -8, 1), (0, 1, 2**16)]]
    changes += [{"knots": (0,)}, {"knots": (0, 1, 2), "knot_bits": 1}, {"knots": (0,) * 600}]
    changes += [
        {"vector": struct.pack("<4i", 1, *row)} for row in [(4096, 0, 0), (4095, 1, 0), (0, 0, 2**30)]
    ]
    return replace(config, **changes[rng.integers(len(changes))]).pack()


def _other_data(config, good, rng):
    others = [
        _PAYLOAD,
        b'{"gain": "' + _PAYLOAD + b'"}',
        rng.bytes(int(rng.integers(400))),
        sealed(b"UNLG" + struct.pack("<i", config_format.VERSION + 1) + good[8:-4]),
        good + b"\0",
    ]
    return others[rng.integers(len(others))]


def assert_all_refused(device, config, count, seed):
    """Each is refused with a reason, nothing in it is executed, and the running design carries on."""
    before = device.config()
    for argument in hostile_arguments(config, count, seed):
        with pytest.raises(RemoteError) as refusal:
            device.call(f"api.apply({argument}, True)")
        assert refusal.value.kind == "Refused", argument
    assert not device.repl.evaluate(f"hasattr(__import__('builtins'), {CANARY!r})")
    state = device.status()
    assert (state.running, state.missed, device.config()) == (True, 0, before)
