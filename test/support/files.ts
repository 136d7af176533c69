import { readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";

/** Concatenates every file under a folder as Latin-1, so that a test can search for any bytes. */
export function bytesUnder(folder: string): string {
  const read = (path: string): string => {
    try {
      return readFileSync(join(folder, path), "latin1");
    } catch (error) {
      // A running server replaces its files.
      if (error.code === "EISDIR" || error.code === "ENOENT") return "";
      throw error;
    }
  };
  return readdirSync(folder, { recursive: true, encoding: "utf8" }).map(read).join("\n");
}

/** The keyring's records that a folder's files hold, whether or not NATS still serves them. */
export function wrappedKeysUnder(folder: string): { id: string; data: Buffer }[] {
  const records = bytesUnder(folder).matchAll(
    /\.key\.([0-9a-f]{16}).{0,120}?(\{"format":1,"wrapped":"[^}]*\})/gs,
  );
  return Array.from(records, ([, id, json]) => ({ id, data: Buffer.from(json) }));
}
