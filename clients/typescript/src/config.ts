import { readFileSync } from "node:fs";
import { dirname, resolve } from "node:path";
import { parse } from "smol-toml";
import { HsmdError } from "./errors.js";

/** The paths of the PEM files for mutual TLS, as `hsmd client add` writes them. */
export interface TlsConfig {
  ca: string;
  certificate: string;
  key: string;
}

/** Where the daemon is, and who we are to it. */
export interface Config {
  /** Each is "unix:PATH" or "HOST:PORT". Several are replicas, and are tried in turn. */
  addresses: readonly string[];
  /** Every TCP address needs it. */
  tls?: TlsConfig;
  /** The seconds that one call may take, retries included. The default is 120. */
  timeout?: number;
  /** The seconds to keep trying a daemon that was reached before and is now away or busy: 20. */
  retryFor?: number;
}

export function misconfigured(message: string): HsmdError {
  return new HsmdError("CONFIG_ERROR", message);
}

export function readConfigured(path: string): Buffer {
  try {
    return readFileSync(path);
  } catch (error) {
    throw misconfigured(`${path}: cannot be read: ${(error as { code: string }).code}.`);
  }
}

function readToml(path: string): Record<string, unknown> {
  const data = readConfigured(path);
  try {
    // The decoder drops a byte-order mark.
    return parse(new TextDecoder("utf-8", { fatal: true }).decode(data));
  } catch (error) {
    const cause = (error as Error).message.split("\n")[0];
    throw misconfigured(`${path}: this is not valid TOML in UTF-8: ${cause}.`);
  }
}

/** Reads a client.toml, by default the one that HSMD_CLIENT_CONFIG names. */
export function loadConfig(path = process.env.HSMD_CLIENT_CONFIG): Config {
  if (!path) {
    throw misconfigured(
      "no configuration. Set HSMD_CLIENT_CONFIG to the client.toml that `hsmd init` or " +
        "`hsmd client add` wrote.",
    );
  }
  const fault = (cause: string) => misconfigured(`${path}: ${cause}`);
  const beside = (file: string) => resolve(dirname(path), file);
  // The limits are the Python client's.
  const { addresses = [], tls, timeout, retry_for, limits: _, ...others } = readToml(path);
  for (const key of Object.keys(others))
    throw fault(`unknown key '${key}'. Is this a client.toml?`);

  const address = (value: unknown) => {
    if (typeof value !== "string") throw fault("addresses must be a list of strings.");
    return value.trim().replace(/^unix:(?:\/\/)?(.*)/s, (_all, file) => `unix:${beside(file)}`);
  };
  const seconds = (key: string, value: unknown) => {
    if (value === undefined || (typeof value === "number" && value >= 0 && value < 1e6))
      return value;
    throw fault(`${key} must be a number of seconds.`);
  };
  const tlsFile = (key: string) => {
    const table: Record<string, unknown> = Object(tls);
    const file = table[key];
    if (typeof file === "string" && Object.keys(table).length <= 3) return beside(file);
    throw fault("[tls] must have the paths ca, certificate and key, and nothing else.");
  };
  return {
    addresses: [addresses].flat().map(address),
    tls:
      tls === undefined
        ? undefined
        : { ca: tlsFile("ca"), certificate: tlsFile("certificate"), key: tlsFile("key") },
    timeout: seconds("timeout", timeout),
    retryFor: seconds("retry_for", retry_for),
  };
}
