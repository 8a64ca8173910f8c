//! Makes untrusted text, such as a key or a client's argument, safe to show.

/// Returns `text` in a form that fits on one line of a reply or a log. Control characters are
/// escaped, invalid UTF-8 is replaced, and anything after 200 bytes is replaced by an ellipsis.
pub fn printable(text: impl AsRef<[u8]>) -> String {
    const MAX_BYTES: usize = 200;
    let text = text.as_ref();
    let mut line = String::new();
    for c in String::from_utf8_lossy(&text[..text.len().min(MAX_BYTES)]).chars() {
        if c.is_control() {
            line.extend(c.escape_default());
        } else {
            line.push(c);
        }
    }
    if text.len() > MAX_BYTES {
        line.push('…');
    }
    line
}
