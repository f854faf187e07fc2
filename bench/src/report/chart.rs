//! Line charts in SVG.

use std::fmt;
use std::ops::Range;

use super::html::escape;
use crate::histogram::range;

const WIDTH: f64 = 900.0;
const PLOT_X: Range<f64> = 72.0..870.0;
/// From the bottom up.
const PLOT_Y: (f64, f64) = (290.0, 40.0);
const LEGEND_Y: f64 = 352.0;
const LEGEND_COLUMNS: usize = 4;
/// Okabe and Ito's, which the colour-blind can tell apart.
const COLOURS: [&str; 7] =
    ["#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00", "#555555"];
const FAULT_COLOUR: &str = "#c62828";
/// Keeps a label readable on top of lines.
const HALO: &str = r##"stroke="#fff" stroke-width="4" paint-order="stroke""##;

/// A scale, and what it measures.
#[derive(Clone, Copy)]
pub enum Axis {
    Linear(&'static str),
    Log(&'static str),
    /// Shares below 1, with each further nine as wide as the last.
    Percentile,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Style {
    Solid,
    /// A pale background for the next line, in its colour.
    Faint,
    /// With a dot at each point.
    Dotted,
    /// Grey, for figures that we did not measure.
    Quoted,
}

pub struct Line {
    name: String,
    style: Style,
    points: Vec<(f64, f64)>,
}

/// A shaded stretch of the x axis.
pub struct Band {
    pub name: String,
    pub span: Range<f64>,
}

/// A chart. Its text form is an SVG element, which is also a whole SVG file.
pub struct Chart {
    pub(super) title: String,
    x: Axis,
    y: Axis,
    /// The name of the x axis and its ticks, if those are not to be round numbers.
    x_labels: Option<(String, Vec<(f64, String)>)>,
    pub(crate) lines: Vec<Line>,
    pub(crate) bands: Vec<Band>,
    /// Upright lines, with their labels.
    pub(crate) marks: Vec<(f64, String)>,
}

/// An axis, fitted to its values and to the page.
struct Scale {
    axis: Axis,
    least: f64,
    most: f64,
    step: f64,
    pixels: (f64, f64),
}

impl Line {
    pub fn new(name: &str, style: Style, points: Vec<(f64, f64)>) -> Line {
        Line { name: name.into(), style, points }
    }
}

impl Axis {
    fn straighten(self, value: f64) -> f64 {
        match self {
            Axis::Linear(_) => value,
            Axis::Log(_) => value.max(1e-3).log10(),
            Axis::Percentile => -(1.0 - value).log10(),
        }
    }

    fn name(self) -> &'static str {
        match self {
            Axis::Linear(name) | Axis::Log(name) => name,
            Axis::Percentile => "percentile",
        }
    }

    fn tick_label(self, straight: f64) -> String {
        let value = match self {
            Axis::Linear(_) => straight,
            Axis::Log(_) => 10f64.powf(straight),
            Axis::Percentile => 100.0 - 10f64.powf(2.0 - straight),
        };
        let units = [(1e6, "M"), (1e3, "k")];
        let (scale, unit) = units.into_iter().find(|unit| value >= unit.0).unwrap_or((1.0, ""));
        // Adding zero turns -0 into 0.
        format!("{}{unit}", (value / scale * 1e4).round() / 1e4 + 0.0)
    }
}

impl Scale {
    fn fit(axis: Axis, values: impl Iterator<Item = f64>, pixels: (f64, f64)) -> Scale {
        let linear = matches!(axis, Axis::Linear(_));
        let values = values.map(|value| axis.straighten(value)).chain(linear.then_some(0.0));
        let (least, most) = range(values);
        let mut step = 1.0;
        if linear && most > least {
            let (rough, power) = ((most - least) / 8.0, ((most - least) / 8.0).log10().floor());
            let round = [1.0, 2.0, 5.0, 10.0].map(|digit| digit * 10f64.powf(power));
            step = round.into_iter().find(|&step| step >= rough).unwrap_or(rough);
        }
        let least = (least / step).floor() * step;
        Scale { axis, least, most: ((most / step).ceil() * step).max(least + step), step, pixels }
    }

    fn place(&self, straight: f64) -> f64 {
        let share = ((straight - self.least) / (self.most - self.least)).clamp(0.0, 1.0);
        self.pixels.0 + share * (self.pixels.1 - self.pixels.0)
    }

    fn pixel(&self, value: f64) -> f64 {
        self.place(self.axis.straighten(value))
    }

    fn ticks(&self) -> impl Iterator<Item = (f64, String)> {
        let count = ((self.most - self.least) / self.step).round() as u32;
        let ticks = (0..=count).map(|index| self.least + f64::from(index) * self.step);
        ticks.map(|straight| (self.place(straight), self.axis.tick_label(straight)))
    }
}

fn text(f: &mut fmt::Formatter<'_>, (x, y): (f64, f64), more: &str, text: &str) -> fmt::Result {
    writeln!(f, r#"<text x="{x:.1}" y="{y:.1}" {more}>{}</text>"#, escape(text))
}

fn rule(f: &mut fmt::Formatter<'_>, from: (f64, f64), to: (f64, f64), more: &str) -> fmt::Result {
    writeln!(f, r#"<path d="M{:.1} {:.1}L{:.1} {:.1}" {more}/>"#, from.0, from.1, to.0, to.1)
}

/// The `index`th entry of the legend, whose sample is a stroke with these attributes.
fn legend(f: &mut fmt::Formatter<'_>, index: usize, stroke: &str, name: &str) -> fmt::Result {
    let x = PLOT_X.start + 205.0 * (index % LEGEND_COLUMNS) as f64;
    let y = LEGEND_Y + 20.0 * (index / LEGEND_COLUMNS) as f64;
    rule(f, (x, y - 4.0), (x + 22.0, y - 4.0), stroke)?;
    text(f, (x + 28.0, y), "", name)
}

impl Chart {
    pub(crate) fn new(title: &str, x: Axis, y: Axis) -> Chart {
        Chart {
            title: title.into(),
            x,
            y,
            x_labels: None,
            lines: Vec::new(),
            bands: Vec::new(),
            marks: Vec::new(),
        }
    }

    /// Puts the ticks of the x axis at these values, which ascend.
    pub(crate) fn label_x(&mut self, name: &str, ticks: Vec<(f64, String)>) {
        self.x_labels = Some((name.into(), ticks));
    }

    fn x_name(&self) -> &str {
        self.x_labels.as_ref().map_or(self.x.name(), |(name, _)| name)
    }

    fn x_ticks(&self, x: &Scale) -> Vec<(f64, String)> {
        const LEAST_GAP: f64 = 34.0;
        let Some((_, labels)) = &self.x_labels else { return x.ticks().collect() };
        let mut ticks =
            Vec::from_iter(labels.iter().map(|(value, label)| (x.pixel(*value), label.clone())));
        ticks.dedup_by(|next, kept| next.0 - kept.0 < LEAST_GAP);
        ticks
    }

    /// A row for each point of each line.
    pub(super) fn csv(&self) -> String {
        let field = |text: &str| match text.contains([',', '"', '\n', '\r']) {
            true => format!("\"{}\"", text.replace('"', "\"\"")),
            false => text.into(),
        };
        let x_scale = if matches!(self.x, Axis::Percentile) { 100.0 } else { 1.0 };
        let round = |value: f64| (value * 1e6).round() / 1e6;
        let mut csv = format!("line,{},{}\n", field(self.x_name()), field(self.y.name()));
        for Line { name, points, .. } in &self.lines {
            let name = field(name);
            csv.extend(
                points
                    .iter()
                    .map(|&(x, y)| format!("{name},{},{}\n", round(x * x_scale), round(y))),
            );
        }
        csv
    }

    fn draw_axes(&self, f: &mut fmt::Formatter<'_>, x: &Scale, y: &Scale) -> fmt::Result {
        let (grey, centred) = (r##"stroke="#e3e7eb""##, r#"text-anchor="middle""#);
        for (at, label) in self.x_ticks(x) {
            rule(f, (at, PLOT_Y.0), (at, PLOT_Y.1), grey)?;
            text(f, (at, PLOT_Y.0 + 18.0), centred, &label)?;
        }
        for (at, label) in y.ticks() {
            rule(f, (PLOT_X.start, at), (PLOT_X.end, at), grey)?;
            text(f, (PLOT_X.start - 8.0, at + 4.0), r#"text-anchor="end""#, &label)?;
        }
        text(f, (PLOT_X.start.midpoint(PLOT_X.end), PLOT_Y.0 + 38.0), centred, self.x_name())?;
        let upright = format!(r#"{centred} transform="rotate(-90)""#);
        text(f, (-PLOT_Y.0.midpoint(PLOT_Y.1), 18.0), &upright, self.y.name())
    }

    fn draw_lines(&self, f: &mut fmt::Formatter<'_>, x: &Scale, y: &Scale) -> fmt::Result {
        let mut colours = 0;
        for (index, Line { name, style, points }) in self.lines.iter().enumerate() {
            let colour = COLOURS[colours % COLOURS.len()];
            colours += usize::from(*style != Style::Faint);
            let stroke = match style {
                Style::Faint => format!(r#"stroke="{colour}" stroke-opacity=".25""#),
                Style::Quoted => r##"stroke="#777" stroke-dasharray="5 4""##.into(),
                Style::Solid | Style::Dotted => format!(r#"stroke="{colour}" stroke-width="2""#),
            };
            let pixels = || points.iter().map(|point| (x.pixel(point.0), y.pixel(point.1)));
            let path = String::from_iter(pixels().map(|(x, y)| format!("{x:.1},{y:.0} ")));
            writeln!(
                f,
                r#"<polyline points="{path}" fill="none" stroke-linejoin="round" {stroke}/>"#
            )?;
            for (x, y) in pixels().filter(|_| *style == Style::Dotted) {
                writeln!(f, r#"<circle cx="{x:.1}" cy="{y:.0}" r="3.5" fill="{colour}"/>"#)?;
            }
            legend(f, index, &stroke, name)?;
        }
        Ok(())
    }
}

impl fmt::Display for Chart {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let points = || self.lines.iter().flat_map(|line| &line.points);
        let mut x = Scale::fit(self.x, points().map(|point| point.0), (PLOT_X.start, PLOT_X.end));
        let (least, most) = range(points().map(|point| self.x.straighten(point.0)));
        if self.x_labels.is_some() && least < most {
            (x.least, x.most) = (least, most);
        }
        let y = Scale::fit(self.y, points().map(|point| point.1), PLOT_Y);
        let legend_rows = (self.lines.len() + self.bands.len()).div_ceil(LEGEND_COLUMNS);
        let height = LEGEND_Y + 20.0 * legend_rows as f64 - 8.0;
        writeln!(
            f,
            r##"<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {WIDTH} {height}" role="img"
font-family="system-ui,sans-serif" font-size="13" fill="#1f2933"><title>{}</title>
<rect width="100%" height="100%" fill="#fff"/>"##,
            escape(&self.title)
        )?;
        text(f, (PLOT_X.start, 24.0), r#"font-size="15" font-weight="600""#, &self.title)?;
        self.draw_axes(f, &x, &y)?;
        for (index, Band { name, span }) in self.bands.iter().enumerate() {
            let (from, to) = (x.pixel(span.start), x.pixel(span.end));
            let colour = COLOURS[(index + 1) % COLOURS.len()];
            let shade = |width: f64| {
                format!(r#"stroke="{colour}" stroke-opacity=".35" stroke-width="{width:.1}""#)
            };
            let middle = from.midpoint(to);
            rule(f, (middle, PLOT_Y.0), (middle, PLOT_Y.1), &shade((to - from).max(1.0)))?;
            legend(f, self.lines.len() + index, &shade(12.0), name)?;
        }
        self.draw_lines(f, &x, &y)?;
        for (index, (at, label)) in self.marks.iter().enumerate() {
            let at = x.pixel(*at);
            let dashed = format!(r#"stroke="{FAULT_COLOUR}" stroke-dasharray="4 3""#);
            rule(f, (at, PLOT_Y.0), (at, PLOT_Y.1), &dashed)?;
            let (anchor, gap) = if at > 0.7 * WIDTH { ("end", -6.0) } else { ("start", 6.0) };
            let style = format!(r#"fill="{FAULT_COLOUR}" text-anchor="{anchor}" {HALO}"#);
            text(f, (at + gap, PLOT_Y.0 - 8.0 - 16.0 * (index % 6) as f64), &style, label)?;
        }
        writeln!(f, "</svg>")
    }
}

#[test]
fn the_csv_has_each_point_of_each_line() {
    let mut chart = Chart::new("title", Axis::Percentile, Axis::Log("microseconds"));
    chart.lines.push(Line::new("plain", Style::Solid, vec![(0.5, 1.25), (0.999, 30.0)]));
    chart.lines.push(Line::new("a \"b\", c", Style::Quoted, vec![(0.1, 2e6)]));
    let expected = "line,percentile,microseconds\nplain,50,1.25\nplain,99.9,30\n\"a \"\"b\"\", c\",10,2000000\n";
    assert_eq!(chart.csv(), expected);
}
