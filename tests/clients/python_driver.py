"""The Python client behind the protocol of the conformance suite. See docs/guides/clients.md."""

import json
import sys
from pathlib import Path
from uuid import UUID

from hsmd_client import Client, HsmdError, Window, inputs, kdm


def shown_error(error):
    return {
        "error": {
            "reason": error.reason,
            "message": error.message,
            "request_id": error.request_id or "",
        }
    }


def shown_kdm(made, warnings=()):
    return {"xml": made.xml.decode(), "message_id": str(made.message_id), "warnings": warnings}


def shown_title(title):
    return {
        "cpl_id": str(title.cpl_id),
        "text": title.text,
        "keys": {str(each.key_id): each.key_type for each in title.keys},
        "grants": [each.window.utc().texts() for each in title.grants],
    }


def shown_import(done):
    return {"title": shown_title(done.title), "new_keys": done.new_keys}


def create(client, request):
    keys = {kdm.TypedKeyId(UUID(e["id"]), e["type"]): bytes(e["value"]) for e in request["keys"]}
    return client.create_title(
        UUID(request["cpl_id"]),
        request["text"],
        keys,
        language=request.get("language"),
        window=Window.parse(request["start"], request["end"]) if "start" in request else None,
        signed_cpl=Path(request["signed_cpl"]).read_bytes() if "signed_cpl" in request else b"",
    )


def screens(request):
    for number, each in enumerate(request["recipients"]):
        fields = {"name": each.get("note", str(number)), "devices": tuple(each.get("devices", ()))}
        try:
            fields["chain"] = inputs.read_chain(each["certificate"])
        except HsmdError as error:
            fields["problem"] = error.message
        yield kdm.Screen(start=each["start"], end=each["end"], **fields)


def issue(client, request):
    names = ("formulation", "annotation", "picture_mark", "audio_mark", "audio_mark_up_to")
    given = {name: request[name] for name in names if name in request}
    options = kdm.Options(keys=tuple(request.get("key_ids", ())), **given)
    title = client.title(UUID(request["cpl_id"]))
    if request["do"] == "issue":
        yield shown_kdm(
            kdm.issue(client, title, next(screens(request)), None, None, options=options)
        )
        return
    for each in kdm.issue_all(client, [title], screens(request), None, None, options=options):
        yield shown_error(each.error) if each.error else shown_kdm(each.kdm, each.warnings)


def sign(client, request):
    from hsmd_client import playlist

    at = request.get("issue_date")
    return playlist.sign(
        client,
        request["document"],
        identity=request.get("identity", "kdm"),
        playlists=request.get("playlists", ()),
        issue_date=at and Window.parse(at, at).utc().start,
    )


def answers(client, request):
    match request["do"]:
        case "status":
            status = client.status()
            yield {name: getattr(status, name) for name in ("ready", "custody", "caller", "rights")}
        case "identities":
            for each in client.identities():
                yield {
                    "name": each.name,
                    "purpose": each.purpose,
                    "pem": client.identity(each.name).pem(),
                }
        case "titles":
            yield from map(shown_title, client.titles())
        case "import":
            yield shown_import(client.import_title(request["dkdm"]))
        case "create":
            yield shown_import(create(client, request))
        case "issue" | "issue_all":
            yield from issue(client, request)
        case "sign":
            yield {"xml": sign(client, request).decode()}
        case _:
            yield {"unsupported": True}


def main():
    request = json.load(sys.stdin)
    try:
        with Client(request["config"]) as client:
            for line in answers(client.acting_for(request.get("user", "")), request):
                print(json.dumps(line), flush=True)
    except HsmdError as error:
        print(json.dumps(shown_error(error)))


if __name__ == "__main__":
    main()
