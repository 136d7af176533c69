/** Compares two nats-server versions, such as `2.14.0` and `2.11`. */
export function isOlderThan(version: string, other: string): boolean {
  return version.localeCompare(other, "en", { numeric: true }) < 0;
}
