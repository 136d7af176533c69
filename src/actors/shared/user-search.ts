import { z } from "zod";
import { label } from "./fields.js";

/** The input of a search for what a user holds: from every client, or from one. */
export const userAndClient = z.strictObject({ userId: label, clientId: label.optional() });

export function isFor(
  grant: { readonly clientId: string },
  { clientId }: z.output<typeof userAndClient>,
): boolean {
  return clientId === undefined || clientId === grant.clientId;
}

/** The input of a command that ends something by its key alone, with a reason for the log. */
export const reasonInput = z.strictObject({ reason: label.optional() });
