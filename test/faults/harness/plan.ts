import type { Dice } from "./dice.js";
import { type Fault, type FaultName, faults } from "./faults.js";

/** Faults that are injected together, after which the service must return. */
export type Round = readonly FaultName[];

const faultOf = (name: FaultName): Fault => faults[name];

function namesFor(servers: number): FaultName[] {
  return Object.keys(faults).filter((name) => faultOf(name).servers?.includes(servers) ?? true);
}

function mayJoin(round: Round, name: FaultName): boolean {
  const struck = round.flatMap((each) => faultOf(each).strikes);
  return faultOf(name).strikes.every((part) => !struck.includes(part));
}

/**
 * Every kind of fault once, as many at a time as can overlap. A cluster, whose rounds are slow, gets only
 * those that fewer servers cannot have.
 */
export function eachOnce(dice: Dice, servers: number): Round[] {
  const rounds: FaultName[][] = [];
  for (const name of dice.shuffled(namesFor(servers))) {
    if (!rounds.find((round) => mayJoin(round, name))?.push(name)) rounds.push([name]);
  }
  const needsCluster = (round: Round): boolean =>
    round.some((name) => faultOf(name).servers?.[0] === servers);
  return dice.shuffled(servers === 1 ? rounds : rounds.filter(needsCluster));
}

/** Rounds without end, of one to three faults. */
export function* atRandom(dice: Dice, servers: number): Generator<Round> {
  const weighted = namesFor(servers).flatMap((name) => Array(faultOf(name).weight).fill(name));
  for (;;) {
    const round: FaultName[] = [];
    for (let draws = dice.pick([1, 2, 4]); draws > 0; draws--) {
      const name = dice.pick(weighted);
      if (mayJoin(round, name)) round.push(name);
    }
    yield round;
  }
}
