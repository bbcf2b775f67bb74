// The last readings of one sensor, whoever took them. They come from the daemon's events.

import { byId } from "./dom.js";
import { Figure, ink } from "./figure.js";
import { quantity, unitFor } from "./format.js";

const KEPT = 150;
const figure = new Figure("trace");
const bySensor = new Map();

export function addReadings(readings) {
  for (const reading of readings.filter(({ value }) => value !== null)) {
    const earlier = bySensor.get(reading.sensor) ?? [];
    bySensor.set(reading.sensor, [...earlier.slice(-KEPT), reading]);
  }
}

export function showTrace(sensor, isCurrent) {
  const readings = bySensor.get(sensor) ?? [];
  const last = readings.at(-1);
  byId("signal").value = last ? quantity(last.value, last.unit) : "";
  byId("signal").classList.toggle("old", !isCurrent);
  if (!last) return figure.blank("No readings yet");

  const largest = Math.max(...readings.map(({ value }) => Math.abs(value)));
  const { unit, factor } = unitFor(largest, last.unit);
  const values = readings.map(({ value }) => value / factor);
  const [low, high] = [Math.min(...values), Math.max(...values)];
  const margin = Math.max(0.1 * (high - low), (0.03 * largest) / factor) || 1;

  const paint = () => {
    const { x, y } = figure.axes(
      { low: -KEPT, high: 0, label: "readings" },
      { low: low - margin, high: high + margin, label: unit },
    );
    const points = values.map((value, index) => [x(index + 1 - values.length), y(value)]);
    const colours = { own: ink("accent"), job: ink("probe") };
    readings.forEach(({ in_job: inJob }, index) => {
      const segment = points.slice(Math.max(index - 1, 0), index + 1);
      const look = inJob ? { stroke: `${colours.job}70` } : { stroke: colours.own, width: 2 };
      figure.line(segment, look);
      if (inJob) figure.circle(...points[index], 2, { fill: colours.job });
    });
    figure.circle(...points.at(-1), 3.5, { fill: last.in_job ? colours.job : colours.own });
    if (readings.some((reading) => reading.in_job)) {
      figure.text("● taken by a job", x(0), 7, { align: "right", colour: colours.job });
    }
  };
  return figure.show(paint, last.number);
}
