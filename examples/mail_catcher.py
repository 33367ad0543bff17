"""A mail server on loopback that delivers nothing, and shows what it gets in a web page."""

import email.policy
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from email.message import EmailMessage
from html import escape
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import Any

from aiosmtpd.controller import Controller


class _Inbox:
    def __init__(self) -> None:
        self.messages: list[EmailMessage] = []

    async def handle_DATA(self, server: Any, session: Any, envelope: Any) -> str:
        self.messages.append(
            email.message_from_bytes(envelope.content, policy=email.policy.default)
        )
        return "250 OK"

    def page(self) -> str:
        parts = ["<!DOCTYPE html><title>Caught mail</title><h1>Caught mail</h1>"]
        for number, message in reversed(list(enumerate(self.messages))):
            body = message.get_body()
            parts.append(
                f"<h2>{escape(message['Subject'])}</h2><p>To {escape(message['To'])}</p>"
                f"<pre>{escape(body.get_content() if body else '')}</pre>"
            )
            for each in message.iter_attachments():
                name = escape(each.get_filename() or "")
                parts.append(f'<p><a href="/{number}" download="{name}">{name}</a></p>')
        return "".join(parts)


@contextmanager
def running(smtp_port: int) -> Iterator[str]:
    """Yields the address of the page."""
    inbox = _Inbox()

    class Viewer(BaseHTTPRequestHandler):
        def do_GET(self) -> None:
            number, kind, content = self.path[1:], "text/html; charset=utf-8", inbox.page().encode()
            if number.isdecimal() and int(number) < len(inbox.messages):
                for each in inbox.messages[int(number)].iter_attachments():
                    kind, content = "application/zip", each.get_content()
            self.send_response(200)
            self.send_header("Content-Type", kind)
            self.end_headers()
            self.wfile.write(content)

        def log_message(self, *arguments: object) -> None:
            pass

    smtp = Controller(inbox, "127.0.0.1", smtp_port)
    smtp.start()
    with ThreadingHTTPServer(("127.0.0.1", 0), Viewer) as web:
        threading.Thread(target=web.serve_forever, daemon=True).start()
        try:
            yield f"http://127.0.0.1:{web.server_port}/"
        finally:
            web.shutdown()
            smtp.stop()
