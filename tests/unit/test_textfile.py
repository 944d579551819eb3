import codecs

import pytest

from dispatcher.common.textfile import NotText, decode

TEXT = "name,note\nZoë,日本語 🙂\nno,007\n"
WIDE = ["utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"]


@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("mark", ["", "\ufeff"], ids=["no-bom", "bom"])
@pytest.mark.parametrize("encoding", ["utf-8", *WIDE])
def test_every_unicode_form_reads_the_same(encoding, mark, ending):
    assert decode((mark + TEXT.replace("\n", ending)).encode(encoding)) == TEXT


@pytest.mark.parametrize("encoding", WIDE)
@pytest.mark.parametrize("text", ["a", "ab", "# Настройки диспетчера заданий\n"])
def test_wide_text_that_begins_with_ascii_needs_no_bom(text, encoding):
    assert decode(text.encode(encoding)) == text


@pytest.mark.parametrize("data", [b"", codecs.BOM_UTF8, codecs.BOM_UTF16_LE])
def test_an_empty_file_is_empty_text(data):
    assert decode(data) == ""


def test_a_code_page_is_not_guessed_and_its_line_is_named():
    with pytest.raises(NotText, match=r"line 5001: .*UTF-8"):
        decode(b"plain\n" * 5000 + "café\n".encode("cp1252"))


def test_a_truncated_wide_file_is_refused():
    with pytest.raises(NotText, match="line 2"):
        decode("one\ntwo".encode("utf-16")[:-1])
