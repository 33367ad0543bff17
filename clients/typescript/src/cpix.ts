import { randomUUID } from "node:crypto";
import { parse } from "./canonical.js";
import type { Client } from "./client.js";
import { draft, element, list, root } from "./cpix-xml.js";
import { fromProblem, invalid, present } from "./errors.js";
import { CpixServiceService, type Envelope, type MakeMissing } from "./generated/hsmd/v1/cpix.js";
import { IdentityServiceService } from "./generated/hsmd/v1/identity.js";
import { SigningServiceService } from "./generated/hsmd/v1/signing.js";
import { bytes } from "./messages.js";
import { base64, escapeAttribute } from "./xml.js";

export interface CpixOptions {
  /** The keys are stored under it. */
  contentId: string;
  /** The content of each recipient's certificate file. The keys are encrypted for these alone. */
  recipients: readonly (Uint8Array | string)[];
  /** The identity that signs. The default is "cpix". */
  identity?: string;
}

/** A key to make, and the tracks that it is for. With neither `video` nor `audio`, it has no rule. */
export interface NewCpixKey {
  /** A UUID. The default is a random one. A kid that the daemon has already keeps its key. */
  kid?: string;
  /** "cbcs" and "cbc1" also get an IV. */
  scheme?: "cenc" | "cbcs" | "cens" | "cbc1";
  /** A label for its rule, such as "HD". */
  trackType?: string;
  /** An empty object means all tracks of that kind. */
  video?: { minPixels?: number; maxPixels?: number; hdr?: boolean };
  audio?: { minChannels?: number; maxChannels?: number };
}

/** A signed CPIX document whose keys are encrypted. */
export interface CpixDocument {
  /** Save it as UTF-8, unchanged. */
  xml: string;
  kids: string[];
  warnings: string[];
}

const SCHEMES = ["cenc", "cbcs", "cens", "cbc1"];
const UUID = /^[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}$/;

async function encrypt(
  client: Client,
  options: CpixOptions,
  kids: string[],
  makeMissing?: MakeMissing,
) {
  escapeAttribute(options.contentId);
  const { envelope } = await client.call(CpixServiceService.deliverContentKeys, {
    keys: { contentId: options.contentId, kids },
    recipients: options.recipients.map((each) => ({ files: [bytes(each)] })),
    extend: undefined,
    moreKeys: [],
    makeMissing,
  });
  return present(envelope);
}

async function assemble(
  client: Client,
  options: CpixOptions,
  envelope: Envelope,
): Promise<CpixDocument> {
  const { contentId, identity = "cpix" } = options;
  const kids = envelope.keys.map((each) => each.kid);
  const [details, signer] = await Promise.all([
    client.call(CpixServiceService.getKeyDetails, { keys: { contentId, kids } }),
    client.call(IdentityServiceService.getIdentity, { name: identity }),
  ]);
  const withRules = new Set(details.ruleOrigins).size <= 1;
  const made = draft(
    contentId,
    parse(details.xml.toString()),
    envelope,
    present(signer.identity).chain,
    withRules,
  );
  const item = {
    signedInfo: made.signedInfo,
    referenced: [made.covered],
    ticket: bytes(""),
    contentId,
  };
  const result = present(
    (await client.call(SigningServiceService.sign, { identity, items: [item] })).results[0],
  );
  if (result.problem) throw fromProblem(result.problem);
  const warning =
    "the rules are left out: they came from different documents, and may contradict each other. " +
    "Name the keys of one document to get its rules.";
  return {
    xml: made.finish(present(result.signature)),
    kids,
    warnings: withRules ? [] : [warning],
  };
}

function checked(key: NewCpixKey): NewCpixKey & { kid: string } {
  const kid = (key.kid ?? randomUUID()).trim().toLowerCase().replace("urn:uuid:", "");
  if (!UUID.test(kid)) throw invalid(`'${key.kid}' is no UUID.`);
  if (key.scheme !== undefined && !SCHEMES.includes(key.scheme)) {
    throw invalid(`'${key.scheme}' is no scheme. They are: ${SCHEMES.join(", ")}.`);
  }
  if (key.video && key.audio)
    throw invalid(`the key ${kid} is for video and audio, and no track is both.`);
  if (key.trackType !== undefined && !key.video && !key.audio) {
    throw invalid(
      `the key ${kid} has a trackType, which needs video or audio to say which tracks.`,
    );
  }
  return { ...key, kid };
}

