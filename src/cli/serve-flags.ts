import type { LoginFlags } from "./connection.js";
import type { DefinitionFlags } from "./definitions.js";
import type { OutputFlags } from "./output.js";

export const defaultHttpPort = 4280;

export interface ServeFlags extends OutputFlags, LoginFlags, DefinitionFlags {
  readonly data?: string;
  readonly natsPort?: number;
  readonly httpPort?: number;
  readonly httpAddress?: string;
  readonly auditIndex?: string | false;
  readonly namespace?: string;
  readonly region?: string;
  readonly webhookAllow?: string[];
  readonly logLevel: string;
  readonly regions?: string[];
  readonly homeRegion?: string;
  readonly partitions?: number;
  readonly replicas?: number;
  readonly regionTag?: Record<string, string>;
  readonly retention?: Record<string, number | null>;
  readonly queueBytes?: number;
  readonly nats?: string;
}
