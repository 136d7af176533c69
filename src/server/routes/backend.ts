import { z } from "zod";
import type { Latch } from "../../client/latch.js";
import { limits } from "../../engine/base/limits.js";
import { resultOf } from "../../engine/model/decision.js";
import { defaultTenant } from "../../engine/protocol/messages.js";
import type { AuditService } from "../audit-service.js";
import type { RunningHost } from "../host.js";

/** The services that route handlers use. */
export interface Backend {
  /** Throws `unavailable` while the host is starting. */
  host(): RunningHost;
  audit(): AuditService;
}

export const tenantParam = z.string().min(1).max(limits.tenantChars).default(defaultTenant);

/** Sends a command as `admin`, on the direct lane. It returns the result, or throws if the command is refused. */
export async function sendAsAdmin(backend: Backend, request: Parameters<Latch["send"]>[0]): Promise<unknown> {
  return resultOf(await backend.host().admin.send(request, { lane: "direct" }));
}
