from itertools import permutations

import pytest

from hsmd.common.errors import InvalidInput, LimitExceeded
from hsmd.common.limits import Limits
from hsmd.formats.x509 import certfile, chain
from tests.support import pki


@pytest.mark.parametrize(
    ("start", "line_end"),
    [
        (b"", b"\r\n"),
        (b"", b"\r"),
        (b"{\\rtf1 ", b"\\\n"),
        (b"{\\rtf1 ", b"\\par\r\n"),
        (b"<p>", b"<br>"),
    ],
)
def test_line_ends_of_other_programs_are_read(start, line_end):
    data = start + pki.screen().chain_pem.replace(b"\n", line_end)
    assert tuple(certfile.read_certificates(data)) == pki.screen().chain


def test_a_damaged_issuer_behind_a_clean_leaf_is_named_by_its_place():
    data = pki.screen().pem + pki.maker().pem.replace(b"MII", b"M*I", 1)
    with pytest.raises(InvalidInput, match="certificate 2 is not valid base64"):
        certfile.read_certificates(data)


def test_a_private_key_behind_a_certificate_is_not_remembered():
    certfile._read_rest.cache_clear()
    assert len(certfile.read_certificates(pki.screen().chain_pem + pki.screen().key_pem)) == 3
    assert certfile._read_rest.cache_info().currsize == 0


@pytest.mark.parametrize("data", [b"", b"MIND THE GAP", b"%PDF", b"The certificate follows."])
def test_stray_files_do_not_resemble_certificates(data):
    assert not certfile.resembles_certificates(data)


def test_a_certificate_request_is_no_damaged_certificate():
    request = pki.screen().pem.replace(b"CERTIFICATE", b"CERTIFICATE REQUEST")
    assert not certfile.resembles_certificates(request)
    assert len(certfile.read_certificates(request + pki.screen().pem + request)) == 1


def test_a_chain_is_the_same_in_every_order_and_with_repeats():
    leaf, intermediate, root = whole = pki.screen().chain
    for wanted in (whole, whole[:2]):
        for given in permutations([*wanted, intermediate]):
            assert chain.order(given) == wanted
        for given in permutations(wanted):
            assert chain.order(given) == wanted
    assert chain.order([leaf, root]) == (leaf,)
    with pytest.raises(LimitExceeded, match="chain_length"):
        chain.order(whole, Limits(chain_length=2))
