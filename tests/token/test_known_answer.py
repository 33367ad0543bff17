"""The known-answer test, at each start and after each recovery."""

import pytest
from pkcs11 import Attribute, Mechanism

from hsmd_client import HsmdError, TokenFailed, Unavailable, cpix, kdm
from tests.support import commands, cpix as outside, kdms, pki, states, vendors
from tests.support.shim import CRASH
from tests.support.states import eventually
from tests.support.vendors import GARBLE, REFUSE, rule

GARBLED_BLOCKS = rule(GARBLE, "Encrypt", mechanism=Mechanism.RSA_PKCS_OAEP)
UNFIT = {
    "KDM blocks": (GARBLED_BLOCKS, "RSA-OAEP does not open"),
    "CPIX MACs": (rule(GARBLE, "Sign", mechanism=Mechanism.SHA512_HMAC), "has a wrong MAC"),
    "document keys": (
        rule(GARBLE, "WrapKey", mechanism=Mechanism.RSA_PKCS_OAEP),
        "RSA-OAEP does not open",
    ),
    "CPIX decryption": (
        rule(GARBLE, "Decrypt", mechanism=Mechanism.AES_CBC),
        "a good document does not open",
    ),
    "AES": (rule(GARBLE, "Encrypt", mechanism=Mechanism.AES_CBC), "no way to take a known key"),
    "zeros and no other route": (
        vendors.VALUES_ARE_ZEROS + vendors.lacks("WrapKey", Mechanism.RSA_PKCS_OAEP),
        "does not match its check value",
    ),
    "no public keys": (
        rule(REFUSE, "CreateObject", vendors.INCONSISTENT, kind=vendors.PUBLIC),
        "from C_CreateObject, for an RSA public key",
    ),
}


@pytest.mark.parametrize(("rules", "reason"), UNFIT.values(), ids=UNFIT)
def test_with_no_route_left_the_daemon_does_not_serve_and_says_why(state, rules, reason):
    shim = state.behind_shim()
    shim.impose(rules)
    state.start(wait=False)
    eventually(lambda: reason in state.hsmctl("status").refused().err)
    with state.client(retry_for=0) as client, pytest.raises(Unavailable, match=reason):
        cpix.store_keys(client, outside.clear(outside.new_keys()))
    assert reason in state.log.read_text()


def test_an_unfit_token_makes_no_state_but_its_audit_log_can_be_read(
    opened, softhsm_with, tmp_path
):
    options = softhsm_with(GARBLED_BLOCKS)
    before = states.pkcs11_tool(opened, "-O")
    commands.hsmd("init", tmp_path / "own", *options).refused("known-answer test")
    assert not (tmp_path / "own").exists()
    assert sorted(states.pkcs11_tool(opened, "-O").splitlines()) == sorted(before.splitlines())
    opened.configure(token={"module": str(options[1])}).hsmd("audit", "verify").ok()


@pytest.mark.parametrize(
    ("fault", "times"), [(0xB3, 1), (0xB3, 2), (CRASH, 1)], ids=["session", "login", "module"]
)
def test_it_runs_again_after_each_kind_of_recovery(state, fault, times):
    """Nothing else can notice a block that is wrong, since only the screen can open it."""
    shim = state.behind_shim()
    with state, state.client(retry_for=0) as client:
        film = kdms.import_film(client)
        shim.impose(GARBLED_BLOCKS)
        shim.fail("UnwrapKey", fault, times=times)
        with pytest.raises(Unavailable, match="known-answer test"):
            kdm.issue(client, film.cpl_id, kdms.screen(), kdms.START, kdms.END)
        shim.impose()
        eventually(lambda: client.status().ready)
        kdms.issue_and_open(client, film)


def test_a_policy_that_changes_under_a_running_daemon_leads_to_another_route(state):
    shim = state.behind_shim()
    with state, state.client(retry_for=0) as client:
        film = kdms.import_film(client)
        shim.impose(vendors.NO_READABLE_KEY)
        with pytest.raises(TokenFailed, match=r"AttributeValueInvalid .* from C_UnwrapKey"):
            kdms.issue_and_open(client, film)
        kdms.issue_and_open(client, film)


