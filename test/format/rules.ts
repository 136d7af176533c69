// Rules that stored data depends on, but that one workload cannot cover: optional fields, other tenants and
// layouts, and digests that nothing reads back. A fixture records each rule by name.
import { z } from "zod";
import { builtInActors } from "../../src/actors/index.js";
import { payloadOf } from "../../src/actors/webhooks/payloads.js";
import { followUpIdOf } from "../../src/engine/host/partition/reaction-runner.js";
import { Keyring } from "../../src/engine/keyring/keyring.js";
import { readDeployment } from "../../src/engine/log/deployment.js";
import { Registry } from "../../src/engine/model/registry.js";
import type { JetStream } from "../../src/engine/nats/jetstream.js";
import { defaultLayout } from "../../src/engine/routing/layout.js";
import { mintKey, Router } from "../../src/engine/routing/router.js";
import { masterKey } from "./fixture.js";

export const registry = new Registry(builtInActors);

export const eventName = (actor: string, type: string, version: number) => `${actor}.${type} v${version}`;

/** Each event of each built-in actor, with its latest version. */
export const latestEvents = [...registry.actors.values()].flatMap(({ name, vocabulary }) =>
  Array.from(vocabulary.types, ([type, { schema, upcasters }]) => ({
    actor: name,
    type,
    schema,
    version: upcasters.length + 1,
  })),
);

/** Describes a schema in a sorted notation of our own, so that a zod upgrade or a reordering changes nothing. */
function shapeOf(schema: z.core.JSONSchema.JSONSchema | boolean = true): string {
  if (typeof schema === "boolean") return "JSON";
  const either = (shapes: string[]) => [...new Set(shapes)].sort().join(" | ");
  const choices = schema.anyOf ?? schema.oneOf;
  if (choices) return either(choices.map((choice) => shapeOf(choice)));
  const values = "const" in schema ? [schema.const] : schema.enum;
  if (values) return either(values.map((value) => `'${value}'`));
  const { type = "JSON", properties, required = [], additionalProperties, prefixItems, items } = schema;
  if (Array.isArray(type)) return either(type.map((each) => shapeOf({ ...schema, type: each })));
  if (type === "array")
    return prefixItems ? `(${prefixItems.map((item) => shapeOf(item)).join(", ")})` : `[${shapeOf(items)}]`;
  if (type !== "object") return type;
  const fields = Object.entries(properties ?? {}).map(
    ([name, field]) => `${name}${required.includes(name) ? "" : "?"}: ${shapeOf(field)}`,
  );
  const rest = additionalProperties ? [`*: ${shapeOf(additionalProperties)}`] : [];
  return `{${[...fields.sort(), ...rest].join(", ")}}`;
}

function eventShapes() {
  return latestEvents.map(({ actor, type, version, schema }) => [
    eventName(actor, type, version),
    shapeOf(z.toJSONSchema(schema, { unrepresentable: "any" })),
  ]);
}

function actorPlacements() {
  return builtInActors.map(({ name, group, per, idType = "none" }) => [
    `home of ${name}`,
    `group ${group.name} (${group.placement}), state per ${per}, ID type ${idType}`,
  ]);
}

/** Covers more tenants and partitions than the workload, which has one tenant and one partition per region. */
function placements() {
  const router = new Router({ ...defaultLayout, partitionsPerRegion: 5 });
  const names = ["a", "acme", "default", "Zoë", "\u{1f511}"];
  const routesOf = (actor: string, command: string, keyed: boolean) => {
    const { commands } = registry.actor(actor);
    const routes = names.flatMap((tenant) =>
      names.map((name) => {
        const request = { id: name, caller: "admin", tenant, key: keyed ? name : undefined };
        const input = () => ({ userId: tenant, clientId: name, jti: name });
        const { partition, shard } = router.route(registry.actor(actor), commands[command], request, input);
        return [partition.region, partition.index, shard?.id ?? []].flat().join("/");
      }),
    );
    return [`places of ${actor}.${command}`, routes.join(" ")];
  };
  return [
    routesOf("subject", "freeze", true),
    routesOf("rateWindow", "increment", true),
    routesOf("dpopJti", "record", false),
    routesOf("tokenRevocation", "revoke", false),
    routesOf("refreshToken", "issue", false),
    routesOf("session", "create", false),
  ];
}

async function digests(js: JetStream) {
  const keyring = new Keyring(js, masterKey);
  const { followUps } = await keyring.hostKeys(await readDeployment(js));
  const metadata = { tenant: "acme", key: "crm", time: 1 };
  return [
    ["name of the master key", keyring.fingerprints[0]],
    ["ID of a reaction's command", followUpIdOf(followUps, "event", { command: "next", actor: "version" })],
    ["ID of a webhook's notice", payloadOf({ type: "identity.revoked" }, metadata, [0, 2, 1]).id],
    [
      "key minted by a command",
      mintKey(registry.actor("apiKey"), undefined, { caller: "admin", id: "c" }, 1),
    ],
  ];
}

export async function rulesOf(js: JetStream): Promise<Record<string, string>> {
  return Object.fromEntries([
    ...eventShapes(),
    ...actorPlacements(),
    ...placements(),
    ...(await digests(js)),
  ]);
}
