import { z } from "zod";
import { instant, slug } from "../../engine/base/schemas.js";
import type { ArchiveKind } from "../../engine/disk/archive.js";
import { deploymentSchema } from "../../engine/log/deployment.js";
import { fileKindHint } from "../file-kind.js";

/** A backup file is a sequence of frames. Each frame is one of these labels, followed by its data. */
const labelSchema = z.discriminatedUnion("kind", [
  z.object({
    kind: z.literal("manifest"),
    format: deploymentSchema.shape.format,
    namespace: slug,
    takenAt: instant,
    deployment: deploymentSchema,
    unapplied: z.array(z.string().regex(/^[\w.-]+$/)),
  }),
  /**
   * Starts a partition. Its data is the last commit, whose checkpoints name the compaction snapshot. Frames
   * with that snapshot and the commits follow.
   */
  z.object({ kind: z.literal("partition"), name: z.string(), signature: z.string().optional() }),
  z.object({ kind: z.literal("base") }),
  z.object({ kind: z.literal("commit"), signature: z.string() }),
  z.object({ kind: z.literal("key"), id: z.string().regex(/^[\w-]+$/) }),
]);

export type Label = z.infer<typeof labelSchema>;
export type Manifest = Extract<Label, { kind: "manifest" }>;
export type Frame = Label & { readonly data: Buffer };

export const backupKind: ArchiveKind<Label> = {
  name: "backup",
  label: labelSchema,
  code: "not_a_backup",
  advice: (start) => `${fileKindHint(start)}; \`latchlog backup\` writes a backup`,
};
