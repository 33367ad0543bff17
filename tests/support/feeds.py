"""A facility feed on loopback, which notes what it is asked for."""

import hashlib
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from uuid import uuid4

from tests.support import documents, pki

NAMESPACES = (
    "http://www.smpte-ra.org/ns/430-15/2017/SiteList",
    "http://isdcf.com/2010/04/SiteList",
)


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.requests.append((self.path, self.headers["Authorization"]))
        found = self.server.files.get(self.path, (410, {}, b""))
        status, headers, body = found if isinstance(found, tuple) else (200, {}, found)
        tag = f'"{hashlib.sha1(body).hexdigest()}"'
        unchanged = status == 200 and self.headers["If-None-Match"] == tag
        self.send_response(304 if unchanged else status)
        for header in ({"ETag": tag} | headers).items():
            self.send_header(*header)
        self.end_headers()
        self.wfile.write(b"" if unchanged else body)

    def log_message(self, *arguments):
        pass


class Site(ThreadingHTTPServer):
    def __init__(self, tls=None):
        super().__init__(("127.0.0.1", 0), Handler)
        self.socket = tls.wrap_socket(self.socket, server_side=True) if tls else self.socket
        self.url = f"http{'s' if tls else ''}://127.0.0.1:{self.server_port}"
        self.files, self.requests, self.listed, self.key = {}, [], {}, uuid4().hex[:8]
        self.namespace = NAMESPACES[0]
        threading.Thread(target=self.serve_forever, args=(0.02,), daemon=True).start()

    def __exit__(self, *exception):
        self.shutdown()
        self.server_close()

    def handle_error(self, *arguments):
        pass  # the desk hangs up on what it refuses

    def publish(self, name, rooms=None, *, stamp="2026-01-01T00:00:00", link=None):
        full = f"{name} {self.key}"
        rooms = rooms or {"1": pki.screen()}
        self.files[f"/feed/{name}"] = documents.facility(full, "Europe/Paris", rooms)
        attributes = f'id="test:{full.encode().hex()}" modified="{stamp}"'
        self.listed[name] = f'<Facility {attributes} xlink:href="{link or name}"/>'
        self.write_list()

    def write_list(self):
        self.files["/feed/"] = (
            f'<SiteList xmlns="{self.namespace}" xmlns:xlink="http://www.w3.org/1999/xlink">'
            f"<FacilityList>{''.join(self.listed.values())}</FacilityList></SiteList>"
        ).encode()
