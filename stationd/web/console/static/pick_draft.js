// The picks as the analyst is leaving them: one of each phase at a station. Times are by the station's own clock.

import { toIso, toSeconds } from "./times.js";

const keyOf = (station, phase) => `${phase} ${station}`;

export class PickDraft extends EventTarget {
  #saved = new Map();
  // A pick that has been dropped is null here.
  #changes = new Map();
  #undrawn = [];

  /** Take the picks of a version. Changes that have not been sent stay on top of them. */
  load(origin, stations) {
    const stationOf = new Map(stations.flatMap((row) => row.arrivals.map((each) => [each.pick.pick_id, row.station])));
    this.#saved.clear();
    this.#undrawn = [];
    for (const { pick, phase, use, residual_s } of origin.arrivals.toSorted((a, b) => b.weight - a.weight)) {
      const station = stationOf.get(pick.pick_id);
      const key = keyOf(station, phase);
      if (!station || this.#saved.has(key)) this.#undrawn.push({ pick_id: pick.pick_id });
      else this.#saved.set(key, { ...pick, station, phase, use, residual_s, seconds: toSeconds(pick.time) });
    }
    this.#announce();
  }

  get changeCount() {
    return this.#changes.size;
  }

  get(station, phase) {
    const key = keyOf(station, phase);
    return this.#changes.has(key) ? this.#changes.get(key) : this.#saved.get(key);
  }

  /** `channel` is the SEED id of the trace that it was read on. */
  set(station, phase, seconds, seedId) {
    const [location, channel] = seedId?.split(".").slice(-2) ?? ["", ""];
    this.#changes.set(keyOf(station, phase), { station, phase, seconds, location, channel });
    this.#announce();
  }

  drop(station, phase) {
    const key = keyOf(station, phase);
    if (this.#saved.has(key)) this.#changes.set(key, null);
    else this.#changes.delete(key);
    this.#announce();
  }

  undo() {
    this.#changes.clear();
    this.#announce();
  }

  /** As the relocate route takes them. */
  toJSON() {
    const picks = [...new Map([...this.#saved, ...this.#changes]).values()].filter(Boolean);
    const given = ({ pick_id, seconds, ...reading }) => (pick_id ? { pick_id } : { ...reading, time: toIso(seconds) });
    return [...picks.map(given), ...this.#undrawn];
  }

  #announce() {
    this.dispatchEvent(new Event("change"));
  }
}
