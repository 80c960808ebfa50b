import base64
import random
from decimal import Decimal

import msgspec
import pytest

from gateway.store import (
    CannotDecrypt,
    Encryptor,
    StoreRefused,
    StoreSettings,
    generate_key,
    pack,
    unpack,
)

KEY = generate_key()
REMOTE = {"url": "redis://127.0.0.1", "encryption_keys": [KEY]}


class Record(msgspec.Struct):
    name: str
    amount: Decimal


def test_records_survive_packing_and_shrink():
    records = [Record("café", Decimal("12.50"))] * 1000
    assert unpack(pack(records), list[Record]) == records
    assert len(pack(records)) < len(msgspec.msgpack.encode(records)) / 10


def test_a_record_from_a_newer_release_is_refused():
    with pytest.raises(StoreRefused, match="Upgrade the gateway"):
        unpack(b"\x04" + pack(1)[1:], int)


def test_an_encrypted_value_decrypts_only_intact_with_its_key_and_context():
    encryptor = Encryptor([KEY], b"secret")
    encrypted = encryptor.encrypt(b"code 1234", "order 1")
    assert b"1234" not in encrypted
    assert encrypted != encryptor.encrypt(b"code 1234", "order 1")
    assert encryptor.decrypt(encrypted, "order 1") == b"code 1234"
    with pytest.raises(CannotDecrypt):
        encryptor.decrypt(encrypted, "order 2")
    with pytest.raises(CannotDecrypt, match=r"store\.encryption_keys"):
        Encryptor([generate_key()], b"secret").decrypt(encrypted, "order 1")
    for n in range(len(encrypted)):
        for damaged in (
            encrypted[:n],
            encrypted[:n] + bytes([encrypted[n] ^ 1]) + encrypted[n + 1 :],
        ):
            with pytest.raises(CannotDecrypt):
                encryptor.decrypt(damaged, "order 1")


def test_digests_differ_by_secret_purpose_and_where_the_parts_divide():
    encryptor = Encryptor([KEY], b"secret")
    inputs = [("a", "bc"), ("ab", "c"), ("a", "b", "c"), ("a", "bc", ""), ("b", "bc")]
    digests = {encryptor.digest(*parts) for parts in inputs}
    digests.add(Encryptor([KEY], b"another").digest("a", "bc"))
    assert [len(digest) for digest in digests] == [32] * 6


def test_a_key_may_use_either_base64_alphabet():
    raw = b"\xfb\xff" * 16
    encrypted = Encryptor([base64.b64encode(raw).decode()], b"").encrypt(b"x", "")
    assert Encryptor([base64.urlsafe_b64encode(raw).decode()], b"").decrypt(encrypted, "") == b"x"


@pytest.mark.parametrize(
    ("fields", "key"),
    [
        ({"url": "redis://127.0.0.1"}, "encryption_keys"),
        ({"encryption_keys": [KEY, "hunter2"]}, r"encryption_keys\[1\]"),
        (REMOTE | {"url": "http://:hunter2@127.0.0.1"}, "url"),
        (REMOTE | {"url": "redis://:hunter2/@127.0.0.1"}, "url"),
        (REMOTE | {"url": "redis://127.0.0.1?ssl=true"}, "url"),
        (REMOTE | {"url": "redis://127.0.0.1/1", "cluster": True}, "url"),
        (REMOTE | {"url": "redis://:hunter2@127.0.0.1", "password": "x"}, "password"),
        (REMOTE | {"tls_ca_file": "ca.pem"}, "tls_ca_file"),
        (REMOTE | {"tls": True, "tls_key_file": "key.pem"}, "tls_key_file"),
        (REMOTE | {"username": "gateway"}, "username"),
        (REMOTE | {"sentinels": ["127.0.0.1:26379"]}, "sentinels"),
        (REMOTE | {"sentinel_service": "rewards"}, "sentinel_service"),
        (REMOTE | {"cluster_nodes": ["127.0.0.1:7000"]}, "cluster_nodes"),
        (REMOTE | {"replicas": -1}, "replicas"),
        ({"sentinels": ["127.0.0.1"]}, r"sentinels\[0\]"),
        ({"sentinels": ["127.0.0.1:26379"], "encryption_keys": [KEY]}, "sentinel_service"),
        ({"cluster": True}, "cluster"),
        ({"durable_service": True}, "durable_service"),
        (REMOTE | {"tls_server_name": "store.example.com"}, "tls_server_name"),
        (REMOTE | {"tls": True, "tls_server_name": "store.example.com:6379"}, "tls_server_name"),
        ({"timeout": 0}, "timeout"),
        ({"key_prefix": "{rg}"}, "key_prefix"),
    ],
)
def test_a_mistake_in_the_settings_names_its_key(fields, key):
    with pytest.raises(ValueError, match=rf"^store\.{key} ") as mistake:
        StoreSettings(**fields)
    assert "hunter2" not in str(mistake.value)


def test_settings_do_not_show_their_secrets():
    settings = StoreSettings(url="redis://:hunter2@127.0.0.1", encryption_keys=[KEY])
    for shown in (repr(settings), str(settings.__rich_repr__())):
        assert "hunter2" not in shown
        assert KEY not in shown


@pytest.mark.parametrize("size", [0, 65_531, 65_532, 65_533, 200_000])
def test_a_value_that_is_not_compressed_has_the_same_format(size):
    text = "x" * size
    assert unpack(packed := pack(text, compress=False), str) == text
    assert len(packed) > size


def test_whatever_is_compressed_is_read_back_whole():
    rng = random.Random(1)
    words = [b"fulfilment_id", b'"status":"queued",', *(rng.randbytes(n) for n in range(1, 400))]
    for count in [*range(200), 1000, 5000]:
        value = b"".join(rng.choices(words[: rng.choice([2, 20, 400])], k=count))
        assert unpack(pack(value), bytes) == value
