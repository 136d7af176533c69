import { type Adapter, type AdapterPayload, errors } from "oidc-provider";
import { oidcRegistration } from "../../actors/oidc/registration.js";
import { ignoreRefusal } from "../../client/shared/tokens.js";
import { LatchlogError } from "../../engine/base/errors.js";
import type { Calls } from "../../engine/client/calls.js";
import { isDeletingClient, PerRequest } from "./request.js";
import { auditName, keyOf, type Storage, ttlOf } from "./storage.js";

/**
 * The registrations that the request has read. Saving one of them is an update, which must not recreate it if
 * it has since been deleted.
 */
const wasRead = new PerRequest<true>();

/** The adapter for clients, and for the tokens that register and manage them. */
export class RegistrationAdapter implements Adapter {
  constructor(
    private readonly storage: Storage,
    private readonly model: string,
  ) {}

  async upsert(id: string, payload: AdapterPayload, expiresIn?: number): Promise<void> {
    const { storage, model } = this;
    const key = keyOf(model, id);
    const registration = {
      model,
      clientId: auditName(payload.client_id ?? payload.clientId),
      payload: storage.seal(model, key, payload),
      // Treat 0 as no expiry, because code that seeds clients often passes it. A token's payload still holds
      // its own expiry.
      ttlSeconds: expiresIn ? ttlOf(expiresIn) : undefined,
      ifPresent: wasRead.get(key),
    };
    const saved = await ignoreRefusal(
      "revoked",
      this.registration(key).save(registration, storage.callOptions),
    );
    // RFC 7592, section 2.2.
    if (!saved) throw new errors.InvalidToken(`this ${model} has been deleted`);
  }

  async find(id: string): Promise<AdapterPayload | undefined> {
    const key = keyOf(this.model, id);
    const stored = await ignoreRefusal("not_found", this.registration(key).get({}, this.storage.callOptions));
    if (stored) wasRead.setOnce(key, true);
    return stored && this.storage.open(this.model, key, stored.payload);
  }

  async destroy(id: string): Promise<void> {
    const key = keyOf(this.model, id);
    const destroyed = await ignoreRefusal(
      "not_found",
      this.registration(key).destroy({}, this.storage.callOptions),
    );
    // The provider consumes a token by destroying it. If several requests have read the same token, only the
    // one that destroys it may receive its replacement.
    const lostRace = !destroyed && wasRead.get(key) && !isDeletingClient();
    wasRead.delete(key);
    if (lostRace) throw new errors.InvalidToken(`this ${this.model} has been used or deleted`);
  }

  async findByUid(): Promise<undefined> {}

  async findByUserCode(): Promise<undefined> {}

  async revokeByGrantId(): Promise<void> {}

  async consume(): Promise<void> {
    throw new LatchlogError("unknown_command", `${this.model} cannot be consumed; destroy it`);
  }

  private registration(key: string): Calls<typeof oidcRegistration> {
    return this.storage.latch.actor(oidcRegistration, key);
  }
}
