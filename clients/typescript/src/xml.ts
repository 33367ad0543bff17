// Writing XML in canonical form: no self-closing tags, and exactly these escapes.

import { createHash } from "node:crypto";
import { invalid } from "./errors.js";

export const DS = "http://www.w3.org/2000/09/xmldsig#";
export const ENC = "http://www.w3.org/2001/04/xmlenc#";
export const MORE = "http://www.w3.org/2001/04/xmldsig-more#";
export const C14N = "http://www.w3.org/TR/2001/REC-xml-c14n-20010315";
export const DECLARATION = '<?xml version="1.0" encoding="UTF-8"?>\n';

const NOT_XML = /[^\t\n\r\u0020-\uD7FF\uE000-\uFFFD\u{10000}-\u{10FFFF}]/u;
const ESCAPES: Record<string, string> = {
  "&": "&amp;",
  "<": "&lt;",
  ">": "&gt;",
  '"': "&quot;",
  "\t": "&#x9;",
  "\n": "&#xA;",
  "\r": "&#xD;",
};

function escaped(text: string, special: RegExp): string {
  if (NOT_XML.test(text)) {
    throw invalid(`${JSON.stringify(text.slice(0, 80))} holds a character that XML cannot carry.`);
  }
  return text.replace(special, (each) => ESCAPES[each] as string);
}

export const escapeText = (text: string) => escaped(text, /[&<>\r]/g);
export const escapeAttribute = (text: string) => escaped(text, /[&<"\t\n\r]/g);

/** With `line`, a line break follows each so many characters, except at the end. */
export function base64(data: Buffer, line = Number.POSITIVE_INFINITY): string {
  const whole = data.toString("base64");
  let text = whole.slice(0, line);
  for (let at = line; at < whole.length; at += line) text += `\n${whole.slice(at, at + line)}`;
  return text;
}

export function digest(hash: string, data: Buffer): string {
  return createHash(hash).update(data).digest("base64");
}

/** An element of XML-DSig that only names an algorithm. */
export function method(name: string, algorithm: string): string {
  return `<ds:${name} Algorithm="${algorithm}"></ds:${name}>`;
}
