import { defineGroup } from "../../engine/model/group.js";

// A group's name is part of its streams' names. Neither the name nor the placement can change once a host has
// served it.

const hourSeconds = 3600;

export const access = defineGroup({ name: "access", placement: "tenant" });
export const tokens = defineGroup({ name: "tokens", placement: "tenant", retentionSeconds: hourSeconds });
export const control = defineGroup({ name: "control", placement: "tenant" });
export const feeds = defineGroup({ name: "feeds", placement: "tenant" });
export const webhooks = defineGroup({ name: "webhooks", placement: "tenant" });
export const scratch = defineGroup({ name: "scratch", placement: "hashed", retentionSeconds: hourSeconds });
export const clientBased = defineGroup({ name: "client-based", placement: "sharded" });
export const routing = defineGroup({ name: "routing", placement: "tenant" });
export const recordStore = defineGroup({ name: "records", placement: "tenant" });
export const userClient = defineGroup({ name: "user-client", placement: "sharded" });
export const randomHighRps = defineGroup({ name: "random-high-rps", placement: "sharded" });
export const randomMediumRps = defineGroup({ name: "random-medium-rps", placement: "sharded" });
export const vc = defineGroup({ name: "vc", placement: "sharded" });
