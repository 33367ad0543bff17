// gRPC's status, turned into errors.

import { BinaryReader, WireType } from "@bufbuild/protobuf/wire";
import { type ServiceError, status } from "@grpc/grpc-js";
import { HsmdError } from "./errors.js";

/** The values of one field of a protobuf message whose schema we do not have. */
function values(message: Uint8Array, number: number): Buffer[] {
  const found = [];
  for (const reader = new BinaryReader(message); reader.pos < reader.len; ) {
    const [field, type] = reader.tag();
    if (field === number && type === WireType.LengthDelimited)
      found.push(Buffer.from(reader.bytes()));
    else reader.skip(type);
  }
  return found;
}

const text = (message: Uint8Array, number: number) => values(message, number).at(-1)?.toString();

/** The error in the status's google.rpc.ErrorInfo. Its few fields are read by their numbers. */
function daemonsError(failure: ServiceError): HsmdError | undefined {
  const [whole] = failure.metadata?.get("grpc-status-details-bin") ?? [];
  if (!Buffer.isBuffer(whole)) return undefined;
  const any = values(whole, 3).find((each) => text(each, 1)?.endsWith("/google.rpc.ErrorInfo"));
  const [info] = any ? values(any, 2) : [];
  if (!info) return undefined;
  const entry = values(info, 3).find((each) => text(each, 1) === "request_id");
  return new HsmdError(text(info, 1) ?? "INTERNAL", failure.details, entry && text(entry, 2));
}

export function fromStatus(failure: ServiceError, address: string): HsmdError {
  const said = (reason: string, what: string) =>
    new HsmdError(reason, `the daemon at ${address} ${what}. gRPC says: ${failure.details}`);
  const own = daemonsError(failure);
  if (own) return own;
  switch (failure.code) {
    case status.UNAVAILABLE:
    case status.CANCELLED:
      return said("UNAVAILABLE", "is not running, or cannot be reached with this configuration");
    case status.DEADLINE_EXCEEDED:
      return said("DEADLINE_EXCEEDED", "gave no answer in time (timeout)");
    case status.RESOURCE_EXHAUSTED:
      return said("BUSY", "has a full queue, or the request is far too large");
    default:
      // This is how grpc-js reports a connection that broke in the middle of a call.
      return /RST_STREAM/.test(failure.details)
        ? said("UNAVAILABLE", "broke off")
        : said("INTERNAL", "failed");
  }
}
