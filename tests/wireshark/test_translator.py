"""Python that is translated to Lua gives the same answers, above all where the two languages differ."""

import subprocess

import pytest

from dissectors.lua.syntax import UntranslatableError, literal
from dissectors.lua.translator import Program
from dissectors.lua.values import Value
from tests.support import require_tool

SHAPES = {0: (4, 5), 3: (6, 7)}
INPUTS = [(b"\0", 0), (b"\0\0\0", 1), (b"\x03\xff\x10ab", 3), (b"\xc8\x01\x02\x03", 200)]


def truth(data: bytes, n: int) -> int:
    return (n or 7) + (n and 100) + (1000 if data[1:] else 0) + (n > 2) + any(data) * 10


def offsets(data: bytes, n: int) -> int:
    return (
        data[0] + data[-1] * 256 + len(data[1:-1]) * 65536 + len(data[-2:] + bytes([n]) + data[:1]) * 1000000
    )


def bits(data: bytes, n: int) -> int:
    return (n & 0x38) + (n & 7) * 256 + (n >> 3) * 4096 + n // 7 + min(n, 5) + max(n, 5)


def tables(data: bytes, n: int) -> int:
    if n not in SHAPES:
        return n in (1, 2) or n in b"abcd\xc8"
    shape = SHAPES[n]
    return shape[0] * 10 + shape[1]


def loops(data: bytes, n: int) -> int:
    end = 0
    for byte in data:
        end += byte
    for step in (1, 2, 4):
        if step > n:
            break
        end += step
    for at in range(1, len(data)):
        end += at
    while end > 50:
        end -= 50
    return end + offsets(data, end)


@pytest.mark.parametrize("lua", ["lua5.2", "lua5.4"])
@pytest.mark.parametrize("function", [truth, offsets, bits, tables, loops])
def test_lua_agrees_with_python(lua, function):
    program = Program()
    call = program.call(function, [Value("data", bytes), Value("n")]).number
    script = f"""
        local byte, char, find, sub, floor, rules = string.byte, string.char, string.find, string.sub, math.floor, {{}}
        {program.source}
        for _, input in ipairs({literal(INPUTS)}) do
            local data, n = input[1], input[2]
            print(tostring({call}))
        end"""
    done = subprocess.run([require_tool(lua), "-"], input=script, capture_output=True, text=True, check=True)
    answers = [
        {"true": 1, "false": 0}.get(word) if word.isalpha() else float(word) for word in done.stdout.split()
    ]
    assert answers == [function(*arguments) for arguments in INPUTS]


def chained(n: int) -> bool:
    return 1 < n < 5


def skipping(n: int) -> int:
    for _ in range(n):
        continue
    return n


@pytest.mark.parametrize(("function", "quoted"), [(chained, "1 < n < 5"), (skipping, "continue")])
def test_what_has_no_translation_is_quoted(function, quoted):
    with pytest.raises(UntranslatableError, match=f"`{quoted}` cannot"):
        Program().call(function, [Value("n")])
