// Times are seconds since 1970, UTC. Date alone would cut them to milliseconds.

export const toSeconds = (iso) => Date.parse(`${iso.slice(0, 19)}Z`) / 1000 + Number(`0${iso.slice(19, -1)}`);

export function toIso(seconds) {
  const microseconds = Math.round(seconds * 1e6);
  const whole = Math.floor(microseconds / 1e6);
  const fraction = String(microseconds - whole * 1e6).padStart(6, "0");
  return `${new Date(whole * 1000).toISOString().slice(0, 19)}.${fraction}Z`;
}

export const now = () => Date.now() / 1000;

export const clockTime = (seconds, digits = 0) => toIso(seconds).slice(11, digits ? 20 + digits : 19);

export const dateAndTime = (seconds) => toIso(seconds).slice(0, 19).replace("T", " ");
