import { type Adapter, type AdapterPayload, errors } from "oidc-provider";
import { oidcEntity } from "../../actors/oidc/entity.js";
import { oidcFamily } from "../../actors/oidc/family.js";
import type { FoundEntity } from "../../actors/oidc/state.js";
import { ignoreRefusal } from "../../client/shared/tokens.js";
import { hasCode } from "../../engine/base/errors.js";
import type { Calls } from "../../engine/client/calls.js";
import { announceRevoked, isReplacingSession, PerRequest, requestingClientId } from "./request.js";
import { auditName, keyOf, type Storage, ttlOf } from "./storage.js";

/** The round in which a request first read each family. What it saves is void if that was cleared since. */
const roundsRead = new PerRequest<number>();

/** The grant of each entity that a request has read. `consume` is given only the entity's ID. */
const grantsRead = new PerRequest<string>();

/** The adapter of codes, tokens, grants, sessions and interactions. */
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
      // It came too late. To its request it is as if it had come just in time, and been revoked with the rest.
      // An error would let those who replay a code take the response from the one who redeemed it.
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
    // A token that claims a session and names none has no session.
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

  /** The provider has checked that it is unused, but so may another request have. Here only one wins. */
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

  /** Here and in `revokeByGrantId`, version 9.0 gives no ID when a request that was denied is polled again. */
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
    // What a request issues after its own revocation is meant to stand.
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
 * The provider looks for a proof's ID, and saves it if it is new. So here the look takes the ID: of two at
 * once, one finds it, and the provider refuses that one with the error that its endpoint calls for.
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

function familyOf(model: string, id: string, { uid, grantId }: AdapterPayload): string | undefined {
  if (model === "Grant") return keyOf("Grant", id);
  if (model === "Session") return uid ? keyOf("Session", uid) : undefined;
  // An interaction only mentions a grant, and goes on to make another if that is revoked.
  return grantId && model !== "Interaction" ? keyOf("Grant", grantId) : undefined;
}
