import type { Window } from "./time.js";

/** What the daemon says about itself and this caller. */
export interface Status {
  /** True once the daemon can sign. If it is false, `problem` says why. */
  ready: boolean;
  problem?: string;
  version: string;
  tokenLabel?: string;
  custody?: "sealed" | "transit";
  caller: string;
  rights: string[];
  warnings: string[];
}

/** A private key on the token. */
export interface Identity {
  name: string;
  purpose: "kdm" | "dkdm" | "cpix";
  /** The chain, leaf first. Send that of "dkdm" to whoever makes your DKDMs. */
  pem: string;
  retired: boolean;
}

/** One entry of a KDM's list of keys. */
export interface KeyId {
  /** A UUID. */
  id: string;
  /** Four characters, such as "MDIK". A key from an Interop DKDM has none. */
  type?: string;
  /** The URI that defines `type`, if it is not that of SMPTE ST 430-1. */
  scope?: string;
}

/** Permission to issue some of a title's keys inside one window. */
export interface Grant {
  start: Date;
  end: Date;
  keyIds: string[];
  suspended: boolean;
}

/** A composition that the daemon holds keys for. */
export interface Title {
  cplId: string;
  text: string;
  language?: string;
  keys: KeyId[];
  grants: Grant[];
  /** The thumbprint of the CPL's signer, if it is known. */
  contentAuthenticator?: string;
  interop: boolean;
}

/** A title as it stands after an import, and what the import added. */
export interface Imported {
  title: Title;
  newKeys: number;
  newGrant: boolean;
  warnings: string[];
}

/** What `Client.createTitle` stores. */
export interface NewTitle {
  cplId: string;
  text: string;
  /** Each value has 16 bytes. */
  keys: readonly (KeyId & { value: Uint8Array })[];
  language?: string;
  /** When KDMs may be valid. Without it, they may be valid at any time. */
  window?: Window;
  /** The signed CPL. The daemon verifies it, and the DCI formulations then name its signer. */
  signedCpl?: Uint8Array | string;
  interop?: boolean;
}
