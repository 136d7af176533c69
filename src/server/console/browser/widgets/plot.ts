import { type Child, html, svg } from "../dom.js";
import { formatNumber, formatTime } from "../format.js";

export interface Series<Point> {
  readonly name: string;
  /** Class names from `figures.css`. */
  readonly className: string;
  /** Returning undefined leaves a gap in the line. */
  valueAt(point: Point): number | undefined;
}

const [width, height] = [600, 170];
const [left, right, top, bottom] = [48, width - 8, 8, height - 22];
const minSpanMs = 60_000;

/** Draws a line chart over time. The y axis starts at zero, and the newest point is at the right edge. */
export function plot<Point extends { readonly time: number }>(
  unit: string,
  points: readonly Point[],
  series: readonly Series<Point>[],
): Child {
  const end = points.at(-1)?.time ?? Date.now();
  const rangeMs = Math.max(minSpanMs, end - (points[0]?.time ?? end));
  const peaks = series.map(({ valueAt }) => Math.max(0, ...points.map((point) => valueAt(point) ?? 0)));
  const levels = levelsUpTo(Math.max(...peaks));
  const x = (time: number): number => right - ((end - time) / rangeMs) * (right - left);
  const y = (value: number): number => bottom - (value / (levels.at(-1) ?? 1)) * (bottom - top);

  const grid = levels.map((level) => [
    svg("line", { class: "rule", x1: left, x2: right, y1: y(level), y2: y(level) }),
    svg("text", { x: left - 8, y: y(level) + 4, "text-anchor": "end" }, formatNumber(level)),
  ]);
  const timeLabels = ticksIn(end - rangeMs, end)
    .filter((time) => x(time) < right - 20)
    .map((time) =>
      svg("text", { x: x(time), y: height - 4, "text-anchor": "middle" }, formatTime(time).slice(11)),
    );
  const lines = series.flatMap(({ className, valueAt }) =>
    segmentsOf(points, valueAt).map((segment) => {
      const path = segment.map(([time, value]) => `${x(time).toFixed(1)},${y(value).toFixed(1)}`).join("L");
      const floor = `V${bottom}H${x(segment[0]?.[0] ?? end)}Z`;
      // The zero-length step `h0` makes a single point visible as a dot.
      const line = svg("path", { class: `line ${className}`, d: `M${path}h0` });
      return [className.includes("area") && svg("path", { class: "fill", d: `M${path}${floor}` }), line];
    }),
  );
  const descriptions = series.map(({ name }, at) => `${name}, at most ${formatNumber(peaks[at])}`);
  const label = `${unit}: ${descriptions.join("; ")}`;
  const legend = series.map(({ className }, at) => html("li", { class: className }, descriptions[at]));
  return [
    svg(
      "svg",
      { class: "plot", viewBox: `0 0 ${width} ${height}`, role: "img", "aria-label": label },
      grid,
      timeLabels,
      lines,
    ),
    html("ul", { class: "legend", "aria-hidden": "true" }, legend),
  ];
}

/** Returns round values for the grid lines, from zero up to the first that is at least `peak`. */
function levelsUpTo(peak: number): number[] {
  if (peak === 0) return [0, 1];
  const power = 10 ** Math.floor(Math.log10(peak / 4));
  const step = power * ([1, 2, 5].find((factor) => factor * power * 4 >= peak) ?? 10);
  return Array.from({ length: Math.ceil(peak / step) + 1 }, (_, at) => at * step);
}

function ticksIn(start: number, end: number): number[] {
  const step = [15_000, 30_000].find((each) => (end - start) / each <= 5) ?? 60_000;
  const first = Math.ceil(start / step);
  return Array.from({ length: Math.floor(end / step) - first + 1 }, (_, at) => (first + at) * step);
}

type Segment = [time: number, value: number][];

function segmentsOf<Point extends { readonly time: number }>(
  points: readonly Point[],
  valueAt: Series<Point>["valueAt"],
): Segment[] {
  const segments: Segment[] = [[]];
  for (const point of points) {
    const value = valueAt(point);
    if (value === undefined) segments.push([]);
    else segments.at(-1)?.push([point.time, value]);
  }
  return segments.filter((segment) => segment.length > 0);
}
