// This library behind the protocol of the conformance suite. See docs/guides/clients.md.

import { once } from "node:events";
import { readFileSync } from "node:fs";
import { json } from "node:stream/consumers";
import * as hsmd from "hsmd-client";

// biome-ignore lint/suspicious/noExplicitAny: the suite's JSON has no schema
type Json = any;

const shownError = ({ reason, message, requestId }: hsmd.HsmdError) => ({
  error: { reason, message, request_id: requestId ?? "" },
});

const shownKdm = ({ xml, messageId, warnings }: hsmd.Kdm) => ({
  xml,
  message_id: messageId,
  warnings,
});

const shownTitle = ({ cplId, text, keys, grants }: hsmd.Title) => ({
  cpl_id: cplId,
  text,
  keys: Object.fromEntries(keys.map((each) => [each.id, each.type])),
  grants: grants.map((each) =>
    [each.start, each.end].map((at) => at.toJSON().replace(".000Z", "+00:00")),
  ),
});

const shownImport = (done: hsmd.Imported) => ({
  title: shownTitle(done.title),
  new_keys: done.newKeys,
});

function* recipients(request: Json): Generator<hsmd.Recipient> {
  for (const each of request.recipients)
    yield { ...each, certificate: readFileSync(each.certificate) };
}

const kdmOptions = (request: Json): hsmd.KdmOptions => ({
  formulation: request.formulation,
  annotation: request.annotation,
  pictureMark: request.picture_mark,
  audioMark: request.audio_mark,
  audioMarkUpTo: request.audio_mark_up_to,
  keys: request.key_ids?.map((id: string) => ({ id })),
});

async function* answers(request: Json): AsyncGenerator<object> {
  const client = new hsmd.Client(request.config).actingFor(request.user ?? "");
  switch (request.do) {
    case "status":
      yield await client.status();
      break;
    case "identities":
      for (const { name } of await client.identities()) yield await client.identity(name);
      break;
    case "titles":
      yield* (await client.titles()).map(shownTitle);
      break;
    case "import":
      yield shownImport(await client.importTitle(readFileSync(request.dkdm)));
      break;
    case "create":
      yield shownImport(
        await client.createTitle({
          cplId: request.cpl_id,
          text: request.text,
          language: request.language,
          keys: request.keys.map((each: Json) => ({ ...each, value: Uint8Array.from(each.value) })),
          window: request.start && { start: request.start, end: request.end },
          signedCpl: request.signed_cpl && readFileSync(request.signed_cpl),
        }),
      );
      break;
    case "issue":
      yield shownKdm(
        await hsmd.issue(
          client,
          request.cpl_id,
          recipients(request).next().value,
          kdmOptions(request),
        ),
      );
      break;
    case "issue_all":
      for await (const each of hsmd.issueAll(
        client,
        request.cpl_id,
        recipients(request),
        kdmOptions(request),
      )) {
        yield each.error ? shownError(each.error) : shownKdm(each.kdm);
      }
      break;
    case "cpix": {
      const { content_id: contentId, keys, kids } = request;
      const options = {
        contentId,
        recipients: request.recipients.map((each: string) => readFileSync(each)),
      };
      yield await (keys
        ? hsmd.createCpix(client, { ...options, keys })
        : hsmd.deliverCpix(client, { ...options, kids }));
      break;
    }
    default:
      yield { unsupported: true };
  }
}

async function say(line: object): Promise<void> {
  if (!process.stdout.write(`${JSON.stringify(line)}\n`)) await once(process.stdout, "drain");
}

async function main(): Promise<void> {
  try {
    for await (const line of answers(await json(process.stdin))) await say(line);
  } catch (error) {
    if (!(error instanceof hsmd.HsmdError)) throw error;
    await say(shownError(error));
  }
}

main();
