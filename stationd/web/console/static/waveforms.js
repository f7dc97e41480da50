// Samples from the hub, and their outline as an SVG path.

import { get } from "./api.js";
import { toSeconds } from "./times.js";

/** Unbroken segments, each with its start in seconds after `zero`. */
export async function loadSegments(seedId, parameters, zero = 0) {
  const { segments } = await get(["waveforms", seedId], parameters);
  return segments.map((each) => ({ start: toSeconds(each.start) - zero, rate: each.rate_hz, samples: each.samples }));
}

/** The parts of the segments from one time to another, with a sample to spare at each end. */
export function cut(segments, [from, to]) {
  return segments.flatMap(({ start, rate, samples }) => {
    const first = Math.max(Math.floor((from - start) * rate), 0);
    const stop = Math.min(Math.ceil((to - start) * rate) + 1, samples.length);
    return stop > first ? [{ start: start + first / rate, rate, samples: samples.slice(first, stop) }] : [];
  });
}

/** Where several samples fall on one pixel, their least and greatest are drawn, so no peak is lost. */
export function tracePath(segments, x, y) {
  let path = "";
  for (const { start, rate, samples } of segments) {
    const perPixel = Math.max(Math.floor(rate / (x(start + 1) - x(start))), 1);
    for (let first = 0; first < samples.length; first += perPixel) {
      let [least, greatest] = [first, first];
      for (let index = first + 1; index < Math.min(first + perPixel, samples.length); index++) {
        if (samples[index] < samples[least]) least = index;
        if (samples[index] > samples[greatest]) greatest = index;
      }
      const point = (index) => `${x(start + index / rate).toFixed(1)} ${y(samples[index]).toFixed(1)}`;
      path += `${first ? "L" : "M"}${point(Math.min(least, greatest))}`;
      if (least !== greatest) path += `L${point(Math.max(least, greatest))}`;
    }
  }
  return path;
}
