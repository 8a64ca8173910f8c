//! The router's layers know only the ones below them, and none below the doors knows a protocol.

use std::path::{Path, PathBuf};

/// From the top down.
const LAYERS: [&str; 5] = ["doors", "commands", "data", "cluster", "net"];
const OF_A_PROTOCOL: [&str; 6] =
    ["actix", "awc", "StatusCode", "HeaderMap", "common::http", "crate::outbound"];

fn sources(path: &Path) -> Vec<PathBuf> {
    match std::fs::read_dir(path) {
        Ok(entries) => entries.flat_map(|entry| sources(&entry.unwrap().path())).collect(),
        Err(_) => vec![path.with_extension("rs")],
    }
}

#[test]
fn nothing_below_the_doors_names_a_protocol_or_a_higher_layer() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("../router/src");
    for (depth, layer) in LAYERS.iter().enumerate().skip(1) {
        let above = LAYERS[..depth].iter().map(|higher| format!("crate::{higher}"));
        let banned: Vec<_> = above.chain(OF_A_PROTOCOL.map(String::from)).collect();
        for path in sources(&root.join(layer)) {
            let text = std::fs::read_to_string(&path).unwrap();
            let found: Vec<_> = banned.iter().filter(|name| text.contains(*name)).collect();
            assert!(found.is_empty(), "{} names {found:?}", path.display());
        }
    }
}
