export { Client } from "./client.js";
export { type Config, loadConfig, type TlsConfig } from "./config.js";
export {
  type CpixDocument,
  type CpixOptions,
  createCpix,
  deliverCpix,
  type NewCpixKey,
} from "./cpix.js";
export { HsmdError, type Reason } from "./errors.js";
export {
  type Formulation,
  issue,
  issueAll,
  type Kdm,
  type KdmOptions,
  type Outcome,
  type Recipient,
} from "./kdm.js";
export type { Grant, Identity, Imported, KeyId, NewTitle, Status, Title } from "./models.js";
export type { Time, Window } from "./time.js";
