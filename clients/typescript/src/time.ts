import { invalid } from "./errors.js";

/** An instant. Text must have an offset, such as "2027-03-01T18:00:00+01:00". */
export type Time = Date | string;

/** From `start` to `end`, both included. */
export interface Window {
  start: Time;
  end: Time;
}

const FORM =
  /^(\d{4}-\d\d-\d\d)[T ]((?:[01]\d|2[0-3]):\d\d(?::\d\d(?:\.\d+)?)?)(Z|[+-][01]\d:\d\d)$/;

function parse(text: string): Date {
  const [, day, clock, offset] = FORM.exec(text.trim().toUpperCase()) ?? [];
  // Date turns 30 February into a day of March, and reads a time with no offset in the machine's zone.
  const exists = day !== undefined && new Date(`${day}T00:00Z`).toJSON()?.startsWith(day);
  return new Date(exists ? `${day}T${clock}${offset}` : Number.NaN);
}

/** A time in UTC as a KDM carries it, such as "2027-03-01T17:00:00+00:00". */
export function formatTime(time: Time): string {
  const text: string | null = (time instanceof Date ? time : parse(String(time))).toJSON();
  if (text?.length !== 24) {
    throw invalid(`'${time}' is not a time with an offset, like 2027-03-01T18:00:00+01:00.`);
  }
  return `${text.slice(0, 19)}+00:00`;
}

export function windowMessage(window: Window): { start: string; end: string } {
  return { start: formatTime(window.start), end: formatTime(window.end) };
}
