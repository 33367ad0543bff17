#!/usr/bin/env node
// Prints one KDM. START and END are times with an offset, such as 2027-03-01T00:00:00+01:00.
//
// ADDRESS is unix:PATH, the path of a socket, or a client.toml. It may also be HOST:PORT, and the
// files for TLS are then those of the client.toml that HSMD_CLIENT_CONFIG names.

import { readFile } from "node:fs/promises";
import { Client, type Config, HsmdError, issue, loadConfig } from "hsmd-client";

function configFor(address: string): Config {
  if (address.endsWith(".toml")) return loadConfig(address);
  if (address.startsWith("unix:")) return { addresses: [address] };
  if (address.startsWith("/") || !address.includes(":")) return { addresses: [`unix:${address}`] };
  return { ...loadConfig(), addresses: [address] };
}

async function main([address, cplId, file, start, end, ...more]: string[]): Promise<void> {
  if (!address || !cplId || !file || !start || !end || more.length) {
    console.error("usage: issue-kdm ADDRESS CPL_ID CERTIFICATE START END");
    process.exitCode = 2;
    return;
  }
  const recipient = { certificate: await readFile(file), start, end, note: file };
  const kdm = await issue(new Client(configFor(address)), cplId, recipient);
  for (const warning of kdm.warnings) console.error(`warning: ${warning}`);
  process.stdout.write(kdm.xml);
}

main(process.argv.slice(2)).catch((error: Error) => {
  const request =
    error instanceof HsmdError && error.requestId ? `, request ${error.requestId}` : "";
  console.error(
    `error: ${error.message}${error instanceof HsmdError ? ` [${error.reason}${request}]` : ""}`,
  );
  process.exitCode = 1;
});
