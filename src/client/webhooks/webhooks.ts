import { randomBytes } from "node:crypto";
import type { z } from "zod";
import { type Integration, type IntegrationBacklog, integration } from "../../actors/webhooks/integration.js";
import type { changedSettings, newSettings } from "../../actors/webhooks/settings.js";
import { type WebhookDelivery, webhook } from "../../actors/webhooks/webhook.js";
import { type CallOptions, callsTo, type Positioned } from "../../engine/client/calls.js";
import type { CommandClient } from "../../engine/client/command-client.js";
import { gatherPages } from "../../engine/client/pages.js";

export type { Integration, IntegrationBacklog, WebhookDelivery };

/** The settings of a service that is to receive webhooks. */
export type NewIntegration = z.input<typeof newSettings> & {
  /**
   * The signing secret. Default: a random one. Supply your own if the receiver is set up first, or if you may
   * repeat the call with the same command `id`.
   */
  readonly secret?: string | undefined;
};

type DeliveryQuery = Omit<z.input<typeof webhook.commands.list.input>, "integration">;

type WithSecret<Result> = Promise<Positioned<Result & { readonly secret: string }>>;

/**
 * Manages integrations: the services that receive revocations and permission changes over HTTP. You choose
 * each integration's ID.
 */
export class Webhooks {
  readonly #commands: CommandClient;

  constructor(commands: CommandClient) {
    this.#commands = commands;
  }

  /** Registers an integration, and returns its signing secret. The secret cannot be retrieved again. */
  register(
    id: string,
    { secret = newSigningSecret(), ...settings }: NewIntegration,
    options?: CallOptions,
  ): WithSecret<{ readonly id: string }> {
    return callsTo(this.#commands, integration, id, { secret }).register({ ...settings, secret }, options);
  }

  /**
   * Changes an integration's settings. If the URL changes, pending deliveries go to the new one. Giving a URL
   * also enables a disabled integration.
   */
  update(
    id: string,
    changes: z.input<typeof changedSettings>,
    options?: CallOptions,
  ): Promise<Positioned<object>> {
    return callsTo(this.#commands, integration, id).update(changes, options);
  }

  /**
   * Replaces the signing secret. Requests are signed with both secrets until the overlap ends, by default
   * after a day.
   */
  rotate(
    id: string,
    { secret = newSigningSecret(), overlapSeconds }: { secret?: string; overlapSeconds?: number } = {},
    options?: CallOptions,
  ): WithSecret<{ readonly overlapEndsAt: number }> {
    return callsTo(this.#commands, integration, id, { secret }).rotate({ secret, overlapSeconds }, options);
  }

  /** Removes an integration, and discards its deliveries. */
  remove(id: string, options?: CallOptions): Promise<Positioned<object>> {
    return callsTo(this.#commands, integration, id).remove({}, options);
  }

  /** Returns an integration's settings and the state of its backlog. */
  get(id: string, options?: CallOptions): Promise<Positioned<Integration & IntegrationBacklog>> {
    return callsTo(this.#commands, integration, id).get({}, options);
  }

  /** Lists all integrations, in order of ID. */
  async list(options?: CallOptions): Promise<Integration[]> {
    const { list } = callsTo(this.#commands, integration, undefined);
    return (await gatherPages<Integration>((paging) => list(paging, options))).items;
  }

  /** Returns the integration whose certificate has this SHA-256 fingerprint, if there is one. */
  async find(fingerprint: string, options?: CallOptions): Promise<Integration | undefined> {
    return (await callsTo(this.#commands, integration, undefined).find({ fingerprint }, options)).items[0];
  }

  /** Lists an integration's deliveries, newest first. Pass `next` as `after` to get the next page. */
  deliveries(
    id: string,
    query: DeliveryQuery = {},
    options?: CallOptions,
  ): Promise<Positioned<{ readonly items: readonly WebhookDelivery[]; readonly next: number | undefined }>> {
    return callsTo(this.#commands, webhook, undefined).list({ ...query, integration: id }, options);
  }

  /**
   * Sends a delivery again, and restarts its retry schedule. Without a number, it resends all the deliveries
   * that are abandoned or waiting for a retry. It also enables a disabled integration.
   */
  resend(
    id: string,
    number?: number,
    options?: CallOptions,
  ): Promise<Positioned<{ readonly resent: number }>> {
    return callsTo(this.#commands, webhook, undefined).resend({ integration: id, number }, options);
  }
}

function newSigningSecret(): string {
  return `whsec_${randomBytes(32).toString("base64")}`;
}
