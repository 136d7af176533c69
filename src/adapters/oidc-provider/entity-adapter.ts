import { type Adapter, type AdapterPayload, errors } from "oidc-provider";
import { oidcEntity } from "../../actors/oidc/entity.js";
import { oidcFamily } from "../../actors/oidc/family.js";
import type { FoundEntity } from "../../actors/oidc/state.js";
import { ignoreRefusal } from "../../client/shared/tokens.js";
import { hasCode } from "../../engine/base/errors.js";
import type { Calls } from "../../engine/client/calls.js";
import { announceRevoked, isReplacingSession, PerRequest, requestingClientId } from "./request.js";
import { auditName, keyOf, type Storage, ttlOf } from "./storage.js";

/**
 * Each family's `round` when the request first read it. The round increases whenever members of the family
 * are cleared. An entity that the request saves is invalid if its model has been cleared since that round.
 */
const roundsRead = new PerRequest<number>();

/**
 * The grant ID of each entity that the request has read. `consume` needs it, but receives only the entity's
 * ID.
 */
const grantsRead = new PerRequest<string>();

/** The adapter for codes, tokens, grants, sessions and interactions. */
export class EntityAdapter implements Adapter {
  constructor(
    protected readonly storage: Storage,
    protected readonly model: string,
  ) {}

  async upsert(id: string, payload: AdapterPayload, expiresIn?: number): Promise<void> {
    const { storage, model } = this;
    const key = keyOf(model, id);
    const family = familyOf(model, id, payload);
    const entity = {
      model,
      userId: auditName(payload.accountId ?? payload.session?.accountId),
      clientId: model === "Session" ? undefined : auditName(payload.clientId ?? requestingClientId()),
      payload: storage.seal(model, key, payload),
      family: family === undefined ? undefined : { key: family, readInRound: roundsRead.get(family) },
      userCodeMac: payload.userCode ? storage.macsOf(payload.userCode)[0] : undefined,
      ttlSeconds: ttlOf(expiresIn),
    };
    try {
      await this.entity(key).save(entity, storage.callOptions);
    } catch (cause) {
      // The save lost a race with a revocation. Report success, as if the entity had been saved first and
      // then revoked. With an error, an attacker could replay a code to make the legitimate request fail.
      if (hasCode(cause, "revoked") || hasCode(cause, "already_used")) return;
      if (hasCode(cause, "conflict"))
        throw new errors.TemporarilyUnavailable("no user code is free; try again");
      throw cause;
    }
  }

  find(id: string): Promise<AdapterPayload | undefined> {
    return this.decryptFound(this.entity(keyOf(this.model, id)).find({}, this.storage.callOptions));
  }

  findByUid(uid: string): Promise<AdapterPayload | undefined> {
    const { latch, callOptions } = this.storage;
    // A token may be bound to a session and yet have no session UID. There is then no session to find.
    if (typeof uid !== "string") return Promise.resolve(undefined);
    return this.decryptFound(latch.actor(oidcFamily, keyOf("Session", uid)).findSession({}, callOptions));
  }

  async findByUserCode(userCode: string): Promise<AdapterPayload | undefined> {
    const { latch, callOptions } = this.storage;
    for (const userCodeMac of this.storage.macsOf(userCode)) {
      const [holder] = (await latch.actor(oidcEntity).findByUserCode({ userCodeMac }, callOptions)).items;
      if (holder) return this.decryptFound(this.entity(holder.id).find({}, callOptions));
    }
    return undefined;
  }

  /**
   * Marks an entity as used. Concurrent requests may all have passed the provider's own check, but only one
   * of them succeeds here.
   */
  async consume(id: string): Promise<void> {
    const key = keyOf(this.model, id);
    try {
      await this.entity(key).consume({}, this.storage.callOptions);
    } catch (cause) {
      if (!["already_used", "revoked", "not_found"].some((code) => hasCode(cause, code))) throw cause;
      const grantId = grantsRead.get(key);
      if (grantId !== undefined && hasCode(cause, "already_used")) announceRevoked(grantId);
      throw this.model === "PushedAuthorizationRequest"
        ? new errors.InvalidRequestUri("the request_uri has been used, or has expired")
        : new errors.InvalidGrant(`this ${this.model} has been used or revoked`);
    }
  }

  /**
   * The ID may be undefined, here and in `revokeByGrantId`: `oidc-provider` 9.0 passes none when a denied
   * request is polled again.
   */
  async destroy(id: string | undefined): Promise<void> {
    if (id === undefined) return;
    const replaced = this.model === "Session" && isReplacingSession(id);
    await ignoreRefusal(
      "not_found",
      this.entity(keyOf(this.model, id)).destroy({ replaced }, this.storage.callOptions),
    );
  }

  async revokeByGrantId(grantId: string | undefined): Promise<void> {
    if (grantId === undefined) return;
    const { latch, callOptions } = this.storage;
    const family = keyOf("Grant", grantId);
    await ignoreRefusal(
      "not_found",
      latch.actor(oidcFamily, family).clear({ model: this.model }, callOptions),
    );
    // Forget the round, so that tokens which this request issues after its own revocation are valid.
    roundsRead.delete(family);
  }

  protected entity(key: string): Calls<typeof oidcEntity> {
    return this.storage.latch.actor(oidcEntity, key);
  }

  private async decryptFound(reading: Promise<FoundEntity>): Promise<AdapterPayload | undefined> {
    const found = await ignoreRefusal("not_found", reading);
    if (found?.payload === undefined) return undefined;
    const { id: key, family, consumedAt } = found;
    const payload = this.storage.open(this.model, key, found.payload);
    if (family) roundsRead.setOnce(family.key, family.round);
    if (family && payload.grantId) grantsRead.setOnce(key, payload.grantId);
    return consumedAt === undefined ? payload : { ...payload, consumed: Math.floor(consumedAt / 1000) };
  }
}

/**
 * The adapter for replay detection. The provider calls `find` with a proof's ID, and saves the ID if it is
 * new. That is a race, so this `find` claims the ID atomically. Of two concurrent requests, the loser finds
 * the ID, and the provider refuses it with the right error for its endpoint.
 */
export class ReplayAdapter extends EntityAdapter {
  override async find(id: string): Promise<AdapterPayload | undefined> {
    const { model } = this;
    const claim = { model, clientId: auditName(requestingClientId()) };
    const won = await ignoreRefusal(
      "replay",
      this.entity(keyOf(model, id)).claim(claim, this.storage.callOptions),
    );
    return won ? undefined : { jti: id, kind: model };
  }
}

/** Returns the key of the entity's family: the grant or session with which it is revoked. */
function familyOf(model: string, id: string, { uid, grantId }: AdapterPayload): string | undefined {
  if (model === "Grant") return keyOf("Grant", id);
  if (model === "Session") return uid ? keyOf("Session", uid) : undefined;
  // An interaction is not in its grant's family. If that grant is revoked, the interaction creates a new one.
  return grantId && model !== "Interaction" ? keyOf("Grant", grantId) : undefined;
}
