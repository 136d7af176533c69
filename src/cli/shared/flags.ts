import { InvalidArgumentError } from "commander";

/** Returns a flag parser that accepts a whole number from `min` to `max`. */
export function wholeNumber(min: number, max: number): (text: string) => number {
  return (text) => {
    const value = /^\d+$/.test(text) ? Number(text) : Number.NaN;
    if (value >= min && value <= max) return value;
    throw new InvalidArgumentError(`Expected a whole number from ${min} to ${max}.`);
  };
}

/** A flag parser that collects every use of the flag. */
export function repeated(text: string, earlier: readonly string[] = []): string[] {
  return [...earlier, text];
}

/** Like `repeated`, but each use may also be a comma-separated list. */
export function listed(text: string, earlier: readonly string[] = []): string[] {
  const items = text.split(",").map((item) => item.trim());
  if (items.includes("")) throw new InvalidArgumentError("Expected names with commas between.");
  return [...earlier, ...items];
}

/** Returns a flag parser that collects `name=value` pairs. */
export function pairs<Value>(
  parse: (value: string) => Value,
): (text: string, earlier?: Readonly<Record<string, Value>>) => Record<string, Value> {
  return (text, earlier = {}) => {
    const [, name, value] = /^([^=]+)=(.+)$/s.exec(text) ?? [];
    if (name === undefined || value === undefined) throw new InvalidArgumentError("Expected name=value.");
    if (Object.hasOwn(earlier, name)) throw new InvalidArgumentError("That name is given twice.");
    return { ...earlier, [name]: parse(value) };
  };
}
