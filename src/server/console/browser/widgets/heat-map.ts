import type { ShardRow, TrafficView } from "../../views.js";
import { type Child, html } from "../dom.js";
import { counted, formatNumber } from "../format.js";
import { empty } from "./components.js";

const maxHeat = 5;
/** A row with more shards than this does not fit on one line, and is drawn as small dots. */
const maxBars = 48;

/**
 * Draws the number of commands for each shard. All rows share one colour scale, so that actors can be compared
 * too.
 */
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
      // Use a square-root scale. On a linear scale, one hot shard would give all the others the same colour.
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
