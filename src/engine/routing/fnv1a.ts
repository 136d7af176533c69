/**
 * The 32-bit FNV-1a hash of a string's UTF-16 code units. Never change it, because it decides where state is
 * stored.
 */
export function fnv1a(text: string): number {
  let hash = 0x811c9dc5;
  for (let i = 0; i < text.length; i++) hash = Math.imul(hash ^ text.charCodeAt(i), 0x01000193);
  return hash >>> 0;
}
