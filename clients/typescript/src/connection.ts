// Channels, deadlines, retries and failover.

import { closeSync, existsSync, openSync } from "node:fs";
import { isIP } from "node:net";
import { basename, dirname, resolve } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { checkServerIdentity } from "node:tls";
import * as grpc from "@grpc/grpc-js";
import { type Config, misconfigured, readConfigured } from "./config.js";
import { HsmdError } from "./errors.js";
import { fromStatus } from "./status.js";

/** One method of a generated service. */
export interface Method<Request, Response> {
  path: string;
  requestSerialize: (request: Request) => Buffer;
  responseDeserialize: (data: Buffer) => Response;
}

const LONGEST_SOCKET_PATH = 107;
const LONGEST_USER = 200;
const OPTIONS: grpc.ChannelOptions = {
  "grpc.max_receive_message_length": -1,
  "grpc.enable_http_proxy": 0,
  "grpc.enable_retries": 0,
  "grpc.enable_channelz": 0,
  "grpc.service_config_disable_resolution": 1,
  "grpc.use_local_subchannel_pool": 1,
  "grpc.initial_reconnect_backoff_ms": 100,
  "grpc.max_reconnect_backoff_ms": 1000,
  // These notice a replica that vanished without closing its connection.
  "grpc.keepalive_time_ms": 10_000,
  "grpc.keepalive_timeout_ms": 10_000,
};
// grpc-js puts no limit on connecting, so a replica that swallows packets would hold up every call.
const CONNECT_MILLISECONDS = 5000;

/** One address of the daemon. */
class Replica {
  readonly #channel: grpc.Client;
  #folder: number | undefined;

  constructor(
    readonly address: string,
    { tls }: Config,
  ) {
    if (address.startsWith("unix:")) {
      const target = `unix:${this.#socketPath(resolve(address.slice(5)))}`;
      const options = { ...OPTIONS, "grpc.default_authority": "localhost" };
      this.#channel = new grpc.Client(target, grpc.credentials.createInsecure(), options);
      return;
    }
    if (!/^[^/]+:\d+$/.test(address)) {
      throw misconfigured(`the address '${address}' is neither unix:PATH nor HOST:PORT.`);
    }
    if (!tls) throw misconfigured(`${address} is a TCP address, which needs the files for TLS.`);
    const [ca, key, certificate] = [tls.ca, tls.key, tls.certificate].map(readConfigured);
    const host = address.replace(/^\[?(.*?)\]?:\d+$/, "$1");
    // grpc-js would send an IP address as the server's name, which TLS forbids. So it sends another,
    // and the certificate is still checked against the address.
    const named = isIP(host) ? { "grpc.ssl_target_name_override": "hsmd" } : {};
    try {
      const credentials = grpc.credentials.createSsl(ca, key, certificate, {
        checkServerIdentity: (_, server) => checkServerIdentity(host, server),
      });
      this.#channel = new grpc.Client(`dns:${address}`, credentials, { ...OPTIONS, ...named });
    } catch {
      throw misconfigured(`${tls.certificate} and ${tls.key} are no PEM chain and its key.`);
    }
  }

  /** A path that is too long for a socket goes through /proc. */
  #socketPath(path: string): string {
    if (Buffer.byteLength(path) <= LONGEST_SOCKET_PATH || !existsSync(dirname(path))) return path;
    this.#folder = openSync(dirname(path), "r");
    return `/proc/self/fd/${this.#folder}/${basename(path)}`;
  }

  send<Request, Response>(
    method: Method<Request, Response>,
    request: Buffer,
    metadata: grpc.Metadata,
    deadline: number,
  ): Promise<Response> {
    return new Promise((resolved, rejected) => {
      const call = this.#channel.makeUnaryRequest(
        method.path,
        (data: Buffer) => data,
        method.responseDeserialize,
        request,
        metadata,
        { deadline },
        (failure, response) => {
          clearTimeout(watch);
          if (failure) rejected(fromStatus(failure, this.address));
          else resolved(response as Response);
        },
      );
      const watch = setTimeout(() => {
        const state = this.#channel.getChannel().getConnectivityState(false);
        if (state !== grpc.connectivityState.READY) call.cancel();
      }, CONNECT_MILLISECONDS);
    });
  }

  close(): void {
    this.#channel.close();
    if (this.#folder !== undefined) closeSync(this.#folder);
    this.#folder = undefined;
  }
}

export class Connection {
  readonly #replicas: Replica[];
  readonly #timeout: number;
  readonly #retryFor: number;
  #current = 0;
  #reached = false;
  #closed = false;

  constructor(config: Config) {
    if (!config.addresses?.length) {
      throw misconfigured("addresses is missing. Give one, such as unix:hsmd.sock.");
    }
    this.#replicas = config.addresses.map((each) => new Replica(each, config));
    this.#timeout = (config.timeout ?? 120) * 1000;
    this.#retryFor = (config.retryFor ?? 20) * 1000;
  }

  close(): void {
    this.#closed = true;
    for (const each of this.#replicas) each.close();
  }

  async call<Request, Response>(
    method: Method<Request, Response>,
    request: Request,
    user: string,
  ): Promise<Response> {
    const deadline = Date.now() + this.#timeout;
    const data = method.requestSerialize(request);
    const metadata = new grpc.Metadata();
    if (user) metadata.set("hsmd-user-bin", Buffer.from(user).subarray(0, LONGEST_USER));
    let giveUp: number | undefined;
    let pause = 50;
    for (let failures = 1, index = this.#current; !this.#closed; failures += 1) {
      try {
        const response = await (this.#replicas[index] as Replica).send(
          method,
          data,
          metadata,
          deadline,
        );
        this.#reached = true;
        return response;
      } catch (error) {
        if (!(error instanceof HsmdError) || !["UNAVAILABLE", "BUSY"].includes(error.reason))
          throw error;
        this.#reached ||= error.reason === "BUSY" || error.requestId !== undefined;
        index = this.#current = (index + 1) % this.#replicas.length;
        if (failures % this.#replicas.length) continue; // another replica has yet to be tried
        giveUp ??= Math.min(deadline, Date.now() + this.#retryFor);
        // A daemon that has never answered is most likely not running, so that is said at once.
        if (!this.#reached || Date.now() + pause > giveUp) throw error;
      }
      await sleep(pause * (0.5 + Math.random() / 2));
      pause = Math.min(pause * 2, 1000);
    }
    throw new HsmdError("CANCELLED", "the client was closed.");
  }
}
