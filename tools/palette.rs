//! The colours of every plot.

use plotters::style::RGBColor;

/// Okabe and Ito's, which colour-blind readers can tell apart, without yellow; then four more.
pub const COLOURS: [RGBColor; 10] = [
    RGBColor(0, 114, 178),
    RGBColor(213, 94, 0),
    RGBColor(0, 158, 115),
    RGBColor(204, 121, 167),
    RGBColor(230, 159, 0),
    RGBColor(86, 180, 233),
    RGBColor(136, 34, 85),
    RGBColor(153, 153, 51),
    RGBColor(140, 140, 140),
    RGBColor(51, 34, 136),
];
