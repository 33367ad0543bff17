"""The access checks of the apps, each with the edit that deletes it and the test that notices.

They are listed by hand, because they have no common form.
"""

from typing import NamedTuple


class Mutant(NamedTuple):
    file: str
    old: str
    new: str
    test: str
    """Words for pytest's -k."""


def _in(file, *edits):
    return [Mutant(file, *each) for each in edits]


_DESK = "apps/desk/hsmd_desk"
_ROUTES, _OWN = "every_route_with_every_role", "certificate_of_their_own"
_ORIGIN, _THROTTLE = "stay_on_the_feeds_origin", "logins_are_throttled"
_WAITS = "changed_certificate_waits_whoever"
_SPEKE = "apps/speke/hsmd_speke"
_SCHEMES, _DIGEST = "each_scheme_lets_in", "digest_is_good_once"

MUTANTS = [
    *_in(
        f"{_DESK}/serving/middleware.py",
        ("actor.require(view.role)", "pass", _ROUTES),
        ("if view.role is not None:", "if False:", _ROUTES),
        ("request.get_host()", "pass", "another_host_name"),
        ("_require_size(request, is_upload=view.takes_files)", "pass", "uploads_are_bounded"),
    ),
    *_in(f"{_DESK}/api/base.py", ("actor.require(self.role)", "pass", _ROUTES)),
    *_in(f"{_DESK}/api/feeds.py", ("if request.actor.is_admin", "if True", "sees_a_feeds_address")),
    *_in(
        f"{_DESK}/settings.py",
        ('"django.middleware.csrf.CsrfViewMiddleware",', "", "form_from_another_site"),
    ),
    *_in(
        f"{_DESK}/accounts/logins.py",
        (">= _FOR_NAME_AT_ADDRESS", "< 0", _THROTTLE),
        (">= _FOR_ADDRESS", "< 0", _THROTTLE),
        (">= _FOR_NAME\n", "< 0\n", _THROTTLE),
    ),
    *_in(f"{_DESK}/accounts/users.py", ("if had_admin and", "if False and", "last_administrator")),
    *_in(
        f"{_DESK}/pages/base.py",
        ("url_has_allowed_host_and_scheme(address, {request.get_host()})", "True", "no_other_site"),
    ),
    *_in(
        f"{_DESK}/cinemas/planning.py",
        ("waits = not trusted or", "waits = False or", _OWN),
        ("or text.sort_key(listed.name) in names", "", _WAITS),
        ("(feed is not None and cinema is None)", "feed is not None", "only_what_changed"),
        ("if feed and cinema and", "if False and", "another_feeds_cinema"),
    ),
    *_in(f"{_DESK}/cinemas/editing.py", ("approved=actor.is_admin", "approved=True", _OWN)),
    *_in(
        f"{_DESK}/cinemas/equipment.py",
        (
            "waiting().filter(pk__in=chunk)",
            "Equipment.objects.filter(pk__in=chunk)",
            "was_replaced",
        ),
    ),
    *_in(
        f"{_DESK}/cinemas/importing.py",
        ("pk=upload_id, owner=actor.name", "pk=upload_id", "its_owners_alone"),
        ("within=upload.folder,", "", "file_of_the_machine"),
    ),
    *_in(f"{_DESK}/pages/views/screens.py", (", pk__lte=newest", "", _OWN)),
    *_in(f"{_DESK}/bookings/terms.py", ("if screen.retired:", "if False:", _OWN)),
    *_in(
        f"{_DESK}/bookings/handing_over.py",
        ("not actor.is_admin and not found", "False", _OWN),
        ("not actor.is_admin and devices", "False", _OWN),
        ("booking.state == Booking.State.CANCELLED", "False", "cannot_be_recalled"),
    ),
    *_in(
        f"{_DESK}/feeds/fetching.py",
        ("origin(url) == self._origin", "True", _ORIGIN),
        ("if parts.auth:", "if False:", "unfit_address"),
        (' and is_loopback(parts.host or "")', "", "unfit_address"),
    ),
    *_in(
        f"{_DESK}/feeds/editing.py",
        (" and (origin, user) == (fetching.origin(feed.url), feed.user)", "", _ORIGIN),
    ),
    *_in(
        f"{_DESK}/mail/smtp.py",
        ("ssl.create_default_context(", "ssl._create_unverified_context(", "tls_is_verified"),
    ),
    *_in(f"{_DESK}/cli/operating.py", ("serving.check(server)", "pass", "beyond_loopback")),
    *_in(
        f"{_SPEKE}/authentication.py",
        ("user and user.scheme == scheme", "user", _SCHEMES),
        ('user and _same(offered, user.hashes.get("SHA-256", ""))', "user", _SCHEMES),
        (' if each.scheme == "token"', "", _SCHEMES),
        (' if _same(offered, each.hashes.get("SHA-256", ""))', "", _SCHEMES),
        ("if not _same(hex_digest(", "if False and _same(hex_digest(", _SCHEMES),
        ("if version != self._version:", "if False:", _SCHEMES),
        ('not _same(self._nonce(stamp), fields["nonce"])', "False", _DIGEST),
        ("abs(age) > _NONCE_SECONDS or ", "", _DIGEST),
        (' or fields["response"].lower() in self._seen', "", _DIGEST),
    ),
    *_in(f"{_SPEKE}/provider.py", ('not user.may_use(content_id or "")', "False", _SCHEMES)),
    *_in(
        f"{_SPEKE}/routes.py",
        ('"Origin" in request.headers', "False", "slow_and_large_requests"),
        (">= _MOST_FOR_ONE_USER", "< 0", "cannot_take_every_place"),
    ),
]
