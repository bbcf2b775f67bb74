// The predicted wavefront, under the beam's radius w and the modes' radii R.

import { note } from "./dom.js";
import { Figure, ink } from "./figure.js";
import { signedScale } from "./scales.js";

const figure = new Figure("wavefront");

export function showWavefront(mirror, { wavefront }, ratios, wavelengthNm) {
  if (!wavefront) {
    figure.blank(mirror.calibrated ? "The shape is not known" : "This mirror is not calibrated");
    note("wavefront-note", "");
    return;
  }
  const { values, half_width: halfWidth, rms } = wavefront;
  const scale = signedScale(values.flat(), 0.2);

  figure.show(() => {
    const { x, y, side } = figure.beside(scale, "rad");
    const w = (side / 2 - 1) / Math.max(halfWidth, 1, ...ratios);
    const half = halfWidth * w;
    figure.pen.save();
    figure.circle(x, y, half * (1 - 2 / values.length), {}); // trims the staircase of pixels
    figure.pen.clip();
    figure.image(values.toReversed(), scale.colourOf, [x - half, y - half, 2 * half, 2 * half]);
    figure.pen.restore();

    for (const ratio of ratios) figure.circle(x, y, ratio * w, { stroke: ink("accent") });
    figure.circle(x, y, w, { stroke: ink("text"), dash: [4, 4] });
    const tag = (label, radius, turns, colour) => {
      const angle = 2 * Math.PI * turns;
      const place = [x + radius * Math.cos(angle), y - radius * Math.sin(angle)];
      figure.circle(...place, 8, { fill: ink("card"), stroke: colour });
      figure.text(label, ...place, { colour });
    };
    ratios.forEach((ratio, index) => tag("R", ratio * w, 1 / 8 - index / 4, ink("accent")));
    tag("w", w, 3 / 8, ink("text"));
  });

  const nm = (rms * wavelengthNm) / (2 * Math.PI);
  const w = mirror.beam?.radius_mm ? ` · w = ${mirror.beam.radius_mm.toFixed(2)} mm` : "";
  note("wavefront-note", `${rms.toFixed(3)} rad RMS (${nm.toFixed(0)} nm)${w}`);
}
