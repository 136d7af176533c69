import { hash } from "node:crypto";

/** Shaped like the client's secrets, but any process can make them again. */
export function secretOf(index: number): string {
  return `lk_${hash("sha256", String(index), "base64url")}`;
}

/** A clock that all the processes of one machine share. */
export function machineMs(): number {
  return Number(process.hrtime.bigint()) / 1e6;
}
