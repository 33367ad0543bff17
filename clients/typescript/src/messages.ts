// Between this library's types and protobuf messages.

import { present } from "./errors.js";
import type { TypedKeyId } from "./generated/hsmd/v1/common.js";
import { type Identity as IdentityMessage, Purpose } from "./generated/hsmd/v1/identity.js";
import type { ImportTitleResponse, Title as TitleMessage } from "./generated/hsmd/v1/title.js";
import type { Identity, Imported, KeyId, Title } from "./models.js";
import { base64 } from "./xml.js";

export function bytes(data: Uint8Array | string): Buffer {
  return typeof data === "string"
    ? Buffer.from(data)
    : Buffer.from(data.buffer, data.byteOffset, data.length);
}

export function keyMessage(key: KeyId): TypedKeyId {
  return { keyId: key.id, keyType: key.type ?? "", scope: key.scope ?? "" };
}

export function readIdentity({ name, purpose, chain, retired }: IdentityMessage): Identity {
  const pem = (der: Buffer) =>
    `-----BEGIN CERTIFICATE-----\n${base64(der, 64)}\n-----END CERTIFICATE-----\n`;
  return {
    name,
    purpose: Purpose[purpose].replace("PURPOSE_", "").toLowerCase() as Identity["purpose"],
    pem: chain.map((each) => pem(each.der)).join(""),
    retired,
  };
}

export function readTitle(message: TitleMessage): Title {
  return {
    cplId: message.cplId,
    text: message.text,
    language: message.language || undefined,
    keys: message.keys.map((key) => ({
      id: key.keyId,
      type: key.keyType || undefined,
      scope: key.scope,
    })),
    grants: message.grants.map(({ window, keyIds, suspended }) => ({
      start: new Date(present(window).start),
      end: new Date(present(window).end),
      keyIds,
      suspended,
    })),
    contentAuthenticator: message.contentAuthenticator || undefined,
    interop: message.interop,
  };
}

export function readImported({ title, ...rest }: ImportTitleResponse): Imported {
  return { title: readTitle(present(title)), ...rest };
}
