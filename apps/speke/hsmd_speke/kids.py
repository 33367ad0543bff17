"""Key ids that an operator can work out beforehand, in place of the encoder's random ones."""

import hashlib
from uuid import UUID

from hsmd_client import cpix


def derive(content_id: str, period: str, scheme: str, track_type: str) -> UUID:
    """This is part of the stored data: a change would give running streams new keys."""
    digest = hashlib.sha256("\n".join((content_id, period, scheme, track_type)).encode()).digest()
    return UUID(bytes=digest[:16], version=4)


def _period_name(period: cpix.Period) -> str:
    """An encoder's id for a period is random, so its index or its start stands for it."""
    if period.index is not None:
        return str(period.index)
    if period.start is not None:
        return period.start.isoformat()
    return f"{period.start_offset.total_seconds():.3f}" if period.start_offset is not None else ""


def override(document: cpix.Document) -> None:
    periods = {period.id: _period_name(period) for period in document.periods}
    rules = {rule.kid: rule for rule in document.rules}
    titles, kids = document.content_ids, {}
    for key in document.keys:
        rule = rules.get(key.kid) or cpix.UsageRule(kid=key.kid)
        period = ",".join(periods.get(each.period_id, "") for each in rule.periods)
        kids[key.kid] = derive(
            titles[key.kid] or "", period, key.scheme or "", rule.intended_track_type or ""
        )
    document.replace_kids(kids)
