import { isIPv4, isIPv6 } from "node:net";

/** The /96 prefixes whose addresses stand for IPv4 addresses: IPv4-mapped, IPv4-translated and NAT64. */
const ipv4Prefixes = ["0:0:0:0:0:ffff", "0:0:0:0:ffff:0", "64:ff9b:0:0:0:0"];

/**
 * Returns the name under which a rate limit counts a caller. One subscriber can use any address of an IPv6 /64, so
 * an IPv6 address becomes that network. Every form of an IPv4 address becomes the dotted one. A port, which some
 * proxies add, is dropped. Text that is not an IP address is returned unchanged.
 */
export function networkOf(caller: string): string {
  const [, inBrackets, beforePort] = /^(?:\[(.+)\](?::\d+)?|([\d.]+):\d+)$/.exec(caller.trim()) ?? [];
  const address = (inBrackets ?? beforePort ?? caller.trim()).replace(/%[^%]+$/, "");
  if (isIPv4(address)) return address;
  if (!isIPv6(address)) return caller;
  const groups = groupsOf(address);
  if (!ipv4Prefixes.includes(groups.slice(0, 6).join(":"))) return `${groups.slice(0, 4).join(":")}::/64`;
  const lastBytes = groups.slice(6).map((group) => group.padStart(4, "0"));
  return Buffer.from(lastBytes.join(""), "hex").join(".");
}

/** Returns the eight groups of an IPv6 address, in lower-case hexadecimal without leading zeros. */
function groupsOf(address: string): string[] {
  const canonical = new URL(`http://[${address}]`).hostname.slice(1, -1);
  const [head = [], tail = []] = canonical.split("::").map((part) => part.split(":").filter(Boolean));
  return [...head, ...Array<string>(8 - head.length - tail.length).fill("0"), ...tail];
}
