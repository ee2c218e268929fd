from pathlib import Path

import pytest

from analyzer.core.document import MAX_KEY_DEPTH, MAX_SIZE, parse_toml, read_text
from analyzer.errors import InputError

PATH = Path("bench.toml")


@pytest.mark.parametrize("shape", ["{} = 1", "[{}]", "[[{}]]", "x = {{ {} = 1 }}"])
@pytest.mark.parametrize("part", ["a", '"a.b"', " 'a' "])
def test_the_depth_of_a_key(shape, part):
    assert parse_toml(PATH, shape.format(".".join([part] * MAX_KEY_DEPTH)), 1)
    for depth in (MAX_KEY_DEPTH + 1, 20_000):
        with pytest.raises(InputError, match=r"bench\.toml:2: a key has more than the limit of 32"):
            parse_toml(PATH, "\n" + shape.format(".".join([part] * depth)), 1)


@pytest.mark.parametrize("quote", ['"', "'", '"""', "'''"])
def test_dots_in_strings_and_comments_are_no_keys(quote):
    dotted = ".".join(["11"] * 64)
    assert parse_toml(PATH, f"a = {quote}{dotted}{quote} # {dotted}", 1) == {"a": dotted}


@pytest.mark.parametrize(
    ("value", "message"),
    [("[" * 50_000, "too deeply"), ("9" * 50_000, "200 digits"), ("0x" + "9" * 5000, "200 digits")],
    ids="abc",
)
def test_huge_values(value, message):
    with pytest.raises(InputError, match=message):
        parse_toml(PATH, f"a = {value}", 1)


def test_the_size_of_a_file(tmp_path):
    (tmp_path / PATH).write_bytes(b"#" * MAX_SIZE)
    assert len(read_text(tmp_path / PATH)) == MAX_SIZE
    (tmp_path / PATH).write_bytes(b"#" * (MAX_SIZE + 1))
    with pytest.raises(InputError, match="larger than 4 MB"):
        read_text(tmp_path / PATH)
