import type { AdapterFactory } from "oidc-provider";
import type { Latch } from "../../client/latch.js";
import { EntityAdapter, ReplayAdapter } from "./entity-adapter.js";
import { RegistrationAdapter } from "./registration-adapter.js";
import { type OidcAdapterOptions, Storage } from "./storage.js";

export type { OidcAdapterOptions };

const registrationModels = ["Client", "InitialAccessToken", "RegistrationAccessToken"];

/** The `adapter` of an `oidc-provider`. It holds no resource of its own, so there is nothing to close. */
export function oidcAdapter(latch: Latch, options: OidcAdapterOptions): AdapterFactory {
  const storage = new Storage(latch, options);
  // An arrow, since the provider calls any other function with `new`.
  return (model) => {
    if (registrationModels.includes(model)) return new RegistrationAdapter(storage, model);
    return model === "ReplayDetection"
      ? new ReplayAdapter(storage, model)
      : new EntityAdapter(storage, model);
  };
}
