const integerFormat = new Intl.NumberFormat("en", { maximumFractionDigits: 0 });
const twoDigitFormat = new Intl.NumberFormat("en", { maximumSignificantDigits: 2 });

export const absent = "–";

export function formatNumber(value: number | undefined): string {
  if (value === undefined) return absent;
  return (value < 10 ? twoDigitFormat : integerFormat).format(value);
}

export function counted(count: number, noun: string, plural = `${noun}s`): string {
  return `${formatNumber(count)} ${count === 1 ? noun : plural}`;
}

const units = [
  ["d", 86_400_000],
  ["h", 3_600_000],
  ["min", 60_000],
  ["s", 1000],
] as const;

export function formatDuration(ms: number | undefined): string {
  if (ms === undefined) return absent;
  const [unit, size] = units.find(([, each]) => ms >= each) ?? ["ms", 1];
  return `${formatNumber(Math.max(0, ms) / size)} ${unit}`;
}

/** Formats a time in UTC, which the filters and the command line also use. A link then looks the same to everyone. */
export function formatTime(time: number, upTo: "day" | "second" | "millisecond" = "second"): string {
  const length = { day: 10, second: 19, millisecond: 23 }[upTo];
  return new Date(time).toISOString().slice(0, length).replace("T", " ");
}

export function sentence(message: string): string {
  // Capitalise only a plain first word. A message that begins with a field's name keeps its spelling.
  const text = /^[a-z]+ /.test(message) ? message.charAt(0).toUpperCase() + message.slice(1) : message;
  return /[.?!]$/.test(text) ? text : `${text}.`;
}
