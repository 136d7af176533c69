import { existsSync } from "node:fs";
import { chmod } from "node:fs/promises";
import { readEnvText, scanEnv } from "../../engine/base/env-file.js";
import { writePrivateFile } from "../../engine/disk/files.js";

/** Sets variables in an env file, and keeps its other lines and comments. The values must not need quoting. */
export async function updateEnvFile(path: string, values: Readonly<Record<string, string>>): Promise<void> {
  const before = existsSync(path) ? readEnvText(path) : "";
  const newline = before.includes("\r\n") ? "\r\n" : "\n";
  let text = before;
  for (const [name, value] of Object.entries(values)) {
    const current = scanEnv(text, path).findLast((assignment) => assignment.name === name);
    if (!current) {
      text += `${/[^\r\n]$/.test(text) ? newline : ""}${name}=${value}${newline}`;
    } else if (current.value !== value) {
      const rest = text.slice(current.end);
      text = `${text.slice(0, current.start)}${value}${rest.startsWith("#") ? " " : ""}${rest}`;
    }
  }
  // Restore the file's mode even if nothing changed, because an editor may have left it readable by everyone.
  await (text === before ? chmod(path, 0o600) : writePrivateFile(path, text));
}
