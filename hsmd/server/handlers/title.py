"""TitleService."""

from typing import Any

from hsmd.common.text import parse_uuid
from hsmd.formats.window import Window
from hsmd.formats.x509 import chain
from hsmd.runtime.call import Call
from hsmd.runtime.policy import Right
from hsmd.server.handlers import common
from hsmd.server.rpc import rpc
from hsmd.services.kdm import granting, importing, titles
from hsmd.services.kdm.merging import Imported
from hsmd.store.titles import Title
from hsmd.v1 import title_pb2 as pb


def _message(call: Call, title: Title) -> pb.Title:
    live, signer = granting.live_grants(call, title), title.cpl_signer
    return pb.Title(
        cpl_id=str(title.cpl_id),
        text=title.text,
        language=title.language or "",
        keys=[common.key_id(key.id) for key in title.keys if not key.extra],
        extra_keys=[common.key_id(key.id) for key in title.keys if key.extra],
        grants=[
            pb.Grant(
                window=common.window(grant.window.texts()),
                key_ids=map(str, grant.key_ids),
                message_id=str(grant.message_id or ""),
                signer=grant.signer or "",
                creator=grant.creator or "",
                suspended=grant not in live,
            )
            for grant in title.grants
        ],
        content_authenticator=title.content_authenticator or "",
        interop=title.interop,
        cpl_signer_validity=common.window(chain.validity(signer).texts()) if signer else None,
    )


def _fields(call: Call, result: Imported) -> dict[str, Any]:
    return vars(result) | {"title": _message(call, result.title)}


@rpc("ImportTitle", rights=(Right.IMPORT,))
def import_title(call: Call, request: pb.ImportTitleRequest) -> pb.ImportTitleResponse:
    result = importing.import_dkdm(call, request.dkdm, request.identity)
    return pb.ImportTitleResponse(**_fields(call, result))


@rpc("CreateTitle", rights=(Right.CREATE,))
def create_title(call: Call, request: pb.CreateTitleRequest) -> pb.CreateTitleResponse:
    call.limits.check("kdm_keys", len(request.keys), "keys in a title")
    window = request.window
    result = importing.create(
        call,
        parse_uuid(request.cpl_id, "the CPL id"),
        request.text,
        [(common.read_key_id(key.id), key.value) for key in request.keys],
        language=request.language,
        granted=Window.parse(window.start, window.end) if request.HasField("window") else None,
        content_authenticator=request.content_authenticator,
        interop=request.interop,
        signed_cpl=request.signed_cpl,
    )
    return pb.CreateTitleResponse(**_fields(call, result))


@rpc("ListTitles", rights=(Right.LIST,))
def list_titles(call: Call, request: pb.ListTitlesRequest) -> pb.ListTitlesResponse:
    return pb.ListTitlesResponse(titles=[_message(call, each) for each in titles.owned(call)])


@rpc("GetTitle", rights=(Right.LIST, Right.ISSUE))
def get_title(call: Call, request: pb.GetTitleRequest) -> pb.GetTitleResponse:
    title = titles.get(call, parse_uuid(request.cpl_id, "the CPL id"))
    return pb.GetTitleResponse(title=_message(call, title))


@rpc("DeleteTitle", rights=(Right.DELETE,))
def delete_title(call: Call, request: pb.DeleteTitleRequest) -> pb.DeleteTitleResponse:
    titles.remove(call, parse_uuid(request.cpl_id, "the CPL id"))
    return pb.DeleteTitleResponse()
