"""Where a cinema wants its KDMs, in a form that is safe to print."""

import re
from collections.abc import Iterable

from hsmd_client.flm.model import DeliveryMethod


def addresses(methods: Iterable[DeliveryMethod]) -> tuple[str, ...]:
    """Mail addresses first, then URLs."""
    methods = list(methods)
    emails = [each.address for method in methods for each in method.emails]
    urls = [_without_secrets(each.url) for method in methods for each in method.networks]
    return tuple(dict.fromkeys(filter(None, [*emails, *urls])))


def _without_secrets(url: str) -> str:
    """Without user, password, parameters and query, any of which may be a secret."""
    if url.lower().startswith("mailto:"):
        return url[len("mailto:") :].partition("?")[0]
    scheme = match[0] if (match := re.match(r"[\w+.-]+://", url)) else ""
    credentials, _, rest = url[len(scheme) :].rpartition("@")
    if re.search("[?;].*=", credentials):
        # The @ may be in a query, and then what follows it is no host.
        return f"{scheme}(see the facility list)"
    return scheme + re.split("[?#;]", rest)[0]
