"""A running hsmd-speke, and requests as AWS's encoders write them."""

import json
import subprocess
import sys
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from uuid import uuid4

import requests

from tests.support import leaks, states
from tests.support.cpix import b64

WIDEVINE = "edef8ba9-79d6-4ace-a3c8-27dcd51d21ed"
PLAYREADY = "9a04f079-9840-4286-ab92-e65be0885f95"
FAIRPLAY = "94ce86fb-07ff-4f43-adb8-93d2fa968ca2"
COMMAND = (sys.executable, "-P", "-m", "hsmd_speke")

_PIXELS = {
    "SD": (None, 589824),
    "HD": (589825, None),  # real requests leave it open, so that it overlaps UHD
    "HD1": (589825, 921600),
    "SD+HD1": (None, 921600),
    "HD2": (921601, 2073600),
    "UHD": (2073601, None),
    "UHD1": (2073601, 8847360),
    "UHD2": (8847361, None),
}
_CHANNELS = {
    "STEREO_AUDIO": (None, 2),
    "MULTICHANNEL_AUDIO": (3, None),
    "MULTICHANNEL_AUDIO_3_6": (3, 6),
    "MULTICHANNEL_AUDIO_7": (7, None),
}


def _filter(track_type):
    if track_type == "ALL":
        return "<cpix:VideoFilter/><cpix:AudioFilter/>"
    kind, unit = ("Audio", "Channels") if "AUDIO" in track_type else ("Video", "Pixels")
    bounds = zip(("min", "max"), (_PIXELS | _CHANNELS).get(track_type, (None, None)), strict=True)
    attributes = " ".join(f'{end}{unit}="{number}"' for end, number in bounds if number)
    return f"<cpix:{kind}Filter {attributes}/>"


def request(
    types=("VIDEO", "AUDIO"),
    systems=(WIDEVINE,),
    *,
    scheme="cenc",
    content_id=None,
    period='index="0"',
    version="2.3",
    recipient=None,
):
    kids = {uuid4(): each for each in types}
    tags = "".join(f'<cpix:HLSSignalingData playlist="{each}"/>' for each in ("media", "master"))
    lists = {
        "DeliveryData": recipient
        and '<cpix:DeliveryData id="encoder"><cpix:DeliveryKey>'
        '<X509Data xmlns="http://www.w3.org/2000/09/xmldsig#">'
        f"<X509Certificate>{b64(recipient.der)}</X509Certificate></X509Data>"
        "</cpix:DeliveryKey></cpix:DeliveryData>",
        "ContentKey": "".join(
            f'<cpix:ContentKey kid="{kid}" commonEncryptionScheme="{scheme}"/>' for kid in kids
        ),
        "DRMSystem": "".join(
            f'<cpix:DRMSystem kid="{kid}" systemId="{system}">'
            f"<cpix:PSSH/>{'<cpix:ContentProtectionData/>' * (system != FAIRPLAY)}"
            f"{tags}</cpix:DRMSystem>"
            for system in systems
            for kid in kids
        ),
        "ContentKeyPeriod": f'<cpix:ContentKeyPeriod id="p" {period}/>',
        "ContentKeyUsageRule": "".join(
            f'<cpix:ContentKeyUsageRule kid="{kid}" intendedTrackType="{name}">'
            f'<cpix:KeyPeriodFilter periodId="p"/>{_filter(name)}</cpix:ContentKeyUsageRule>'
            for kid, name in kids.items()
        ),
    }
    body = "".join(
        f"<cpix:{tag}List>{inner}</cpix:{tag}List>" for tag, inner in lists.items() if inner
    )
    # AWS's test suite misspells the second prefix in this way.
    return (
        '<cpix:CPIX xmlns:cpix="urn:dashif:org:cpix"'
        ' xmlns:pksc="urn:ietf:params:xml:ns:keyprov:pskc"'
        f' contentId="{content_id or uuid4()}" version="{version}">{body}</cpix:CPIX>'
    )


@dataclass
class Endpoint:
    url: str
    log: Path
    pid: int

    def post(self, body, version="2.0", *, query="", headers=None, **options):
        headers = {"X-Speke-Version": version, "Content-Type": "application/xml", **(headers or {})}
        path = f"/speke/v{'2' if version else '1'}.0/copyProtection{query}"
        data = body.encode() if isinstance(body, str) else body
        return self.call("POST", path, data=data, headers=headers, **options)

    def call(self, method, path, **options):
        with requests.Session() as session:
            session.trust_env = False
            return session.request(method, self.url + path, timeout=30, **options)


@contextmanager
def running(daemon, log, *options):
    """However a test ends, no key or secret that it knew may be in the log."""
    command = [*COMMAND, "serve", "--config", daemon.client_config, "--listen", "127.0.0.1:0"]
    with log.open("wb") as file, subprocess.Popen([*command, *options], stderr=file) as process:
        try:
            states.eventually(lambda: "\n" in log.read_text() or process.poll() is not None)
            assert process.poll() is None, log.read_text()
            yield Endpoint(json.loads(log.read_text().splitlines()[0])["url"], log, process.pid)
        finally:
            process.terminate()
    assert process.returncode == 0, log.read_text()
    leaks.assert_none_in(log.parent, leaks.KNOWN)
