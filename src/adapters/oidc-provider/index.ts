import type { AdapterFactory } from "oidc-provider";
import type { Latch } from "../../client/latch.js";
import { EntityAdapter, ReplayAdapter } from "./entity-adapter.js";
import { RegistrationAdapter } from "./registration-adapter.js";
import { type OidcAdapterOptions, Storage } from "./storage.js";

export type { OidcAdapterOptions };

const registrationModels = ["Client", "InitialAccessToken", "RegistrationAccessToken"];

/** Creates the `adapter` option for `oidc-provider`. It holds no resources, so you need not close it. */
export function oidcAdapter(latch: Latch, options: OidcAdapterOptions): AdapterFactory {
  const storage = new Storage(latch, options);
  // This must be an arrow function, because the provider calls any other function with `new`.
  return (model) => {
    if (registrationModels.includes(model)) return new RegistrationAdapter(storage, model);
    return model === "ReplayDetection"
      ? new ReplayAdapter(storage, model)
      : new EntityAdapter(storage, model);
  };
}
