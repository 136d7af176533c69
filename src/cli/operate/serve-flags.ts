import type { DefinitionFlags } from "../shared/definitions.js";
import type { OutputFlags } from "../shared/output.js";
import type { TargetFlags } from "../shared/target.js";

export const defaultHttpPort = 4280;

export interface ServeFlags extends OutputFlags, TargetFlags, DefinitionFlags {
  readonly natsPort?: number;
  readonly httpPort?: number;
  readonly httpAddress?: string;
  readonly auditIndex?: string | false;
  readonly region?: string;
  readonly standby: boolean;
  readonly webhookAllow?: string[];
  readonly monitorUrls?: string[];
  readonly logLevel: string;
  readonly expectDeployment?: string;
  readonly regions?: string[];
  readonly homeRegion?: string;
  readonly partitionsPerRegion?: number;
  readonly regionTag?: Record<string, string>;
  readonly retention?: Record<string, number | null>;
  readonly queueBytes?: number;
  readonly streamBytes?: number;
}
