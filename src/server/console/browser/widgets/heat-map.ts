import type { ShardRow, TrafficView } from "../../views.js";
import { type Child, html } from "../dom.js";
import { counted, formatNumber } from "../format.js";
import { empty } from "./components.js";

const maxHeat = 5;
/** More do not fit in one line, and are drawn small. */
const maxBars = 48;

/** All rows share one scale, so a busy actor shows as well as a busy shard. */
export function heatMap({ shards, otherShardCommands }: TrafficView): Child {
  if (shards.length === 0) {
    return empty(
      "No command reached a shard",
      "Sessions, codes and tokens show here within a second of their use.",
    );
  }
  const peak = Math.max(...shards.map(peakOf));
  const scale = Array.from({ length: maxHeat + 1 }, (_, heat) => html("i", { "data-heat": heat }));
  const rest = otherShardCommands > 0 && `; ${formatNumber(otherShardCommands)} more in quieter rows`;
  return [
    html(
      "div",
      { class: "heat scroll", tabindex: 0 },
      shards.map((row) => rowOf(row, peak)),
    ),
    html("div", { class: "legend scale" }, "0", html("span", {}, scale), counted(peak, "command"), rest),
  ];
}

function rowOf(row: ShardRow, peak: number): Child {
  const { actor, tenant, generation, cells } = row;
  const total = cells.reduce((sum, { commands }) => sum + commands, 0);
  const busiest = cells.findIndex(({ commands }) => commands === peakOf(row));
  const summary = `${counted(cells.length, "shard")}; the busiest is ${busiest}, with ${formatNumber(peakOf(row))}`;
  const squares = cells.map(({ region, commands }, index) =>
    html("i", {
      // By the root, or one hot shard would leave all others alike.
      "data-heat": Math.ceil(Math.sqrt(commands / peak) * maxHeat),
      title: `Shard ${index}${region ? ` in ${region}` : ""}: ${counted(commands, "command")}`,
    }),
  );
  return [
    html("div", {}, actor, html("small", { class: "muted" }, `${tenant}, generation ${generation}`)),
    html(
      "div",
      { class: cells.length > maxBars ? "cells dots" : "cells", role: "img", "aria-label": summary },
      squares,
    ),
    html("div", { class: "number" }, formatNumber(total)),
  ];
}

function peakOf({ cells }: ShardRow): number {
  return Math.max(...cells.map(({ commands }) => commands));
}
