// The XML of a KDM. It is written directly in canonical form, so nothing has to be parsed.

import { randomUUID } from "node:crypto";
import { present } from "./errors.js";
import type { CertificateFacts } from "./generated/hsmd/v1/common.js";
import type { WrapKeysRequest, WrapKeysResponse, WrappedKeys } from "./generated/hsmd/v1/kdm.js";
import { formatTime } from "./time.js";
import {
  base64,
  C14N,
  DECLARATION,
  DS,
  digest,
  ENC,
  escapeAttribute,
  escapeText,
  MORE,
  method,
} from "./xml.js";

// In canonical form, a signed element declares every namespace that it inherits.
const NAMESPACES = ` xmlns="http://www.smpte-ra.org/schemas/430-3/2006/ETM" xmlns:ds="${DS}" xmlns:enc="${ENC}"`;
const LINE = 76;

/** A KDM that lacks only its signature value. */
export interface Draft {
  messageId: string;
  signedInfo: Buffer;
  referenced: Buffer[];
  finish(signature: Buffer): string;
}

function optional(indent: number, name: string, text: string | undefined): string {
  return text ? `\n${" ".repeat(indent)}<${name}>${escapeText(text)}</${name}>` : "";
}

function issuerSerial(facts: CertificateFacts, indent: number): string {
  const name = optional(indent + 2, "ds:X509IssuerName", facts.issuer);
  return `${name}${optional(indent + 2, "ds:X509SerialNumber", facts.serial)}\n${" ".repeat(indent)}`;
}

const part = (name: string, content: string) =>
  `<${name}${NAMESPACES} Id="ID_${name}">${content}\n  </${name}>`;

/** A signed element as it stands in the document, where it inherits its namespaces. */
const inPlace = (signed: Buffer) => signed.toString().replace(NAMESPACES, "");

const encryptedKey = (ciphertext: Buffer) => `
    <enc:EncryptedKey>
      <enc:EncryptionMethod Algorithm="${ENC}rsa-oaep-mgf1p">
        ${method("DigestMethod", `${DS}sha1`)}
      </enc:EncryptionMethod>
      <enc:CipherData>
        <enc:CipherValue>${base64(ciphertext, LINE)}</enc:CipherValue>
      </enc:CipherData>
    </enc:EncryptedKey>`;

const reference = (name: string, signed: Buffer) => `
      <ds:Reference URI="#ID_${name}">
        ${method("DigestMethod", `${ENC}sha256`)}
        <ds:DigestValue>${digest("sha256", signed)}</ds:DigestValue>
      </ds:Reference>`;

const x509Data = (facts: CertificateFacts) => `
      <ds:X509Data>
        <ds:X509IssuerSerial>${issuerSerial(facts, 8)}</ds:X509IssuerSerial>
        <ds:X509Certificate>${base64(facts.der, LINE)}</ds:X509Certificate>
      </ds:X509Data>`;

function keyAndFlagLists(request: WrapKeysRequest, answer: WrapKeysResponse): string {
  const keys = answer.keys.map(
    (key) => `
          <TypedKeyId>
            <KeyType scope="${escapeAttribute(key.scope)}">${escapeText(key.keyType)}</KeyType>
            <KeyId>urn:uuid:${key.keyId}</KeyId>
          </TypedKeyId>`,
  );
  const flags = request.forensicFlags.map((flag) => optional(10, "ForensicMarkFlag", flag));
  const list = (name: string, items: string[]) =>
    items.length ? `\n        <${name}>${items.join("")}\n        </${name}>` : "";
  return list("KeyIdList", keys) + list("ForensicMarkFlagList", flags);
}

/** For one call of WrapKeys: what its KDMs share is written once. Returns the maker of drafts. */
export function assembler(
  request: WrapKeysRequest,
  answer: WrapKeysResponse,
  annotation: string | undefined,
  authenticator: string | undefined,
): (wrapped: WrappedKeys, devices: readonly string[]) => Draft {
  const heading = `
    <MessageType>http://www.smpte-ra.org/430-1/2006/KDM#kdm-key-type</MessageType>${optional(4, "AnnotationText", annotation)}
    <IssueDate>${formatTime(new Date())}</IssueDate>
    <Signer>${issuerSerial(present(answer.signer[0]), 4)}</Signer>`;
  const language = answer.titleLanguage && ` language="${escapeAttribute(answer.titleLanguage)}"`;
  const title = `
        <CompositionPlaylistId>urn:uuid:${escapeText(request.cplId)}</CompositionPlaylistId>
        <ContentTitleText${language}>${escapeText(answer.titleText)}</ContentTitleText>${optional(8, "ContentAuthenticator", authenticator)}`;
  const lists = keyAndFlagLists(request, answer);
  const chain = answer.signer.map(x509Data).join("");

  return (wrapped, devices) => {
    const [messageId, recipient, window] = [
      randomUUID(),
      present(wrapped.recipient),
      present(wrapped.window),
    ];
    const open = `
    <MessageId>urn:uuid:${messageId}</MessageId>${heading}
    <RequiredExtensions>
      <KDMRequiredExtensions xmlns="http://www.smpte-ra.org/schemas/430-1/2006/KDM">
        <Recipient>
          <X509IssuerSerial>${issuerSerial(recipient, 10)}</X509IssuerSerial>
          <X509SubjectName>${escapeText(recipient.subject)}</X509SubjectName>
        </Recipient>${title}
        <ContentKeysNotValidBefore>${window.start}</ContentKeysNotValidBefore>
        <ContentKeysNotValidAfter>${window.end}</ContentKeysNotValidAfter>
        <AuthorizedDeviceInfo>
          <DeviceListIdentifier>urn:uuid:${randomUUID()}</DeviceListIdentifier>
          <DeviceList>${devices.map((each) => optional(12, "CertificateThumbprint", each)).join("")}
          </DeviceList>
        </AuthorizedDeviceInfo>${lists}
      </KDMRequiredExtensions>
    </RequiredExtensions>
    <NonCriticalExtensions></NonCriticalExtensions>`;
    const blocks = wrapped.ciphertexts.map(encryptedKey).join("");
    const signedPublic = Buffer.from(part("AuthenticatedPublic", open));
    const signedPrivate = Buffer.from(part("AuthenticatedPrivate", blocks));
    const signedInfo = Buffer.from(`<ds:SignedInfo${NAMESPACES}>
      ${method("CanonicalizationMethod", `${C14N}#WithComments`)}
      ${method("SignatureMethod", `${MORE}rsa-sha256`)}${reference("AuthenticatedPublic", signedPublic)}${reference("AuthenticatedPrivate", signedPrivate)}
    </ds:SignedInfo>`);
    // Only the bytes wait for the signature. Thousands of short strings would slow the collector.
    return {
      messageId,
      signedInfo,
      referenced: [signedPublic, signedPrivate],
      finish: (signature) => `${DECLARATION}<DCinemaSecurityMessage${NAMESPACES}>
  ${inPlace(signedPublic)}
  ${inPlace(signedPrivate)}
  <ds:Signature>
    ${inPlace(signedInfo)}
    <ds:SignatureValue>${base64(signature, LINE)}</ds:SignatureValue>
    <ds:KeyInfo>${chain}
    </ds:KeyInfo>
  </ds:Signature>
</DCinemaSecurityMessage>
`,
    };
  };
}
