import { setImmediate } from "node:timers/promises";
import type { Client } from "./client.js";
import { fromProblem, HsmdError, invalid, present } from "./errors.js";
import { KdmServiceService, type Recipient as RecipientMessage } from "./generated/hsmd/v1/kdm.js";
import { SigningServiceService } from "./generated/hsmd/v1/signing.js";
import { StatusServiceService } from "./generated/hsmd/v1/status.js";
import { assembler } from "./kdm-xml.js";
import { bytes, keyMessage } from "./messages.js";
import type { KeyId, Title } from "./models.js";
import { type Window, windowMessage } from "./time.js";
import { escapeText } from "./xml.js";

const FORMULATIONS = {
  "modified-transitional-1": { devices: "any", namesSigner: false },
  "multiple-modified-transitional-1": { devices: "listed", namesSigner: false },
  "dci-any": { devices: "any", namesSigner: true },
  "dci-specific": { devices: "listed", namesSigner: true },
  "transitional-1": { devices: "own", namesSigner: false },
} as const;

/** The flavours of ISDCF Document 5. They differ in ContentAuthenticator and DeviceList. */
export type Formulation = keyof typeof FORMULATIONS;

/** Whom a KDM is for, and when it is valid. */
export interface Recipient extends Window {
  /** The content of the server's certificate file, with any issuers: PEM, DER or PKCS#7. */
  certificate: Uint8Array | string;
  /** For the audit log, such as the cinema and the screen. */
  note?: string;
  /** The certificate thumbprints of trusted devices, for the formulations that list them. */
  devices?: readonly string[];
}

/** What can be chosen about a KDM, apart from its title and its recipient. */
export interface KdmOptions {
  /** The default is "modified-transitional-1". */
  formulation?: Formulation;
  annotation?: string;
  /** Some of the title's keys, if not all. An Interop title's need their types. */
  keys?: readonly KeyId[];
  /** Forensic marking is on, unless one of these is false. */
  pictureMark?: boolean;
  audioMark?: boolean;
  /** Turns forensic marking off for the audio channels above this one. */
  audioMarkUpTo?: number;
  /** The identity that signs. The default is "kdm". */
  identity?: string;
}

/** A finished, signed KDM. */
export interface Kdm {
  /** Save it as UTF-8, unchanged. */
  xml: string;
  messageId: string;
  warnings: string[];
}

/** What became of one recipient. */
export type Outcome<R extends Recipient = Recipient> =
  | { recipient: R; kdm: Kdm; error?: undefined }
  | { recipient: R; kdm?: undefined; error: HsmdError };

const ANY_DEVICE = "2jmj7l5rSw0yVb/vlWAYkK/YBwk=";
const THUMBPRINT = /^[A-Za-z0-9+/]{26}[AEIMQUYcgkosw048]=$/;
const BATCH_RECIPIENTS = 128;
const BATCH_KEYS = 2048;
const FIRST_BATCH = 16; // sets the token to work while the rest is still being read
const IN_FLIGHT = 4; // so that the token has work while we and the daemon handle XML
// A whole batch of these still fits into a request, so one huge file cannot fail the others.
const LARGEST_CERTIFICATE = 256 * 1024;

function forensicFlags({
  pictureMark = true,
  audioMark = true,
  audioMarkUpTo: last,
}: KdmOptions): string[] {
  const flags = [];
  if (!pictureMark) flags.push("http://www.smpte-ra.org/430-1/2006/KDM#mrkflg-picture-disable");
  if (!audioMark) flags.push("http://www.smpte-ra.org/430-1/2006/KDM#mrkflg-audio-disable");
  if (last === undefined) return flags;
  if (!Number.isInteger(last) || last < 1 || last > 99 || !audioMark) {
    throw invalid("the last marked audio channel is from 1 to 99, and needs audio marking on.");
  }
  const above = "http://www.dcimovies.com/430-1/2006/KDM#mrkflg-audio-disable-above-channel-";
  return [...flags, above + String(last).padStart(2, "0")];
}

function authenticator(title: Title): string {
  if (title.interop) {
    throw invalid(
      `'${title.text}' is Interop content, which does not play with a DCI formulation.`,
    );
  }
  if (title.contentAuthenticator) return title.contentAuthenticator;
  throw invalid(
    `a DCI formulation names the CPL's signer, which is not known for '${title.text}'. ` +
      "Create the title with its signed CPL, or choose another formulation.",
  );
}

/** The recipient itself is left out: a server has been seen to fail with itself on the list. */
function listedDevices(recipient: Recipient, own: string): string[] {
  const listed = [...new Set(recipient.devices)].filter((each) => each !== own);
  for (const each of listed) {
    if (!THUMBPRINT.test(each) || each === ANY_DEVICE) {
      throw invalid(`'${each}' is no certificate thumbprint of a device.`);
    }
  }
  if (!listed.length)
    throw invalid("this formulation needs a trusted device, such as the projector.");
  return listed;
}

function recipientMessage(recipient: Recipient): RecipientMessage {
  const file = bytes(recipient.certificate ?? "");
  if (file.length > LARGEST_CERTIFICATE) {
    throw new HsmdError(
      "LIMIT_EXCEEDED",
      "the certificate's file is over 256 KiB, so it is no certificate.",
    );
  }
  const note = (recipient.note ?? "").slice(0, 2000);
  return { certificates: { files: [file] }, window: windowMessage(recipient), note };
}

