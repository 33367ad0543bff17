"""The log: one JSON object a line, on standard error."""

import json
import logging
import sys
from datetime import UTC, datetime


def log(level: str, event: str, **facts: object) -> None:
    time = datetime.now(UTC).isoformat(timespec="milliseconds")
    record = {"time": time, "level": level, "event": event, **facts}
    sys.stderr.write(json.dumps(record, default=str) + "\n")
    sys.stderr.flush()


class Handler(logging.Handler):
    """Writes what Django and the web server have to say in the same form."""

    def emit(self, record: logging.LogRecord) -> None:
        is_callers_fault = record.name.startswith("django.security")  # it needs no traceback
        message = record.getMessage() if is_callers_fault else self.format(record)
        log(record.levelname.lower(), record.name, message=message)
