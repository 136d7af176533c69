/** Whether a URL points to this machine. `URL` normalises IP addresses, so only one spelling needs checking. */
export function isLoopback({ hostname }: URL): boolean {
  return hostname === "localhost" || hostname === "[::1]" || /^127(\.\d+){3}$/.test(hostname);
}

/**
 * Parses a URL, and returns it only if a network attacker could not impersonate its server. The URL must use
 * HTTPS, or HTTP on a loopback address. It must not contain a user name or password.
 */
export function secureUrl(text: string): URL | undefined {
  if (!URL.canParse(text)) return undefined;
  const url = new URL(text);
  const isSafe = url.protocol === "https:" || (url.protocol === "http:" && isLoopback(url));
  return isSafe && url.username === "" && url.password === "" ? url : undefined;
}
