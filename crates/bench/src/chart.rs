//! Draws each row's ratio as a bar on a logarithmic axis, with wins to the right.

use crate::report::Table;

const WIDTH: usize = 860;
const LINE: usize = 18;
/// Where a ratio of 1 lies.
const AXIS: f64 = 540.0;
const PIXELS_PER_DOUBLING: f64 = 70.0;
const DOUBLINGS_SHOWN: (f64, f64) = (-1.5, 3.5);

/// An SVG image of `tables`.
pub fn draw(tables: &[Table]) -> String {
    let mut lines = vec![text(8.0, "bold", "How many times better than the better peer")];
    for table in tables {
        lines.extend([String::new(), text(8.0, "bold", table.group.title)]);
        for row in &table.rows {
            let Some(ratio) = row.ratio().filter(|&ratio| ratio > 0.0) else { continue };
            lines.push(bar(&row.name, if row.unit.more_is_better() { ratio } else { ratio.recip() }));
        }
    }
    let height = (lines.len() + 1) * LINE;
    let placed =
        (1..).zip(lines).map(|(at, line)| format!("<g transform='translate(0 {})'>{line}</g>\n", at * LINE));
    format!(
        "<svg xmlns='http://www.w3.org/2000/svg' width='{WIDTH}' height='{height}' \
         font-family='sans-serif' font-size='12'>\n<rect width='100%' height='100%' fill='white'/>\n{}</svg>\n",
        String::from_iter(placed)
    )
}

fn bar(name: &str, gain: f64) -> String {
    let length = gain.log2().clamp(DOUBLINGS_SHOWN.0, DOUBLINGS_SHOWN.1) * PIXELS_PER_DOUBLING;
    let (left, width) = (AXIS + length.min(0.0), length.abs().max(1.0));
    let colour = if gain >= 1.0 { "#2a7ab0" } else { "#c8553d" };
    let bar = format!("<rect x='{left:.0}' y='-11' width='{width:.0}' height='13' fill='{colour}'/>");
    text(20.0, "normal", name) + &bar + &text(left + width + 6.0, "normal", &format!("{gain:.2}×"))
}

fn text(x: f64, weight: &str, words: &str) -> String {
    let words = words.replace('&', "&amp;").replace('<', "&lt;");
    format!("<text x='{x:.0}' font-weight='{weight}'>{words}</text>")
}
