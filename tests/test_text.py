import os

import numpy as np
import pytest

from fem_meanres.errors import InputError
from fem_meanres.text import MAX_TEXT_BYTES, read_text

UNICODE = ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"]


@pytest.fixture
def path(tmp_path):
    return tmp_path / "entrée 1.txt"


@pytest.mark.parametrize("encoding", UNICODE)
@pytest.mark.parametrize("mark", ["", "\ufeff"])
def test_random_text_survives_any_encoding_and_line_end(path, encoding, mark):
    rng = np.random.default_rng(0)
    for newline in ["\n", "\r\n", "\r"] * 10:
        text = "a = 1" + "".join(rng.choice(list("abc 019=,;\t\néω"), rng.integers(200)))
        path.write_bytes((mark + text.replace("\n", newline)).encode(encoding))
        assert read_text(path) == text


def test_windows_code_page(path):
    path.write_bytes("# 20 °C – entrée\r\n\x1a".encode("cp1252"))
    assert read_text(path) == "# 20 °C – entrée\n"


def test_empty_file(path):
    path.touch()
    assert read_text(path) == ""


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b"PK\x03\x04\x14\x00\x06\x00", "binary"),
        (bytes(64), "binary"),
        (np.arange(50).tobytes(), "binary"),
        ("r,u\n0,1".encode("utf-16")[:-1], "cut short"),
    ],
)
def test_what_is_not_text_is_refused(path, data, cause):
    path.write_bytes(data)
    with pytest.raises(InputError, match=f"entrée 1.txt.*{cause}"):
        read_text(path)


def test_what_is_not_a_file_is_refused(path):
    with pytest.raises(InputError, match="does not exist"):
        read_text(path)
    with pytest.raises(InputError, match="is a directory"):
        read_text(path.parent)
    os.mkfifo(path)
    with pytest.raises(InputError, match="pipe"):
        read_text(path)


def test_size_limit(path):
    path.write_text("12345")
    assert read_text(path, limit=5) == "12345"
    os.truncate(path, MAX_TEXT_BYTES + 1)
    with pytest.raises(InputError, match=f"limit.*{MAX_TEXT_BYTES:,}"):
        read_text(path)
