//! Bar charts as SVG.

/// A title and named values, of which the first is highlighted.
pub type Panel = (&'static str, Vec<(&'static str, f64)>);

/// Panels in two columns, each on a scale of its own from zero.
pub fn draw(title: &str, panels: &[Panel]) -> String {
    let height = 50 + 125 * panels.len().div_ceil(2);
    let mut lines = vec![
        format!(
            r#"<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 860 {height}" font-family="sans-serif" font-size="13">"#
        ),
        format!(r#"<rect width="860" height="{height}" fill="white"/>"#),
        format!(
            r#"<text x="15" y="26" font-size="16" font-weight="bold">{title} (more is better)</text>"#
        ),
    ];
    for (n, (name, bars)) in panels.iter().enumerate() {
        let (x, top) = (15 + 425 * (n % 2), 60 + 125 * (n / 2));
        let most = bars.iter().map(|bar| bar.1).fold(0.0, f64::max);
        lines.push(format!(r#"<text x="{x}" y="{top}" font-weight="bold">{name}</text>"#));
        for (row, (name, value)) in bars.iter().enumerate() {
            let (y, left, width) = (top + 22 + 21 * row, x + 115, (230.0 * value / most) as usize);
            let colour = if row == 0 { "#2563c9" } else { "#aab2bd" };
            lines.push(format!(r#"<text x="{x}" y="{y}">{name}</text>"#));
            lines.push(format!(
                r#"<rect x="{left}" y="{}" width="{width}" height="15" fill="{colour}"/>"#,
                y - 12
            ));
            lines.push(format!(
                r#"<text x="{}" y="{y}">{:.0}k</text>"#,
                left + width + 6,
                value / 1000.0
            ));
        }
    }
    lines.join("\n") + "\n</svg>\n"
}
