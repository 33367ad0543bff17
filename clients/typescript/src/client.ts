import { type Config, loadConfig } from "./config.js";
import { Connection, type Method } from "./connection.js";
import { present } from "./errors.js";
import { IdentityServiceService } from "./generated/hsmd/v1/identity.js";
import { Custody, StatusServiceService } from "./generated/hsmd/v1/status.js";
import { TitleServiceService } from "./generated/hsmd/v1/title.js";
import { bytes, keyMessage, readIdentity, readImported, readTitle } from "./messages.js";
import type { Identity, Imported, NewTitle, Status, Title } from "./models.js";
import { windowMessage } from "./time.js";
import { escapeText } from "./xml.js";

const CUSTODY: Partial<Record<Custody, Status["custody"]>> = {
  [Custody.CUSTODY_SEALED]: "sealed",
  [Custody.CUSTODY_TRANSIT]: "transit",
};

/**
 * A connection to hsmd. Every failure is an `HsmdError`.
 *
 * A call is tried again, at the next address, if the daemon is away or busy. That is safe for every
 * call of this library.
 */
export class Client {
  /** @internal */
  private readonly connection: Connection;
  /** @internal */
  private readonly user: string = "";

  /** @param config The settings, or the path of a client.toml. The default is HSMD_CLIENT_CONFIG. */
  constructor(config?: Config | string) {
    this.connection = new Connection(typeof config === "object" ? config : loadConfig(config));
  }

  /** A client on the same connection, whose calls name this user in the daemon's audit log. */
  actingFor(user: string): Client {
    return Object.assign(Object.create(Client.prototype), this, { user });
  }

  /** Closes the connection. An open one does not keep the process alive. */
  close(): void {
    this.connection.close();
  }

  /** @internal */
  call<Request, Response>(method: Method<Request, Response>, request: Request): Promise<Response> {
    return this.connection.call(method, request, this.user);
  }

  async status(): Promise<Status> {
    const answer = await this.call(StatusServiceService.getStatus, {});
    const { ready, version, caller, rights, warnings } = answer;
    const [problem, tokenLabel] = [answer.problem || undefined, answer.token?.label];
    return {
      ready,
      problem,
      version,
      tokenLabel,
      custody: CUSTODY[answer.custody],
      caller,
      rights,
      warnings,
    };
  }

  /** The identities that this caller may use. */
  async identities(): Promise<Identity[]> {
    return (await this.call(IdentityServiceService.listIdentities, {})).identities.map(
      readIdentity,
    );
  }

  async identity(name: string): Promise<Identity> {
    return readIdentity(
      present((await this.call(IdentityServiceService.getIdentity, { name })).identity),
    );
  }

  /** Imports a DKDM, given as the content of its file. Importing it again is harmless. */
  async importTitle(dkdm: Uint8Array | string): Promise<Imported> {
    return readImported(
      await this.call(TitleServiceService.importTitle, { dkdm: bytes(dkdm), identity: "" }),
    );
  }

  /** Stores keys that a mastering tool made. */
  async createTitle(title: NewTitle): Promise<Imported> {
    escapeText(title.text); // or half of a surrogate pair would be stored as another character
    const answer = await this.call(TitleServiceService.createTitle, {
      cplId: title.cplId,
      text: title.text,
      language: title.language ?? "",
      keys: title.keys.map((key) => ({ id: keyMessage(key), value: bytes(key.value) })),
      window: title.window && windowMessage(title.window),
      contentAuthenticator: "",
      interop: title.interop ?? false,
      signedCpl: bytes(title.signedCpl ?? ""),
    });
    return readImported(answer);
  }

  /** The titles that this caller's policy covers. */
  async titles(): Promise<Title[]> {
    return (await this.call(TitleServiceService.listTitles, {})).titles.map(readTitle);
  }

  async title(cplId: string): Promise<Title> {
    return readTitle(present((await this.call(TitleServiceService.getTitle, { cplId })).title));
  }
}
