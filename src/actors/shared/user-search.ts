import { z } from "zod";
import { label } from "./fields.js";

/** The input of a search for a user's codes or tokens. `clientId` limits the search to one client. */
export const userAndClient = z.strictObject({ userId: label, clientId: label.optional() });

export function isFor(
  grant: { readonly clientId: string },
  { clientId }: z.output<typeof userAndClient>,
): boolean {
  return clientId === undefined || clientId === grant.clientId;
}

/** The input of a command that needs no proof, such as `revoke`. The optional reason is stored in the log. */
export const reasonInput = z.strictObject({ reason: label.optional() });
