import { z } from "zod";

export const strings = z.array(z.string()).readonly();

/** JSON that an application attaches to a code, a token or a session. */
export const attachment = z.record(z.string(), z.unknown());

export type Attachment = Readonly<z.infer<typeof attachment>>;