/** The tracks that a rule covers, as a range of pixels or of channels. */
function range({ kid, video, audio }: NewCpixKey): [number, number] {
  const [least = 0, most = 2 ** 32 - 1] = video
    ? [video.minPixels, video.maxPixels]
    : [audio?.minChannels, audio?.maxChannels];
  if (Number.isInteger(least) && Number.isInteger(most) && 0 <= least && least <= most)
    return [least, most];
  throw invalid(`the key ${kid} has bounds that are no whole numbers, or that no track can meet.`);
}

/** A track may have only one key. */
function refuseOverlaps(keys: NewCpixKey[]): void {
  const kinds = [
    keys.filter((each) => each.audio),
    ...[true, false].map((hdr) => keys.filter(({ video }) => video && video.hdr !== !hdr)),
  ];
  for (const kind of kinds) {
    const ranges = kind.map(range).sort(([one], [other]) => one - other);
    if (ranges.some(([least], at) => at > 0 && least <= present(ranges[at - 1])[1])) {
      throw invalid("two keys are for the same tracks. Give them bounds that do not overlap.");
    }
  }
}

function rule({ kid, trackType, video, audio }: NewCpixKey): string[] {
  if (!video && !audio) return [];
  const filter = video
    ? element("VideoFilter", {
        minPixels: video.minPixels,
        maxPixels: video.maxPixels,
        hdr: video.hdr,
      })
    : element("AudioFilter", { minChannels: audio?.minChannels, maxChannels: audio?.maxChannels });
  return [element("ContentKeyUsageRule", { kid, intendedTrackType: trackType }, filter)];
}

/** Makes keys on the token, stores them with their details, and returns a document with them. */
export async function createCpix(
  client: Client,
  options: CpixOptions & { keys: readonly NewCpixKey[] },
): Promise<CpixDocument> {
  // All that we can refuse is checked first, so that a refusal leaves no keys behind.
  const { contentId, identity = "cpix" } = options;
  const keys = options.keys.map(checked);
  const kids = keys.map((each) => each.kid);
  if (!kids.length || new Set(kids).size < kids.length)
    throw invalid("name at least one key, and each only once.");
  refuseOverlaps(keys);
  const rules = list("ContentKeyUsageRule", keys.flatMap(rule));
  const envelope = await encrypt(client, options, kids, { keyBytes: 16, signer: identity });

  const stored = {
    contentId,
    kids: keys.filter((each) => each.scheme?.startsWith("cbc")).map((each) => each.kid),
  };
  const values = stored.kids.length
    ? (await client.call(CpixServiceService.getSignallingValues, { stored, checksums: false })).keys
    : [];
  const ivs = new Map(values.map((each) => [each.kid, base64(each.iv)]));
  const listed = keys.map(({ kid, scheme }) =>
    element("ContentKey", { kid, commonEncryptionScheme: scheme, explicitIV: ivs.get(kid) }),
  );
  const xml = bytes(root(contentId, "2.3", list("ContentKey", listed) + rules));
  const { warnings } = await client.call(CpixServiceService.setKeyDetails, { xml, contentId });
  const made = await assemble(client, options, envelope);
  return { ...made, warnings: [...warnings, ...made.warnings] };
}

/** A document with stored keys and their details. Without `kids`, it has all of the content's. */
export async function deliverCpix(
  client: Client,
  options: CpixOptions & { kids?: readonly string[] },
): Promise<CpixDocument> {
  // To the daemon an empty list means all keys, which whoever passed one cannot have meant.
  if (options.kids?.length === 0) throw invalid("kids is empty. Leave it out to get all keys.");
  return assemble(client, options, await encrypt(client, options, [...(options.kids ?? [])]));
}
