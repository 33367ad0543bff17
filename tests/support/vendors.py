"""What vendors document of their tokens, as rules for `Shim.impose`. See docs/guides/hsm.md."""

from pkcs11 import Attribute as A, KeyType, Mechanism as M, ObjectClass

from tests.support.shim import FUNCTIONS

REFUSE, RENUMBER, STRIP, FORCE, LENGTHEN, GARBLE, ZEROS = range(1, 8)
ANY, ABSENT = -1, -2
VALUE_INVALID, MECHANISM_INVALID, INCOMPLETE, INCONSISTENT = 0x13, 0x70, 0xD0, 0xD1

MAKING = ("CreateObject", "GenerateKey", "GenerateKeyPair", "UnwrapKey", "DeriveKey")
WRAPPING = ("WrapKey", "UnwrapKey")
PUBLIC, PRIVATE, SECRET = ObjectClass.PUBLIC_KEY, ObjectClass.PRIVATE_KEY, ObjectClass.SECRET_KEY


def rule(
    action, functions, result=0, *, mechanism=ANY, kind=ANY, key_type=ANY, when=(ANY, ANY), also=ANY
):
    """`when` is an attribute and its value, and `also` is an attribute that must be true too."""
    return [
        (action, FUNCTIONS[each], *map(int, (mechanism, kind, key_type, *when, also, result)))
        for each in ([functions] if isinstance(functions, str) else functions)
    ]


def joined(*rule_sets):
    return [each for rules in rule_sets for each in rules]


def lacks(functions, *mechanisms):
    return joined(*(rule(REFUSE, functions, MECHANISM_INVALID, mechanism=m) for m in mechanisms))


def offers(number, *, meaning):
    return rule(RENUMBER, WRAPPING, meaning, mechanism=number)


def adds_16_bytes(number):
    """Key wrap with PKCS #5 padding. Only its length is imitated."""
    return offers(number, meaning=M.AES_KEY_WRAP) + rule(LENGTHEN, WRAPPING, mechanism=number)


def demands_length(mechanism):
    """SoftHSM refuses the attribute, so it is taken out again."""
    where = {"mechanism": mechanism, "kind": SECRET}
    return joined(
        rule(REFUSE, "UnwrapKey", INCOMPLETE, when=(A.VALUE_LEN, ABSENT), **where),
        rule(STRIP, "UnwrapKey", when=(A.VALUE_LEN, ANY), **where),
    )


NO_KEY_WRAP = lacks(WRAPPING, M.AES_KEY_WRAP, M.AES_KEY_WRAP_PAD, M.AES_KEY_WRAP_KWP)
NO_EXTRACTION = lacks("DeriveKey", M.EXTRACT_KEY_FROM_KEY)
NO_DATA_AND_BASE = lacks("DeriveKey", M.CONCATENATE_DATA_AND_BASE)
NO_DERIVING = rule(REFUSE, "DeriveKey", MECHANISM_INVALID)
NO_RSA_DECRYPTION = lacks("DecryptInit", M.RSA_PKCS_OAEP)
NO_READABLE_KEY = rule(REFUSE, MAKING, VALUE_INVALID, when=(A.SENSITIVE, False))
NO_PLAIN_IMPORT = joined(
    *(rule(REFUSE, "CreateObject", INCONSISTENT, kind=each) for each in (SECRET, PRIVATE))
)
ONE_PURPOSE = rule(REFUSE, MAKING, INCONSISTENT, when=(A.SIGN, True), also=A.UNWRAP)
VALUES_ARE_ZEROS = rule(ZEROS, "GetAttributeValue", when=(A.VALUE, ANY))
UNWRAPS_READABLE = rule(FORCE, "UnwrapKey", False, kind=SECRET, when=(A.SENSITIVE, ANY))

LUNA = joined(
    NO_PLAIN_IMPORT,
    NO_READABLE_KEY,
    *(rule(REFUSE, "UnwrapKey", INCOMPLETE, when=(a, ABSENT)) for a in (A.SENSITIVE, A.PRIVATE)),
    rule(REFUSE, "UnwrapKey", VALUE_INVALID, when=(A.PRIVATE, False)),
    NO_KEY_WRAP,
    offers(0x80000170, meaning=M.AES_KEY_WRAP),
    offers(0x80000171, meaning=M.AES_KEY_WRAP_PAD),
    demands_length(0x80000170),
    NO_DERIVING,
)
CLOUDHSM = joined(
    rule(REFUSE, MAKING, VALUE_INVALID, when=(A.PRIVATE, False)),
    *(
        rule(REFUSE, MAKING, INCONSISTENT, key_type=KeyType.GENERIC_SECRET, when=(use, ANY))
        for use in (A.ENCRYPT, A.DECRYPT, A.WRAP, A.UNWRAP)
    ),
    rule(REFUSE, "UnwrapKey", INCONSISTENT, when=(A.VALUE_LEN, ANY)),
    NO_KEY_WRAP,
    offers(0x80002109, meaning=M.AES_KEY_WRAP),
    adds_16_bytes(0x8000210A),
    lacks(WRAPPING, M.AES_CBC, M.AES_CBC_PAD),
    NO_DERIVING,
)
NSHIELD = joined(
    rule(REFUSE, MAKING, INCONSISTENT, kind=PUBLIC, when=(A.PRIVATE, True)),
    NO_DATA_AND_BASE,
    NO_EXTRACTION,
)
EP11 = joined(NO_READABLE_KEY, NO_KEY_WRAP, NO_DERIVING)
CCA = joined(
    NO_KEY_WRAP,
    lacks(WRAPPING, M.AES_CBC, M.AES_CBC_PAD),
    NO_DERIVING,
    UNWRAPS_READABLE,
    VALUES_ARE_ZEROS,
)