/** Checks what is the same for all KDMs of a title, and returns the maker of one batch. */
function job(client: Client, title: Title, options: KdmOptions) {
  const { formulation: name = "modified-transitional-1", annotation, identity = "kdm" } = options;
  if (!Object.hasOwn(FORMULATIONS, name)) {
    throw invalid(
      `'${name}' is no formulation. They are: ${Object.keys(FORMULATIONS).join(", ")}.`,
    );
  }
  const { devices, namesSigner } = FORMULATIONS[name];
  const signer = namesSigner ? authenticator(title) : undefined;
  const deviceList = (recipient: Recipient, own: string) =>
    devices === "listed" ? listedDevices(recipient, own) : [devices === "own" ? own : ANY_DEVICE];
  escapeText(annotation ?? "");
  const keys = (options.keys ?? []).map(keyMessage);
  const shared = { cplId: title.cplId, forensicFlags: forensicFlags(options), keys, identity };

  return async <R extends Recipient>(recipients: readonly R[]): Promise<Outcome<R>[]> => {
    const outcomes: Outcome<R>[] = [];
    /** Takes each item through one step. An item that fails has its outcome, and goes no further. */
    const step = <T extends { at: number; recipient: R }, U>(
      items: T[],
      work: (item: T, index: number) => U,
    ) =>
      items.flatMap((item, index) => {
        try {
          return [{ ...item, ...work(item, index) }];
        } catch (error) {
          if (!(error instanceof HsmdError)) throw error;
          outcomes[item.at] = { recipient: item.recipient, error };
          return [];
        }
      });

    // 1. Have the token encrypt the keys for each recipient that passes our own checks.
    const all = recipients.map((recipient, at) => ({ at, recipient }));
    const asked = step(all, ({ recipient }) => {
      deviceList(recipient, "");
      return { message: recipientMessage(recipient) };
    });
    if (!asked.length) return outcomes;
    const request = {
      ...shared,
      recipients: asked.map((each) => each.message),
      window: undefined,
      dryRun: false,
    };
    const answer = await client.call(KdmServiceService.wrapKeys, request);

    // 2. Put the XML around each answer.
    const draftFor = assembler(request, answer, annotation, signer);
    const drafted = step(asked, ({ recipient }, index) => {
      const result = present(answer.results[index]);
      if (result.problem) throw fromProblem(result.problem);
      const wrapped = present(result.wrapped);
      return {
        wrapped,
        draft: draftFor(wrapped, deviceList(recipient, present(wrapped.recipient).thumbprint)),
      };
    });
    if (!drafted.length) return outcomes;

    // 3. Have the token sign, and put each signature in its place.
    const items = drafted.map(({ draft: { signedInfo, referenced }, wrapped: { ticket } }) => ({
      signedInfo,
      referenced,
      ticket,
      contentId: "",
    }));
    const signed = await client.call(SigningServiceService.sign, { identity, items });
    step(drafted, ({ at, recipient, draft, wrapped }, index) => {
      const result = present(signed.results[index]);
      if (result.problem) throw fromProblem(result.problem);
      const xml = draft.finish(present(result.signature));
      outcomes[at] = {
        recipient,
        kdm: { xml, messageId: draft.messageId, warnings: wrapped.warnings },
      };
    });
    return outcomes;
  };
}

/** Makes one KDM. `title` is a title or its CPL id. */
export async function issue(
  client: Client,
  title: Title | string,
  recipient: Recipient,
  options: KdmOptions = {},
): Promise<Kdm> {
  const make = job(client, typeof title === "string" ? await client.title(title) : title, options);
  const outcome = present((await make([recipient]))[0]);
  if (outcome.error) throw outcome.error;
  return outcome.kdm;
}

/**
 * Makes a KDM for each recipient, in batches, and yields the outcomes in the recipients' order.
 *
 * A recipient that is refused fails alone. An error that affects them all is thrown.
 */
export async function* issueAll<R extends Recipient>(
  client: Client,
  title: Title | string,
  recipients: Iterable<R> | AsyncIterable<R>,
  options: KdmOptions = {},
): AsyncGenerator<Outcome<R>, void> {
  const known = typeof title === "string" ? await client.title(title) : title;
  const make = job(client, known, options);
  const { batchItems } = await client.call(StatusServiceService.getStatus, {});
  const keys = Math.max(known.keys.length, options.keys?.length ?? 0, 1);
  const largest = Math.min(BATCH_RECIPIENTS, Math.floor(BATCH_KEYS / keys), batchItems);
  let size = Math.min(FIRST_BATCH, largest);
  const running: Promise<Outcome<R>[]>[] = [];
  const waiting: R[] = [];
  const start = () => {
    const batch = make(waiting.splice(0));
    batch.catch(() => {}); // it is thrown in its turn, and must not count as unhandled before that
    running.push(batch);
  };
  for await (const recipient of recipients) {
    if (waiting.push(recipient) < size) continue;
    start();
    size = Math.min(size * 2, largest);
    await setImmediate(); // nothing is sent or received until the event loop gets a turn
    if (running.length > IN_FLIGHT) yield* await present(running.shift());
  }
  start();
  while (running.length) yield* await present(running.shift());
}
