import type { z } from "zod";
import type { recordAddress } from "../../actors/records/batch.js";
import { assertSealable, assertStorable, isEncrypted } from "../../actors/records/checks.js";
import type { Family } from "../../actors/records/family.js";
import { fromWireKey, type Key, rowKeyOf, toWireKey } from "../../actors/records/keys.js";
import {
  type RecordRow,
  scanInput,
  toWireScan,
  type WirePage,
  type WireScan,
} from "../../actors/records/scan.js";
import { fromWireValue, toWireValue } from "../../actors/records/values.js";
import { LatchlogError } from "../../engine/base/errors.js";
import { isRecord } from "../../engine/base/json.js";
import { parseOrThrow } from "../../engine/base/schemas.js";
import { localRefusal } from "../../engine/client/errors.js";
import { assertNotNewer } from "../../engine/log/format.js";
import type { PutData, WireKey } from "../../events/records/records.js";
import { Encryption, type EncryptionOptions } from "./encryption.js";
import type { RecordPage, StoredRecord } from "./reads.js";

export type RecordAddress = z.infer<typeof recordAddress> & { readonly key: WireKey };

/** Converts one tenant's records to and from their wire format, encrypting those of secret families. */
export class Codec {
  private readonly encryption: Encryption;

  constructor(tenant: string, options: EncryptionOptions) {
    this.encryption = new Encryption(tenant, options);
  }

  address(family: Family, key: unknown): RecordAddress {
    return asRefusal(() => ({ family: familyName(family), key: toWireKey(key, `${family.name}.key`) }));
  }

  /** Validates and encodes a record for a write. */
  writing(family: Family, recordKey: unknown, value: unknown): RecordAddress & { readonly value: unknown } {
    const { family: name, key } = this.address(family, recordKey);
    return asRefusal(() => {
      const wire = toWireValue(value, `${name}.value`);
      if (!family.secret) {
        assertStorable(family, key, wire, name);
        return { family: name, key, value: wire };
      }
      assertSealable(family, key, wire, name);
      const $encrypted = this.encryption.seal(wire, name, rowKeyOf(name, key));
      return { family: name, key, value: { $encrypted } };
    });
  }

  scan(family: Family, options: object): WireScan {
    return asRefusal(() =>
      toWireScan(parseOrThrow(scanInput, { ...options, family: familyName(family) }, "", "invalid_input")),
    );
  }

  /**
   * Decodes a record. It is not validated again: its types rely on the validation done when it was written.
   */
  record<K extends Key, V>(family: Family<K, V>, key: WireKey, stored: RecordRow): StoredRecord<K, V>;
  record({ name, secret }: Family, key: WireKey, { value, revision, expiresAt }: RecordRow): StoredRecord {
    if (secret && !isEncrypted(value)) {
      assertNotNewer(isRecord(value) && value.$encrypted, `a record in ${name}`);
      // Refuse a plaintext value. Otherwise anyone who can write records could set a secret without the key.
      const remedy = "read it with a definition that is not secret, and put it again with this one";
      throw new LatchlogError("not_encrypted", `a record in ${name} was put in the clear; ${remedy}`);
    }
    const wire = isEncrypted(value)
      ? this.encryption.open(value.$encrypted, name, rowKeyOf(name, key))
      : value;
    return { key: fromWireKey(key), value: fromWireValue(wire, `${name}.value`), revision, expiresAt };
  }

  page<K extends Key, V>(family: Family<K, V>, page: WirePage): RecordPage<K, V> {
    const items = page.items.map((item) => this.record(family, item.key, item));
    return { items, next: page.next && items.at(-1)?.key };
  }
}

/**
 * Returns the record in a `Put` event, or undefined if it belongs to another family. Use it in a reaction. It
 * cannot decrypt the records of a secret family.
 */
export function recordIn<K extends Key, V>(
  family: Family<K, V>,
  put: PutData,
): StoredRecord<K, V> | undefined {
  return put.family === family.name ? new Codec("", {}).record(family, put.key, put) : undefined;
}

export function familyName(family: Family): string {
  if (typeof family?.name === "string") return family.name;
  const message = "expected what defineFamily returns, or one of readyFamilies";
  throw localRefusal({ code: "unknown_family", message });
}

/** Runs a local check, and turns its error into the `RefusedError` that a host would have caused. */
function asRefusal<T>(check: () => T): T {
  try {
    return check();
  } catch (error) {
    throw error instanceof LatchlogError ? localRefusal(error) : error;
  }
}
