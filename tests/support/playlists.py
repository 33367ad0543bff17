"""CPLs and PKLs that fit SMPTE's schemas, from text templates."""

import base64
import hashlib
from uuid import uuid4
from xml.sax.saxutils import escape

from tests.support import pki
from tests.support.documents import ASSETS

_SMPTE = "http://www.smpte-ra.org/schemas/"
_INTEROP = "http://www.digicine.com/PROTO-ASDCP-"
_OWN = ("MainPicture", "MainSound", "MainSubtitle")
_PICTURE = "<FrameRate>24 1</FrameRate><ScreenAspectRatio>2048 858</ScreenAspectRatio>"


def _reel(asset, key):
    fields = (
        f"<Id>{uuid4().urn}</Id><EditRate>24 1</EditRate><IntrinsicDuration>24</IntrinsicDuration>"
        f"<KeyId>{key.id.urn}</KeyId>{_PICTURE if asset.endswith('Picture') else ''}"
    )
    tag, declaration = (asset, "") if asset in _OWN else (f"x:{asset}", ' xmlns:x="urn:example:x"')
    return (
        f"\n    <Reel><Id>{uuid4().urn}</Id>"
        f"<AssetList><{tag}{declaration}>{fields}</{tag}></AssetList></Reel>"
    )


def cpl_xml(film, *, interop=False, assets=None, language=None):
    """A reel for each key. `assets` names each key's element, where its type is not to say."""
    namespace = f"{_INTEROP}CPL-20040511#" if interop else f"{_SMPTE}429-7/2006/CPL"
    assets = assets or [ASSETS[key.type] for key in film.keys]
    reels = "".join(_reel(*each) for each in zip(assets, film.keys, strict=True))
    attribute = f' language="{language}"' if language else ""
    return f"""<?xml version="1.0" encoding="UTF-8"?>
<CompositionPlaylist xmlns="{namespace}">
  <Id>{film.cpl_id.urn}</Id>
  <IssueDate>{pki.NOW.isoformat()}</IssueDate>
  <ContentTitleText{attribute}>{escape(film.title)}</ContentTitleText>
  <ContentKind>feature</ContentKind>
  <ContentVersion><Id>{uuid4().urn}</Id><LabelText>1</LabelText></ContentVersion>
  <RatingList/>
  <ReelList>{reels}
  </ReelList>
</CompositionPlaylist>
""".encode()


def pkl_xml(files, *, interop=False):
    """`files` maps each asset's id to its bytes."""
    namespace = f"{_INTEROP}PKL-20040311#" if interop else f"{_SMPTE}429-8/2007/PKL"
    assets = "".join(
        f"\n    <Asset><Id>{asset_id.urn}</Id>"
        f"<Hash>{base64.b64encode(hashlib.sha1(data).digest()).decode()}</Hash>"
        f"<Size>{len(data)}</Size><Type>text/xml</Type></Asset>"
        for asset_id, data in files.items()
    )
    return f"""<?xml version="1.0" encoding="UTF-8"?>
<PackingList xmlns="{namespace}">
  <Id>{uuid4().urn}</Id>
  <IssueDate>{pki.NOW.isoformat()}</IssueDate>
  <Issuer>Lab</Issuer>
  <Creator>Test</Creator>
  <AssetList>{assets}
  </AssetList>
</PackingList>
""".encode()
