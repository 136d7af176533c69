import { randomBytes } from "node:crypto";
import type { z } from "zod";
import { type Integration, type IntegrationBacklog, integration } from "../../actors/webhooks/integration.js";
import type { changedSettings, newSettings } from "../../actors/webhooks/settings.js";
import { type WebhookDelivery, webhook } from "../../actors/webhooks/webhook.js";
import { type CallOptions, callsTo, type Positioned } from "../../engine/client/calls.js";
import type { CommandClient } from "../../engine/client/command-client.js";
import { gatherPages } from "../../engine/client/pages.js";

export type { Integration, IntegrationBacklog, WebhookDelivery };

export type NewIntegration = z.input<typeof newSettings> & {
  /** Default: a new one. Bring your own where the receiver is set up first, or to repeat a call by its `id`. */
  readonly secret?: string | undefined;
};

type DeliveryQuery = Omit<z.input<typeof webhook.commands.list.input>, "integration">;

type WithSecret<Result> = Promise<Positioned<Result & { readonly secret: string }>>;

/** The services that are told of revocations and permission changes by HTTP, each under a name of your choice. */
export class Webhooks {
  readonly #commands: CommandClient;

  constructor(commands: CommandClient) {
    this.#commands = commands;
  }

  /** The secret is never shown again. */
  register(
    id: string,
    { secret = newSigningSecret(), ...settings }: NewIntegration,
    options?: CallOptions,
  ): WithSecret<{ readonly id: string }> {
    return callsTo(this.#commands, integration, id, { secret }).register({ ...settings, secret }, options);
  }

  /** Pending deliveries go to the new URL. */
  update(
    id: string,
    changes: z.input<typeof changedSettings>,
    options?: CallOptions,
  ): Promise<Positioned<object>> {
    return callsTo(this.#commands, integration, id).update(changes, options);
  }

  /** Until the overlap ends, by default in a day, each request is signed with both secrets. */
  rotate(
    id: string,
    { secret = newSigningSecret(), overlapSeconds }: { secret?: string; overlapSeconds?: number } = {},
    options?: CallOptions,
  ): WithSecret<{ readonly overlapEndsAt: number }> {
    return callsTo(this.#commands, integration, id, { secret }).rotate({ secret, overlapSeconds }, options);
  }

  remove(id: string, options?: CallOptions): Promise<Positioned<object>> {
    return callsTo(this.#commands, integration, id).remove({}, options);
  }

  get(id: string, options?: CallOptions): Promise<Positioned<Integration & IntegrationBacklog>> {
    return callsTo(this.#commands, integration, id).get({}, options);
  }

  /** In order of name. */
  async list(options?: CallOptions): Promise<Integration[]> {
    const { list } = callsTo(this.#commands, integration, undefined);
    return (await gatherPages<Integration>((paging) => list(paging, options))).items;
  }

  /** The service whose certificate has this SHA-256 fingerprint. */
  async find(fingerprint: string, options?: CallOptions): Promise<Integration | undefined> {
    return (await callsTo(this.#commands, integration, undefined).find({ fingerprint }, options)).items[0];
  }

  /** Newest first. Give `next` as `after` for the following page. */
  deliveries(
    id: string,
    query: DeliveryQuery = {},
    options?: CallOptions,
  ): Promise<Positioned<{ readonly items: readonly WebhookDelivery[]; readonly next: number | undefined }>> {
    return callsTo(this.#commands, webhook, undefined).list({ ...query, integration: id }, options);
  }

  /** One delivery, from the start of the schedule. With no number, all that are abandoned or waiting to retry. */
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
