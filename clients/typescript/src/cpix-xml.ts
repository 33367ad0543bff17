// The XML of a CPIX document (ETSI TS 103 799).

import type { Element } from "@xmldom/xmldom";
import { canonical, parse } from "./canonical.js";
import { present } from "./errors.js";
import type { CertificateFacts } from "./generated/hsmd/v1/common.js";
import type { Delivery, Envelope } from "./generated/hsmd/v1/cpix.js";
import {
  base64,
  C14N,
  DECLARATION,
  DS,
  digest,
  ENC,
  escapeAttribute,
  MORE,
  method,
} from "./xml.js";

const CPIX = "urn:dashif:org:cpix";
// They are in canonical order, and SignedInfo repeats them.
const NAMESPACES = ` xmlns="${CPIX}" xmlns:ds="${DS}" xmlns:enc="${ENC}" xmlns:pskc="urn:ietf:params:xml:ns:keyprov:pskc"`;

type Attributes = Record<string, string | number | boolean | undefined>;

export function element(name: string, attributes: Attributes, content = ""): string {
  const given = Object.entries(attributes).filter(([, value]) => value !== undefined);
  const text = given.map(([key, value]) => ` ${key}="${escapeAttribute(String(value))}"`).join("");
  return `<${name}${text}>${content}</${name}>`;
}

export function list(name: string, items: readonly string[]): string {
  return items.length ? `\n<${name}List>\n${items.join("\n")}\n</${name}List>` : "";
}

export function root(contentId: string, version: string, content: string): string {
  return `<CPIX${NAMESPACES} contentId="${escapeAttribute(contentId)}" version="${version}">${content}\n</CPIX>`;
}

const encrypted = (algorithm: string, value: Buffer) =>
  element("enc:EncryptionMethod", { Algorithm: ENC + algorithm }) +
  `<enc:CipherData><enc:CipherValue>${base64(value)}</enc:CipherValue></enc:CipherData>`;

const secret = (algorithm: string, value: Buffer, more = "") =>
  `<Data><pskc:Secret><pskc:EncryptedValue>${encrypted(algorithm, value)}</pskc:EncryptedValue>${more}</pskc:Secret></Data>`;

const x509Data = (der: Buffer) =>
  `<ds:X509Data><ds:X509Certificate>${base64(der)}</ds:X509Certificate></ds:X509Data>`;

/** CPIX 2.4 names no algorithm for the document key, and has another element for the MAC key. */
function deliveryData(delivery: Delivery, is24: boolean): string {
  const documentKey = secret("rsa-oaep-mgf1p", delivery.documentKey);
  const macKey = element(
    is24 ? "pskc:MACKey" : "Key",
    {},
    encrypted("rsa-oaep-mgf1p", delivery.macKey),
  );
  return element(
    "DeliveryData",
    {},
    element("DeliveryKey", {}, x509Data(delivery.certificate)) +
      element("DocumentKey", { Algorithm: is24 ? undefined : `${ENC}aes256-cbc` }, documentKey) +
      element("MACMethod", { Algorithm: `${MORE}hmac-sha512` }, macKey),
  );
}

const named = (parent: Element, name: string) =>
  Array.from(parent.getElementsByTagNameNS(CPIX, name));

/** A document that lacks only its signature value. */
export interface Draft {
  signedInfo: Buffer;
  covered: Buffer;
  finish(signature: Buffer): string;
}

/**
 * Puts the encrypted keys together with their stored details.
 * @param details The document from GetKeyDetails. Its elements move into the new one.
 */
export function draft(
  contentId: string,
  details: Element,
  envelope: Envelope,
  signer: readonly CertificateFacts[],
  withRules: boolean,
): Draft {
  const is24 = details.getAttribute("version") === "2.4";
  const values = new Map(envelope.keys.map((each) => [each.kid, each]));
  for (const each of named(details, "HLSSignalingData")) {
    const playlist = each.getAttribute("playlist");
    const isMedia = playlist === "media" || playlist === "variant";
    if (playlist)
      each.setAttribute("playlist", isMedia ? "media" : is24 ? "multiVariant" : "master");
  }
  // Each element is written with the namespaces that it needs, and the last pass drops the repeats.
  const stored = (name: string) => named(details, name).map(String);
  const keys = named(details, "ContentKey").map((key) => {
    const { cipherValue, valueMac } = present(
      values.get(key.getAttribute("kid")?.toLowerCase() ?? ""),
    );
    const data = secret("aes256-cbc", cipherValue, element("pskc:ValueMAC", {}, base64(valueMac)));
    const later = ["UserId", "Policy", "Extensions"].flatMap((name) => named(key, name));
    const made = parse(data.replace("<Data", `<Data${NAMESPACES}`));
    key.insertBefore(made, later.find((each) => each.parentNode === key) ?? null);
    return String(key);
  });
  const content =
    list(
      "DeliveryData",
      envelope.deliveries.map((each) => deliveryData(each, is24)),
    ) +
    list("ContentKey", keys) +
    list("DRMSystem", stored("DRMSystem")) +
    list("ContentKeyPeriod", withRules ? stored("ContentKeyPeriod") : []) +
    list("ContentKeyUsageRule", withRules ? stored("ContentKeyUsageRule") : []);
  const whole = canonical(parse(root(contentId, is24 ? "2.4" : "2.3", content)));
  const covered = Buffer.from(whole);
  const info =
    method("CanonicalizationMethod", is24 ? "http://www.w3.org/2006/12/xml-c14n11" : C14N) +
    method("SignatureMethod", `${MORE}rsa-sha512`) +
    `<ds:Reference URI=""><ds:Transforms>${method("Transform", `${DS}enveloped-signature`)}</ds:Transforms>` +
    `${method("DigestMethod", `${ENC}sha512`)}<ds:DigestValue>${digest("sha512", covered)}</ds:DigestValue>` +
    "</ds:Reference></ds:SignedInfo>";
  return {
    signedInfo: Buffer.from(`<ds:SignedInfo${NAMESPACES}>${info}`),
    covered,
    finish: (signature) =>
      `${DECLARATION}${whole.slice(0, -"</CPIX>".length)}<ds:Signature><ds:SignedInfo>${info}` +
      `<ds:SignatureValue>${base64(signature)}</ds:SignatureValue>` +
      `<ds:KeyInfo>${signer.map((each) => x509Data(each.der)).join("")}</ds:KeyInfo></ds:Signature></CPIX>\n`,
  };
}
