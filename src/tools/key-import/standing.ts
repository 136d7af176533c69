import { quote } from "../../engine/base/errors.js";
import { booleanIn, booleanOf, countOf, invalidCell, stringOf } from "./cell.js";
import { disabledWords, normalise, revokedWords } from "./columns.js";
import type { ConditionCell } from "./row.js";
import { type TimeReader, timeOf } from "./time.js";

/** Whether a key works in the system that it comes from. */
export interface Standing {
  readonly revokedAt?: number | undefined;
  readonly expiresAt?: number | undefined;
  readonly disabled?: boolean | undefined;
}

const liveStatus = /^(active|enabled|valid|live|ok)$/;
const revokedStatus = new RegExp(`^(${revokedWords})$`);
const disabledStatus = new RegExp(`^(${disabledWords}|expired)$`);

/** Combines what several cells say. The strictest of them wins. */
export function strictest(standings: readonly Standing[]): Standing {
  const earlier = (a: number | undefined, b: number | undefined): number | undefined =>
    a === undefined || b === undefined ? (a ?? b) : Math.min(a, b);
  return standings.reduce(
    (a, b) => ({
      revokedAt: earlier(a.revokedAt, b.revokedAt),
      expiresAt: earlier(a.expiresAt, b.expiresAt),
      disabled: a.disabled ?? b.disabled,
    }),
    {},
  );
}

/** Reads one cell that says whether a key works. It throws if the cell leaves that in doubt. */
export function standingOf({ condition, name, value }: ConditionCell, readTime: TimeReader): Standing {
  const disabledIf = (isDisabled: boolean): Standing => (isDisabled ? { disabled: true } : {});
  /** Reads a cell that holds either a flag or the time at which something happened. */
  const happenedAt = (): number | undefined => {
    // Some systems write -1 for "true", and others for "never".
    if (value === -1 || value === "-1") throw invalidCell(name, "expected a time, true or false");
    const flag = booleanIn(value);
    if (flag === undefined) return timeOf(value, name, readTime);
    return flag ? Date.now() : undefined;
  };
  switch (condition) {
    case "revoked_at":
      return { revokedAt: happenedAt() };
    case "disabled":
      return disabledIf(happenedAt() !== undefined);
    case "enabled":
      return disabledIf(!booleanOf(value, name));
    case "expires_at":
      return { expiresAt: timeOf(value, name, readTime) };
    case "remaining":
      return disabledIf(countOf(value, name) === 0);
    case "status":
      return standingOfStatus(stringOf(value, name) ?? "", name);
    case "not_before":
      // Here "never" means that the key never starts to work, so it must not be read as a null.
      if (
        (typeof value === "string" && /^(never|\+?infinity|9999-)/i.test(value)) ||
        (timeOf(value, name, readTime) ?? 0) > Date.now()
      ) {
        throw invalidCell(name, "the key is not valid yet; import it once it is");
      }
      return {};
  }
}

function standingOfStatus(status: string, column: string): Standing {
  const word = normalise(status);
  if (liveStatus.test(word)) return {};
  if (revokedStatus.test(word)) return { revokedAt: Date.now() };
  if (disabledStatus.test(word)) return { disabled: true };
  // A number is refused too, because systems disagree on whether 0 or 1 is the working state.
  const shown = /^[a-z_ ]{0,15}$|^\d{1,3}$/i.test(status) ? quote(status) : "the value";
  const fix = `for a flag, pass --column ${column}=enabled or ${column}=disabled`;
  throw invalidCell(column, `${shown} is not a status such as active, disabled or revoked; ${fix}`);
}
