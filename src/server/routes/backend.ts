import { z } from "zod";
import type { Latch } from "../../client/latch.js";
import { limits } from "../../engine/base/limits.js";
import { resultOf } from "../../engine/model/decision.js";
import { defaultTenant } from "../../engine/protocol/messages.js";
import type { AuditService } from "../audit-service.js";
import type { RunningHost } from "../host.js";

/** What routes answer from. */
export interface Backend {
  /** It throws `unavailable` while the host is starting. */
  host(): RunningHost;
  audit(): AuditService;
}

export const tenantParam = z.string().min(1).max(limits.tenantChars).default(defaultTenant);

/** Sends a command as `admin`, on the direct lane. Gives its result, and throws its refusal. */
export async function sendAsAdmin(backend: Backend, request: Parameters<Latch["send"]>[0]): Promise<unknown> {
  return resultOf(await backend.host().admin.send(request, { lane: "direct" }));
}
