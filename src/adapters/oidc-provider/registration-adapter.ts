import { type Adapter, type AdapterPayload, errors } from "oidc-provider";
import { oidcRegistration } from "../../actors/oidc/registration.js";
import { ignoreRefusal } from "../../client/shared/tokens.js";
import { LatchlogError } from "../../engine/base/errors.js";
import type { Calls } from "../../engine/client/calls.js";
import { isDeletingClient, PerRequest } from "./request.js";
import { auditName, keyOf, type Storage, ttlOf } from "./storage.js";

/** A request that saves what it has read means to update it, and must not bring it back. */
const wasRead = new PerRequest<true>();

/** The adapter of clients, and of the tokens that register and manage them. */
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
      // Code that seeds clients often writes 0 for no end. A token's own end is in its payload.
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
    // A token is spent by destroying it. Of the requests that have read one, only one may get its successor.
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
