import { expect, test } from "vitest";
import { networkOf } from "../../../src/client/rate-limits/network.js";

test.each([
  [
    "2001:db8:0:1::/64",
    ["2001:db8:0:1::7", "2001:0DB8:0000:0001:a:b:c:d", "[2001:db8:0:1::7]:443", "2001:db8::1:0:0:1.2.3.4"],
  ],
  ["2001:db8:0:0::/64", ["2001:db8::", "[2001:db8::1]", " 2001:db8::ffff:c000:201"]],
  ["fe80:0:0:0::/64", ["fe80::1%eth0", "fe80::2%br_lan"]],
  ["192.0.2.1", ["192.0.2.1", "192.0.2.1:5000", "::ffff:192.0.2.1", "::FFFF:c000:201", "64:ff9b::192.0.2.1"]],
])("%s stands for each form of its addresses", (network, addresses) => {
  expect(addresses.map(networkOf)).toEqual(addresses.map(() => network));
});

test.each(["ada", " ada%x ", "a:b", "[ada]", "1.2:3", "2001:db8::/56", ""])(
  "%j is left as it is",
  (caller) => {
    expect(networkOf(caller)).toBe(caller);
  },
);
