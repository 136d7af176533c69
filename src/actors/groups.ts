import { defineGroup } from "../model/group.js";

const hourSeconds = 3600;

export const access = defineGroup({ name: "access", placement: "tenant" });
export const tokens = defineGroup({ name: "tokens", placement: "tenant", retentionSeconds: hourSeconds });
export const control = defineGroup({ name: "control", placement: "tenant" });
export const scratch = defineGroup({ name: "scratch", placement: "hashed", retentionSeconds: hourSeconds });
export const clientBased = defineGroup({ name: "client-based", placement: "sharded" });
export const routing = defineGroup({ name: "routing", placement: "tenant" });
