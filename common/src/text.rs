//! Text from outside, made safe to show.

/// Text from outside, cut short and with control characters escaped, for one line of a reply or
/// a log.
pub fn printable(text: impl AsRef<[u8]>) -> String {
    const MOST: usize = 200;
    let text = text.as_ref();
    let mut line = String::new();
    for c in String::from_utf8_lossy(&text[..text.len().min(MOST)]).chars() {
        match c.is_control() {
            true => line.extend(c.escape_default()),
            false => line.push(c),
        }
    }
    if text.len() > MOST {
        line.push('…');
    }
    line
}
