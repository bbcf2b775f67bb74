// The camera's last frame.

import { note } from "./dom.js";
import { Figure } from "./figure.js";
import { lightScale } from "./scales.js";

const figure = new Figure("frame");
let last = null;

export function showFrame(frame) {
  last = frame;
  if (!frame) return;
  const { pixels } = frame;
  const [rows, columns] = [pixels.length, pixels[0].length];
  const scale = lightScale(pixels.flat());
  figure.show(() => {
    const { x, y, side } = figure.beside(scale, "counts");
    const [width, height] = [columns, rows].map((each) => (each * side) / Math.max(rows, columns));
    figure.pen.imageSmoothingEnabled = false;
    figure.image(pixels, scale.colourOf, [x - width / 2, y - height / 2, width, height]);
  });
}

/** `paused` says why no frames are coming, if none are. */
export function describeFrame(paused, problem) {
  if (!last) figure.blank(paused ?? "No frame yet");
  if (problem || !last) return note("frame-note", problem ?? "", true);
  if (paused) return note("frame-note", `Old frame · ${paused}`);
  const { pixels, binning, saturated } = last;
  const binned = binning > 1 ? `, binned ${binning}×` : "";
  const size = `${pixels[0].length} × ${pixels.length}${binned}`;
  const peak = saturated ? "Saturated" : `Peak ${Math.max(...pixels.flat()).toFixed(0)} counts`;
  return note("frame-note", `${peak} · ${size}`, saturated);
}
