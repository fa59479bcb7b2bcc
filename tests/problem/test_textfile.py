from pathlib import Path

import pytest

from popas import InputError
from popas.problem.textfile import read_text

pytestmark = pytest.mark.usefixtures("outside_any_job")


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_every_way_of_saving_gives_the_same_text(encoding, end):
    Path("a").write_bytes(f"λ = 1{end}b = 2{end}".encode(encoding))
    assert read_text("a", limit=100) == "λ = 1\nb = 2\n"


@pytest.mark.parametrize(
    "data, message",
    [
        ("a\nÅ".encode("latin-1"), "line 2: the byte 0xc5 .* save it as UTF-8"),
        (b"ELF\0\0\0\0\1", "not a text"),
        (b"a" * 101, "limit of 100"),
    ],
)
def test_what_cannot_be_read_is_named(data, message):
    Path("a").write_bytes(data)
    with pytest.raises(InputError, match=message):
        read_text("a", limit=100)