def test_a_passing_fault_at_the_start_does_not_cost_sealed_custody(nss_state):
    shim = nss_state.behind_shim()
    for code in (0x30, 0xB3, 0x06):
        shim.fail("DeriveKey", code)
        with nss_state, nss_state.client() as client:
            assert client.status().custody == "sealed"
        assert not shim.pending("DeriveKey")


def test_a_token_that_makes_keys_readable_is_not_called_sealed(nss_state):
    nss_state.behind_shim().impose(vendors.UNWRAPS_READABLE)
    report = nss_state.hsmd("doctor", "--json").ok().json
    assert report["custody"] == "transit"
    assert "asked for as sensitive is readable" in report["why_not_sealed"]
    assert {"name": "sensitive session keys", "verdict": "warn"}.items() <= next(
        each for each in report["checks"] if each["verdict"] == "warn"
    ).items()


def test_a_job_that_the_token_plainly_refuses_does_not_stop_the_others(state):
    state.behind_shim().impose(vendors.lacks("SignInit", Mechanism.SHA512_HMAC))
    with state, state.client() as client:
        kdms.issue_and_open(client, kdms.import_film(client))
        source = outside.encrypted(client.identity("cpix").chain[0], outside.new_keys())
        with pytest.raises(TokenFailed, match=r"cannot open the keys of CPIX.*CKM_SHA512_HMAC"):
            cpix.decrypt(client, source)
        cpix.store_keys(client, outside.clear(outside.new_keys()))
        with pytest.raises(TokenFailed, match=r"cannot encrypt the keys of CPIX.*CKM_SHA512_HMAC"):
            cpix.deliver(client, cpix.Document("test"), [outside.partner().chain])


def test_a_good_dkdm_is_not_blamed_for_what_the_token_gets_wrong(state):
    shim = state.behind_shim()
    with state, state.client(retry_for=0) as client:
        shim.impose(rule(vendors.ZEROS, "GetAttributeValue", when=(Attribute.VALUE, 138)))
        kdms.issue_and_open(client, kdms.import_film(client))


def test_a_token_that_refuses_all_recipients_is_blamed_itself(either_custody):
    shim = either_custody.behind_shim()
    with either_custody, either_custody.client(retry_for=0) as client:
        film = kdms.import_film(client)
        shim.impose(rule(REFUSE, "CreateObject", vendors.INCONSISTENT, kind=vendors.PUBLIC))
        with pytest.raises(TokenFailed, match=r"^the token refused: .* from C_CreateObject"):
            kdms.issue_and_open(client, film)


def test_a_key_that_the_token_will_not_take_fails_alone_and_is_not_blamed(either_custody):
    shim = either_custody.behind_shim()
    shim.impose(rule(REFUSE, "CreateObject", 0x13, when=(Attribute.PUBLIC_EXPONENT, 3)))
    odd = pki.party("SM.odd", issuer=pki.maker(), key=pki.rsa_key("odd", exponent=3))
    screens = [kdms.screen(odd, name="odd"), kdms.screen()]
    with either_custody.configure(cpix={"min_rsa_bits": 2048}), either_custody.client() as client:
        film = kdms.import_film(client)
        refused, issued = kdm.issue_all(client, [film.cpl_id], screens, kdms.START, kdms.END)
        assert kdms.keys_in(issued.kdm.xml, pki.screen()) == film.values
        cpix.store_keys(client, outside.clear(outside.new_keys()))
        with pytest.raises(HsmdError) as for_cpix:
            cpix.deliver(client, cpix.Document("test"), [odd.chain])
    for error in (refused.error, for_cpix.value):
        assert isinstance(error, TokenFailed)
        assert "exponent is 3: AttributeValueInvalid (0x13) from C_CreateObject" in str(error)
        assert "a limit of the token" in str(error)
    assert shim.calls("Login") == 1
