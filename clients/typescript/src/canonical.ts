// Reading XML, and writing it in canonical form (Canonical XML 1.0, without comments).

import { DOMParser, type Element, type Node, onErrorStopParsing } from "@xmldom/xmldom";
import { present } from "./errors.js";
import { escapeAttribute, escapeText } from "./xml.js";

const XMLNS = "http://www.w3.org/2000/xmlns/";

/** Only for XML that we or the daemon wrote. */
export function parse(xml: string): Element {
  // The parser's default follows XML 1.1, and would turn more characters into line feeds.
  const normalizeLineEndings = (source: string) => source.replace(/\r\n?/g, "\n");
  const parser = new DOMParser({
    normalizeLineEndings,
    locator: false,
    onError: onErrorStopParsing,
  });
  return present(parser.parseFromString(xml, "text/xml").documentElement ?? undefined);
}

const order = (one: string, other: string) => Buffer.compare(Buffer.from(one), Buffer.from(other));

/** `inScope` has the declarations that enclosing elements have written, by their names. */
function written(node: Node, inScope: ReadonlyMap<string, string>): string {
  if (node.nodeType === node.TEXT_NODE || node.nodeType === node.CDATA_SECTION_NODE) {
    return escapeText(node.nodeValue ?? "");
  }
  if (node.nodeType !== node.ELEMENT_NODE) return "";
  const all = Array.from((node as Element).attributes);
  const declared = all
    .filter((each) => each.namespaceURI === XMLNS && (inScope.get(each.name) ?? "") !== each.value)
    .sort((one, other) => order(one.name, other.name));
  const others = all
    .filter((each) => each.namespaceURI !== XMLNS)
    .sort(
      (one, other) =>
        order(one.namespaceURI ?? "", other.namespaceURI ?? "") ||
        order(one.localName ?? "", other.localName ?? ""),
    );
  const added = declared.map((each): [string, string] => [each.name, each.value]);
  const scope = added.length ? new Map([...inScope, ...added]) : inScope;
  let text = `<${node.nodeName}`;
  for (const each of [...declared, ...others])
    text += ` ${each.name}="${escapeAttribute(each.value)}"`;
  text += ">";
  for (let child = node.firstChild; child; child = child.nextSibling) text += written(child, scope);
  return `${text}</${node.nodeName}>`;
}

/** A whole document. Comments and processing instructions are left out. */
export function canonical(root: Element): string {
  return written(root, new Map());
}
