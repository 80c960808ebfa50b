import pytest

from schemas.encoding import decode_text

TEXT = 'name = "£10 café"\n'


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"])
def test_a_byte_order_mark_outranks_a_declared_charset(encoding):
    assert decode_text(f"\ufeff{TEXT}".encode(encoding), "latin-1") == TEXT


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be"])
def test_unicode_is_recognised_without_a_mark(encoding):
    assert decode_text(TEXT.encode(encoding)) == TEXT


def test_a_code_page_is_read_when_declared_and_never_guessed():
    saved = f"# first\n{TEXT}".encode("cp1252")
    assert decode_text(saved, "windows-1252").endswith(TEXT)
    with pytest.raises(ValueError, match="line 2 is not valid UTF-8; save it as UTF-8"):
        decode_text(saved)


@pytest.mark.parametrize("charset", ["klingon", "punycode", "unicode_escape", "base64", "a\0b"])
def test_only_character_sets_can_be_declared(charset):
    with pytest.raises(ValueError, match="is not known"):
        decode_text(b"abcd", charset)
