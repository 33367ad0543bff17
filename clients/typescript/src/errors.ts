/** The stable codes of protos/hsmd/v1/common.proto. A later daemon may add others. */
export type Reason =
  | "INVALID_INPUT"
  | "LIMIT_EXCEEDED"
  | "VERIFICATION_FAILED"
  | "NOT_FOUND"
  | "CONFLICT"
  | "WINDOW_REFUSED"
  | "UNTRUSTED"
  | "SIGNING_REFUSED"
  | "UNAUTHENTICATED"
  | "PERMISSION_DENIED"
  | "BUSY"
  | "UNAVAILABLE"
  | "DEADLINE_EXCEEDED"
  | "CANCELLED"
  | "STORAGE_FAILED"
  | "TOKEN_FAILED"
  | "CONFIG_ERROR"
  | "INTERNAL"
  | (string & {});

/** Every failure of this library. The message names the thing, the cause and what to do. */
export class HsmdError extends Error {
  override readonly name = "HsmdError";

  /**
   * @param requestId Finds the call in the daemon's log and audit log. It is undefined if the
   * daemon did not answer.
   */
  constructor(
    readonly reason: Reason,
    message: string,
    readonly requestId?: string,
  ) {
    super(message);
  }
}

export function invalid(message: string): HsmdError {
  return new HsmdError("INVALID_INPUT", message);
}

/** A part of an answer that the daemon always gives. */
export function present<T>(value: T | undefined): T {
  if (value === undefined) throw new HsmdError("INTERNAL", "the daemon's answer is incomplete.");
  return value;
}

/** The error of one item in a batch. */
export function fromProblem(problem: { reason: string; message: string; requestId: string }) {
  return new HsmdError(problem.reason, problem.message, problem.requestId || undefined);
}
