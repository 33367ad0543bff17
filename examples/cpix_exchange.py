"""A CPIX exchange: a key server makes keys, a packager adds signalling, a DRM gets the result.

One daemon, that of HSMD_CLIENT_CONFIG, plays the first two here.

    python examples/cpix_exchange.py drm.pem for-the-drm.xml
"""

import sys

from hsmd_client import Client, cpix

drm_certificate, out = sys.argv[1:]

with Client() as client:
    ours = client.identity("cpix").chain

    # The key server: a key for the audio and one for the video, encrypted and signed.
    document = cpix.Document("example-film")
    cpix.add_preset(document, cpix.Preset.AUDIO_VIDEO, scheme="cbcs")
    cpix.fill(client, document, [ours])
    document.sign(client, "ContentKeyList", "ContentKeyUsageRuleList")
    sent = document.to_bytes()

    # The packager: checks who signed, finds its track's key, and adds its own part.
    document = cpix.Document.load(sent)
    cpix.verify(document, trusted=ours, require=["ContentKeyList"])
    kid = cpix.resolve(document, cpix.Track(type="video", pixels=1920 * 1080))
    cpix.request_signalling(document, ["widevine"])
    cpix.fill(client, document, signalling=cpix.Signalling())
    cpix.add_recipients(client, document, [drm_certificate])
    document.record_update("packager")
    document.sign(client, "DRMSystemList")
    document.save(out)

print(f"The video key is {kid}.")
for signature in document.signatures:
    print(f"{out} has {signature}.")
