import { hash } from "node:crypto";

/** Returns a secret in the client's format. It is deterministic, so any process can recompute it. */
export function secretOf(index: number): string {
  return `lk_${hash("sha256", String(index), "base64url")}`;
}

/** A clock that all the processes of one machine share. */
export function machineMs(): number {
  return Number(process.hrtime.bigint()) / 1e6;
}
