/**
 * Returns `{ ...base, ...fields }`. Use it on a hot path whenever `base` may lack one of the fields. In Node 20, adding
 * a field after a spread gives every such object its own hidden class, which slows down all the code that reads it.
 */
export function withFields<Base extends object, Fields extends object>(
  base: Base,
  fields: Fields,
): Base & Fields {
  // Naming the default prototype changes nothing, but a literal that does not begin with a spread is not affected.
  return { __proto__: Object.prototype, ...base, ...fields };
}
