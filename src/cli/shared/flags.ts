import { InvalidArgumentError } from "commander";

/** A flag's parser that takes a whole number in a range. */
export function wholeNumber(min: number, max: number): (text: string) => number {
  return (text) => {
    const value = /^\d+$/.test(text) ? Number(text) : Number.NaN;
    if (value >= min && value <= max) return value;
    throw new InvalidArgumentError(`Expected a whole number from ${min} to ${max}.`);
  };
}

/** A flag's parser that collects each use of the flag. */
export function repeated(text: string, earlier: readonly string[] = []): string[] {
  return [...earlier, text];
}

/** The same, where one use may also list several with commas between. */
export function listed(text: string, earlier: readonly string[] = []): string[] {
  const items = text.split(",").map((item) => item.trim());
  if (items.includes("")) throw new InvalidArgumentError("Expected names with commas between.");
  return [...earlier, ...items];
}

/** A flag's parser that collects `name=value` pairs. */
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
