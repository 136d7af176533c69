export type { NatsUser } from "./config.js";
export { type Embedded, type EmbeddedOptions, startEmbedded } from "./embedded.js";
export { type NatsOptions, startNats } from "./nats.js";
export type { NatsExit, NatsServer } from "./server-process.js";
